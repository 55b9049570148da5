//! What `lock` and `cached` do with signals, and with the processes that their command starts.

use crate::cli::*;
use crate::support::*;
use std::io::{BufRead, BufReader, Lines, Write};
use std::os::unix::process::ExitStatusExt;
use std::process::{ChildStderr, Command, Stdio};

/// Each subcommand, and the statistic that counts what it holds.
const SUBCOMMANDS: [(&str, &str); 2] = [("lock k --ttl 60 --wait 1h", "locks"), ("cached k --ttl 1h", "leases")];

struct Caller {
    process: Process,
    errors: Lines<BufReader<ChildStderr>>,
}

impl Caller {
    /// Runs `script` under a subcommand that has no terminal, and returns once the script has said `ready`.
    fn start(daemon: &Daemon, setup: &str, words: &str, script: &str) -> Caller {
        let mut command = Command::new("setsid");
        command.args(["sh", "-c", &format!("{setup} exec {BINARY} {words} -- sh -c \"$0\""), script]);
        command.env("DUCKY_SERVER", daemon.address().to_string()).env("DUCKY_TIMEOUT", "20");
        let mut process = Process::spawn(command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::piped()));
        let errors = BufReader::new(process.0.stderr.take().unwrap()).lines();
        let mut caller = Caller { process, errors };
        caller.expect("ready");
        caller
    }

    /// Skips what the shell says of its children.
    #[track_caller]
    fn expect(&mut self, line: &str) {
        assert!(self.errors.any(|found| found.unwrap() == line), "nothing has said {line}");
    }

    fn go_on(&mut self) {
        self.process.0.stdin.as_mut().unwrap().write_all(b"\n").unwrap();
    }

    /// As a shell would report it.
    #[track_caller]
    fn exit_code(&mut self) -> i32 {
        self.process.expect_exit();
        let status = self.process.0.wait().unwrap();
        status.code().or(status.signal().map(|signal| 128 + signal)).unwrap()
    }
}

#[test]
fn a_signal_reaches_the_commands_children_and_the_lease_ends_with_the_last_of_them() {
    let daemon = Daemon::start(&[]);
    let child = r#"trap "echo cleaning >&2; read line; exit" TERM HUP; echo ready >&2; while :; do sleep 0.01; done"#;
    for (words, held) in SUBCOMMANDS {
        for (signal, code) in [("TERM", 143), ("HUP", 129)] {
            let mut caller = Caller::start(&daemon, "", words, &format!("sh -c '{child}' >/dev/null; echo not this"));
            caller.process.signal(signal);
            caller.expect("cleaning");
            assert!(daemon.stat(held) == 1 && caller.process.0.try_wait().unwrap().is_none(), "{words}");
            caller.go_on();
            assert_eq!((caller.exit_code(), daemon.stat(held)), (code, 0), "{words}");
        }
    }
}

#[test]
fn the_output_of_a_command_that_was_told_to_stop_is_not_stored() {
    let daemon = Daemon::start(&[]);
    let mut caller = Caller::start(&daemon, "", SUBCOMMANDS[1].0, "trap 'exit 0' TERM; echo half; echo ready >&2; cat");
    eventually("it has ended", || {
        caller.process.signal("TERM");
        daemon.stat("leases") == 0
    });
    caller.exit_code();
    assert_eq!(daemon.stat("items"), 0);
}

#[test]
fn a_user_signal_is_passed_on_and_an_ignored_one_stays_ignored() {
    let daemon = Daemon::start(&[]);
    let script = "trap 'echo got it >&2; go=1' USR1; echo ready >&2; until [ $go ]; do sleep 0.01; done";
    for (words, _) in SUBCOMMANDS {
        let mut caller = Caller::start(&daemon, "trap '' HUP;", words, script);
        caller.process.signal("HUP");
        caller.process.signal("USR1");
        caller.expect("got it");
        assert_eq!(caller.exit_code(), 0);
    }
    assert_eq!(daemon.stat("items"), 1);
}

#[test]
fn sigkill_takes_the_command_and_its_children_along() {
    let daemon = Daemon::start(&[]);
    for (words, _) in SUBCOMMANDS {
        let mut caller = Caller::start(&daemon, "", words, "(sleep 20; echo survived >&2) & echo ready >&2; wait");
        caller.process.signal("KILL");
        assert_eq!(caller.errors.next().map(Result::unwrap), None, "{words}");
    }
}

#[test]
fn a_signal_ends_a_caller_that_waits_for_another_or_for_a_pipe() {
    let daemon = Daemon::start(&[]);
    for (words, _) in SUBCOMMANDS {
        let _holder = Caller::start(&daemon, "", words, "echo ready >&2; cat");
        let (before, mut looks) = (daemon.stat("datagrams_in"), 0);
        let mut waiter = Process::spawn(&mut subcommand(daemon.address(), words.split(' ').chain(["--", "true"])));
        eventually("it is waiting", || {
            looks += 1;
            daemon.stat("datagrams_in") > before + looks + 25
        });
        waiter.signal("TERM");
        waiter.expect_exit();
        assert_eq!(waiter.0.wait().unwrap().signal(), Some(libc::SIGTERM));
    }
    // The command has ended, and a daemon that it has started keeps its output open.
    let script = "exec 3<&0; setsid sh -c 'echo ready >&2; cat <&3' &";
    let mut caller = Caller::start(&daemon, "", "cached other --ttl 1h", script);
    caller.process.signal("TERM");
    assert_eq!(caller.exit_code(), 143);
}
