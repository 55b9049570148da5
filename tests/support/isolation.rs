//! Running the calling test again in a process of its own.

use super::succeed;
use std::process::Command;

const INSIDE: &str = "TEST_IS_ALONE";

/// For tests that count what their process holds, or that fork: a child would hold other tests' pipes and ports.
pub fn alone(test: impl FnOnce()) {
    if std::env::var_os(INSIDE).is_some() {
        return test();
    }
    run_again(&mut Command::new(std::env::current_exe().unwrap()));
}

/// The same, under unshare(1) with `flags`. That takes root, so it is for the outside suite.
pub fn in_namespaces(flags: &[&str], test: impl FnOnce()) {
    if std::env::var_os(INSIDE).is_some() {
        return test();
    }
    run_again(Command::new("unshare").args(flags).arg(std::env::current_exe().unwrap()));
}

fn run_again(command: &mut Command) {
    command.env(INSIDE, "1").args(["--exact", std::thread::current().name().unwrap(), "--nocapture"]);
    assert!(succeed(command, b"").contains("1 passed"));
}
