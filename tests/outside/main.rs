//! Tests that need other programs, or root. `tests/outside/run` installs those and runs these.

#[path = "../support/mod.rs"]
mod support;

mod clients;
mod clock_example;
mod clocks;
mod crowds;
mod differential;
mod i686;
mod inherited;
mod install;
mod large_values;
mod netcat;
mod network;
mod passwords;
mod python_client;
mod state;
mod systemd;
mod tools;

use std::process::Command;

const PROJECT: &str = env!("CARGO_MANIFEST_DIR");

/// Runs `test` in new namespaces, by running the calling test again under unshare(1) with `flags`.
fn in_namespaces(flags: &[&str], test: impl FnOnce()) {
    const INSIDE: &str = "TEST_IS_IN_ITS_NAMESPACES";
    if std::env::var_os(INSIDE).is_some() {
        return test();
    }
    let mut command = Command::new("unshare");
    command.args(flags).arg(std::env::current_exe().unwrap()).env(INSIDE, "1");
    command.args(["--exact", std::thread::current().name().unwrap(), "--test-threads=2"]);
    assert!(support::succeed(&mut command, b"").contains("1 passed"));
}

/// Builds one of the programs in examples/, and returns the command that runs it.
fn example(name: &str) -> Command {
    shell(&format!("{} build --quiet --locked --example {name}", env!("CARGO")));
    Command::new(format!("{}/../debug/examples/{name}", env!("CARGO_TARGET_TMPDIR")))
}

/// The output of a shell script that must succeed.
#[track_caller]
fn shell(script: &str) -> String {
    support::succeed(Command::new("bash").args(["-euo", "pipefail", "-c", script]).current_dir(PROJECT), b"")
}
