//! What `lock` and `cached` do with signals, and with the processes that their command starts.

use crate::cli::*;
use crate::support::*;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, ExitStatus, Stdio};
use std::sync::mpsc::{Receiver, RecvTimeoutError, channel};

/// Each subcommand, and the statistic that counts what it holds.
const SUBCOMMANDS: [(&str, &str); 2] = [("lock k --ttl 60 --wait 1h", "locks"), ("cached k --ttl 1h", "leases")];

const WAITING: &str =
    "ducky: warning: waiting for the processes that the command has started; another signal kills them";

struct Caller {
    process: Process,
    /// The lines of its standard error.
    errors: Receiver<String>,
}

impl Caller {
    /// Runs `script` under a subcommand that has no terminal, and returns once the script has said `ready`.
    fn start(daemon: &Daemon, setup: &str, words: &str, script: &str) -> Caller {
        let mut command = Command::new("setsid");
        command.args(["sh", "-c", &format!("{setup} exec {BINARY} {words} -- sh -c \"$0\""), script]);
        command.env("DUCKY_SERVER", daemon.address().to_string()).env("DUCKY_TIMEOUT", "20");
        let mut process = Process::spawn(command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::piped()));
        let (lines, (sender, errors)) = (BufReader::new(process.0.stderr.take().unwrap()).lines(), channel());
        std::thread::spawn(move || lines.map_while(Result::ok).try_for_each(|line| sender.send(line)));
        let mut caller = Caller { process, errors };
        caller.expect("ready");
        caller
    }

    /// Skips what the shell says of its children.
    #[track_caller]
    fn expect(&mut self, line: &str) {
        let mut lines = std::iter::from_fn(|| self.errors.recv_timeout(PATIENCE).ok());
        assert!(lines.any(|found| found == line), "nothing has said {line}");
    }

    fn go_on(&mut self) {
        self.process.0.stdin.as_mut().unwrap().write_all(b"\n").unwrap();
    }

    #[track_caller]
    fn status(&mut self) -> ExitStatus {
        self.process.expect_exit();
        self.process.0.wait().unwrap()
    }
}

#[test]
fn a_signal_reaches_the_commands_children_and_a_lock_is_kept_until_the_last_has_ended() {
    let daemon = Daemon::start(&[]);
    let child = r#"trap "trap '' TERM HUP; echo cleaning >&2; read line; exit" TERM HUP; echo ready >&2
        while :; do sleep 0.01; done"#;
    for (words, held) in SUBCOMMANDS {
        // timeout(1) starts a process group of its own.
        for (signal, number, wrapper) in [("TERM", libc::SIGTERM, "timeout 99"), ("HUP", libc::SIGHUP, "")] {
            let script = format!("{wrapper} sh -c \"$CHILD\" >/dev/null; echo not this");
            let setup = format!("export CHILD='{}';", child.replace('\'', r"'\''"));
            let mut caller = Caller::start(&daemon, &setup, words, &script);
            caller.process.signal(signal);
            caller.expect("cleaning");
            if held == "locks" {
                caller.expect(WAITING);
                assert_eq!(daemon.stat(held), 1);
            }
            caller.go_on();
            assert_eq!(caller.status().signal(), Some(number), "{words}");
            eventually("it is released", || daemon.stat(held) == 0);
        }
    }
}

#[test]
fn a_second_signal_kills_what_the_first_has_left_but_not_what_was_there_before() {
    let daemon = Daemon::start(&[]);
    let setup = "exec 3<&0; (read line <&3; echo spared >&2) &";
    let script = "(trap '' TERM; echo ready >&2; exec sleep 99) & wait";
    let mut caller = Caller::start(&daemon, setup, SUBCOMMANDS[0].0, script);
    caller.process.signal("TERM");
    caller.expect(WAITING);
    caller.process.signal("TERM");
    eventually("it is released", || daemon.stat("locks") == 0);
    caller.go_on();
    caller.expect("spared");
    assert_eq!(caller.status().signal(), Some(libc::SIGTERM));
}

#[test]
fn the_output_of_a_command_that_was_told_to_stop_is_not_stored() {
    let daemon = Daemon::start(&[]);
    let mut caller = Caller::start(&daemon, "", SUBCOMMANDS[1].0, "trap 'exit 0' TERM; echo half; echo ready >&2; cat");
    eventually("it has ended", || {
        caller.process.signal("TERM");
        daemon.stat("leases") == 0
    });
    caller.status();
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
        assert!(caller.status().success());
    }
    assert_eq!(daemon.stat("items"), 1);
}

#[test]
fn sigkill_takes_the_command_and_its_children_along() {
    let daemon = Daemon::start(&[]);
    for (words, _) in SUBCOMMANDS {
        let caller =
            Caller::start(&daemon, "", words, "timeout 99 sh -c 'echo ready >&2; sleep 20; echo survived >&2'; :");
        caller.process.signal("KILL");
        assert_eq!(caller.errors.recv_timeout(PATIENCE), Err(RecvTimeoutError::Disconnected), "{words}");
    }
}

#[test]
fn sigkill_after_sigterm_takes_the_orphans_along() {
    let daemon = Daemon::start(&[]);
    let script = "timeout 99 sh -c \"trap '' TERM; echo ready >&2; while :; do sleep 99 & sleep 0.005; done\"; :";
    let mut caller = Caller::start(&daemon, "", SUBCOMMANDS[0].0, script);
    caller.process.signal("TERM");
    caller.expect(WAITING);
    caller.process.signal("KILL");
    assert_eq!(caller.errors.recv_timeout(PATIENCE), Err(RecvTimeoutError::Disconnected));
}

#[test]
fn sigkill_takes_along_what_still_writes_the_output_of_a_command_that_has_ended() {
    let daemon = Daemon::start(&[]);
    let script = "(while kill -0 $$ 2>/dev/null; do :; done; sleep 0.1; echo ready >&2; exec sleep 99) &";
    let caller = Caller::start(&daemon, "", SUBCOMMANDS[1].0, script);
    caller.process.signal("KILL");
    assert_eq!(caller.errors.recv_timeout(PATIENCE), Err(RecvTimeoutError::Disconnected));
}

#[test]
fn a_command_can_start_a_session_and_keeps_its_status() {
    let daemon = Daemon::start(&[]);
    for (words, _) in SUBCOMMANDS {
        let mut caller = Caller::start(&daemon, "", words, "exec setsid sh -c 'echo ready >&2; read line; exit 3'");
        caller.go_on();
        assert_eq!(caller.status().code(), Some(3), "{words}");
    }
    assert_eq!(daemon.stat("items"), 0);
}

/// `setsid --fork --wait` does as `su -c` does.
#[test]
fn a_job_in_another_session_keeps_the_lock_and_dies_with_either_ducky_process() {
    let daemon = Daemon::start(&[]);
    let script = r#"setsid --fork --wait sh -c "trap '' TERM; echo ready >&2; echo $PPID >&2; exec sleep 99""#;
    for (key, kills_the_second) in [("a", false), ("b", true)] {
        let mut caller = Caller::start(&daemon, "", &format!("lock {key}"), script);
        let second = caller.errors.recv_timeout(PATIENCE).unwrap();
        caller.process.signal("TERM");
        caller.expect(WAITING);
        let pid = if kills_the_second { second } else { caller.process.0.id().to_string() };
        assert!(Command::new("sh").args(["-c", &format!("kill -KILL {pid}")]).status().unwrap().success());
        assert_eq!(caller.errors.recv_timeout(PATIENCE), Err(RecvTimeoutError::Disconnected));
    }
}

#[test]
fn a_daemon_outlasts_a_lock_whose_command_ends_by_itself_and_a_cached_that_is_stopped() {
    let daemon = Daemon::start(&[]);
    let script = "exec 3<&0; setsid --fork sh -c 'echo ready >&2; read line <&3; echo spared >&2' >/dev/null";
    let mut lock = Caller::start(&daemon, "", SUBCOMMANDS[0].0, script);
    let mut cached = Caller::start(&daemon, "", SUBCOMMANDS[1].0, &format!("{script}; sleep 99"));
    cached.process.signal("TERM");
    for caller in [&mut lock, &mut cached] {
        caller.process.expect_exit();
        caller.go_on();
        caller.expect("spared");
    }
}

#[test]
fn a_signal_that_the_command_has_outlived_does_not_cut_the_release_short() {
    let daemon = Daemon::start(&[]);
    let script = "trap 'go=1' HUP; echo ready >&2; until [ $go ]; do sleep 0.01; done; echo reloaded >&2; read line";
    let mut caller = Caller::start(&daemon, "", SUBCOMMANDS[0].0, script);
    caller.process.signal("HUP");
    caller.expect("reloaded");
    daemon.process.signal("STOP");
    caller.go_on();
    std::thread::sleep(std::time::Duration::from_millis(1500));
    daemon.process.signal("CONT");
    assert_eq!((caller.status().code(), daemon.stat("locks")), (Some(0), 0));
}

#[test]
fn if_the_commands_parent_is_killed_so_are_its_processes_but_not_what_was_there_before() {
    let daemon = Daemon::start(&[]);
    let setup = "exec 3<&0; (read line <&3; echo spared >&2) &";
    // The parent starts its second thread once it has reported the command.
    let script = r#"until ls /proc/$PPID/task | grep -qvx $PPID; do :; done
        timeout 99 sh -c "echo ready >&2; kill -KILL $PPID; exec sleep 99"; :"#;
    let mut caller = Caller::start(&daemon, setup, SUBCOMMANDS[0].0, script);
    caller.expect("ducky: the second ducky process has ended, so the command was killed");
    caller.go_on();
    caller.expect("spared");
    assert_eq!(caller.errors.recv_timeout(PATIENCE), Err(RecvTimeoutError::Disconnected));
    assert_eq!((caller.status().code(), daemon.stat("locks")), (Some(2), 0));
}

#[test]
fn if_the_commands_parent_is_killed_cached_gives_up_its_lease_at_once() {
    let daemon = Daemon::start(&[]);
    let script = r#"until ls /proc/$PPID/task | grep -qvx $PPID; do :; done
        timeout 99 sh -c "echo ready >&2; kill -KILL $PPID; exec sleep 99"; :"#;
    let mut caller = Caller::start(&daemon, "", SUBCOMMANDS[1].0, script);
    caller.expect("ducky: the second ducky process has ended, so the command was killed");
    assert_eq!((caller.status().code(), daemon.stat("leases")), (Some(2), 0));
}

#[test]
fn if_the_commands_parent_is_killed_cached_does_not_wait_for_a_daemon_that_has_its_pipe() {
    let daemon = Daemon::start(&[]);
    let script = r#"until ls /proc/$PPID/task | grep -qvx $PPID; do :; done
        setsid -w sh -c "echo ready >&2; kill -KILL $PPID; read line"; :"#;
    let mut caller = Caller::start(&daemon, "", SUBCOMMANDS[1].0, script);
    caller.expect("ducky: the second ducky process has ended, so the command was killed");
    assert_eq!(caller.status().code(), Some(2));
}

#[test]
fn the_command_dies_with_its_parent_though_the_supervisor_cannot_act() {
    let daemon = Daemon::start(&[]);
    let script = "echo ready >&2; echo $$ >&2; read line; kill -KILL $PPID; exec sleep 99";
    let mut caller = Caller::start(&daemon, "", SUBCOMMANDS[0].0, script);
    let command = caller.errors.recv_timeout(PATIENCE).unwrap();
    caller.process.signal("STOP");
    caller.go_on();
    eventually("the command has gone", || {
        let status = std::fs::read_to_string(format!("/proc/{command}/status"));
        status.is_err() || status.unwrap().contains("(zombie)")
    });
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
    assert_eq!(caller.status().signal(), Some(libc::SIGTERM));
}
