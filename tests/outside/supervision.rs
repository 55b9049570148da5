//! `ducky lock` and `ducky cached` on a terminal, and as the first process of a container.

use crate::pane::Pane;
use crate::shell;
use crate::support::*;
use std::process::Command;

/// Each subcommand, and the statistic that counts what it holds.
const SUBCOMMANDS: [(&str, &str); 2] = [("lock k --ttl 60", "locks"), ("cached k --ttl 1h", "leases")];

/// A terminal on which bash runs `script`. It says `over` afterwards.
fn run_on_a_terminal(scratch: &Scratch, daemon: &Daemon, script: &str) -> Pane {
    let file = scratch.write("script", format!("export DUCKY_SERVER={}; {script}", daemon.address()));
    Pane::open(80, &format!("trap : INT; bash {}; echo over; read line", file.display()))
}

#[track_caller]
fn expect_row(pane: &Pane, end: &str) {
    eventually(end, || pane.rows().iter().any(|row| row.ends_with(end)));
}

#[test]
fn the_command_can_read_the_terminal_and_ctrl_c_ends_it_and_the_script_around_it() {
    let (daemon, scratch) = (Daemon::start(&[]), Scratch::new());
    for (words, held) in SUBCOMMANDS {
        let command = r#"read word </dev/tty; timeout 99 sh -c "echo got $word >&2; exec sleep 99"; :"#;
        let pane = run_on_a_terminal(&scratch, &daemon, &format!("{BINARY} {words} -- sh -c '{command}'; echo next"));
        pane.tmux("send-keys duck Enter");
        expect_row(&pane, "got duck");
        pane.tmux("send-keys C-c");
        expect_row(&pane, "over");
        assert!(!pane.rows().concat().contains("next"), "{:?}", pane.rows());
        eventually("it is released", || daemon.stat(held) == 0);
    }
}

#[test]
fn sigkill_of_a_whole_job_takes_along_the_orphans_in_another_process_group() {
    let (daemon, scratch) = (Daemon::start(&[]), Scratch::new());
    // The parent starts its second thread once it has left the job. `cat` ends once no process has the pipe open.
    let settle = "until ls /proc/$PPID/task | grep -qvx $PPID; do :; done";
    let job = format!("{BINARY} lock k -- sh -c '(timeout 99 sleep 99 &); {settle}; kill -KILL 0'");
    expect_row(
        &run_on_a_terminal(&scratch, &daemon, &format!("set -m; {{ {job}; }} > >(cat; echo closed); sleep 99")),
        "closed",
    );
}

/// The kernel gives such a process only the signals that it catches.
#[test]
fn as_a_containers_first_process_it_passes_signals_on_and_stops_waiting() {
    let (daemon, scratch) = (Daemon::start(&[]), Scratch::new());
    let first_process = |parent: &str| shell(&format!("cat /proc/{parent}/task/*/children")).trim().to_string();
    for (words, held) in SUBCOMMANDS {
        for (signal, code) in [("TERM", 143), ("INT", 130)] {
            let command = format!("unshare --pid --fork --kill-child --mount-proc {BINARY} {words} --wait 1h --");
            let (pid_file, ready) = (scratch.path().join("pid").display().to_string(), "echo ready >&2; sleep 99; :");
            let script = format!("sh -c 'echo $$ >{pid_file}; exec \"$@\"' - {command} sh -c '{ready}'; echo exit $?");
            let pane = run_on_a_terminal(&scratch, &daemon, &script);
            expect_row(&pane, "ready");

            let (before, mut looks) = (daemon.stat("datagrams_in"), 0);
            let mut waiter = Command::new("sh");
            waiter.args(["-c", &format!("exec {command} true")]).env("DUCKY_SERVER", daemon.address().to_string());
            let mut waiter = Process::spawn(&mut waiter);
            eventually("a second one is waiting", || {
                looks += 1;
                daemon.stat("datagrams_in") > before + looks + 25
            });
            shell(&format!("kill -TERM {}", first_process(&waiter.0.id().to_string())));
            waiter.expect_exit();
            assert_eq!(waiter.0.wait().unwrap().code(), Some(143));

            shell(&format!("kill -{signal} {}", first_process(&format!("$(cat {pid_file})"))));
            expect_row(&pane, &format!("exit {code}"));
            eventually("it is released", || daemon.stat(held) == 0);
        }
    }
}
