//! `ducky lock`.

use crate::cli::*;
use crate::support::*;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::SocketAddr;
use std::process::{Command, Stdio};

fn lock(server: SocketAddr, flags: &[&str], script: &str) -> Command {
    subcommand(server, [&["lock", "k"], flags, &["--", "sh", "-c", script]].concat())
}

/// It holds the lock until its standard input ends. Returns its token too.
fn holder(server: SocketAddr, flags: &[&str], setup: &str) -> (Process, u64) {
    let mut command = lock(server, flags, &format!("{setup} echo $DUCKY_LOCK_TOKEN; cat"));
    let mut process = Process::spawn(command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()));
    let token = BufReader::new(process.0.stdout.as_mut().unwrap()).lines().next().unwrap().unwrap();
    (process, token.parse().unwrap())
}

/// The exit code and standard error, once it has ended and all that it has started have closed that.
#[track_caller]
fn ending(mut holder: Process) -> (i32, String) {
    holder.expect_exit();
    let mut errors = String::new();
    holder.0.stderr.take().unwrap().read_to_string(&mut errors).unwrap();
    (holder.0.wait().unwrap().code().unwrap(), errors)
}

fn next_token(server: SocketAddr) -> u64 {
    succeed(&mut lock(server, &["--wait=20"], "echo $DUCKY_LOCK_TOKEN"), b"").trim().parse().unwrap()
}

#[test]
fn it_ends_as_its_command_did_and_releases_the_lock() {
    let daemon = Daemon::start(&[]);
    for (script, code, output, errors) in
        [("cat; echo err >&2", 0, "in", "err\n"), ("exit 7", 7, "", ""), ("kill -TERM $$", 143, "", "")]
    {
        assert_eq!(outcome(&mut lock(daemon.address(), &[], script), b"in"), (code, output.into(), errors.into()));
        assert_eq!((daemon.stat("locks"), daemon.stat("items")), (0, 0), "{script}");
    }
    let (code, _, message) = typed(daemon.address(), "lock k -- /nonexistent");
    assert!(code == 127 && message.contains("cannot run") && daemon.stat("locks") == 0, "{code} {message}");
}

#[test]
fn a_lock_that_is_held_has_its_own_exit_code_and_outlasts_deletes_and_flushes() {
    let daemon = Daemon::start(&["--threads=2"]);
    let (mut holder, token) = holder(daemon.address(), &["--ttl=60"], "");
    for line in ["set k v", "del k", "del --prefix k", "flush"] {
        assert_eq!(typed(daemon.address(), line).0, 0);
    }
    for (flags, code) in [("", 1), ("--wait 50ms ", 1), ("-E 75 ", 75), ("-w 0 --conflict-exit-code 0 ", 0)] {
        assert_eq!(typed(daemon.address(), &format!("lock k {flags}-- echo ran")), quiet(code, ""), "{flags}");
    }
    assert_eq!(typed(daemon.address(), "lock other -- echo ran"), quiet(0, "ran\n"));
    std::thread::scope(|scope| {
        let waiter = scope.spawn(|| next_token(daemon.address()));
        holder.0.stdin = None;
        assert!(waiter.join().unwrap() > token);
    });
    assert_eq!(ending(holder), (0, String::new()));
}

#[test]
fn without_a_daemon_or_with_a_wrong_flag_the_command_is_not_run() {
    let closed = SocketAddr::from(([127, 0, 0, 1], free_port()));
    for (line, cause) in [
        ("lock k -E 0 --wait 1h -- echo ran", "nothing listening"),
        ("lock k --ttl 10m -- echo ran", "5 to 60 seconds"),
        ("lock k --wait -1 -- echo ran", "expected seconds"),
        ("lock k -E 256 -- echo ran", "256"),
        ("lock k\tk -- echo ran", "invalid key"),
        ("lock k", "COMMAND"),
        ("lock k echo ran", "put `--` before the command"),
    ] {
        expect_error(&typed(closed, line), cause);
    }
}

#[test]
fn a_crowd_runs_one_at_a_time_on_a_bad_link_with_rising_tokens() {
    let (daemon, scratch) = (Daemon::start(&["--threads=2"]), Scratch::new());
    let relay = Relay::start(daemon.address(), 1, Faults { drop: 10, duplicate: 5, reorder: 5 });
    let script = "mkdir inside && echo $DUCKY_LOCK_TOKEN >>tokens && rmdir inside";
    std::thread::scope(|scope| {
        for _ in 0..24 {
            let mut command = lock(relay.address, &["--wait=5m", "--ttl=60"], script);
            command.current_dir(scratch.path());
            scope.spawn(move || succeed(&mut command, b""));
        }
    });
    let tokens = std::fs::read_to_string(scratch.path().join("tokens")).unwrap();
    let tokens = Vec::from_iter(tokens.lines().map(|token| token.parse::<u64>().unwrap()));
    assert!(tokens.len() == 24 && tokens.is_sorted_by(|one, next| one < next), "{tokens:?}");
}

#[test]
fn a_killed_holder_takes_its_command_along_and_its_lock_runs_out() {
    let daemon = Daemon::start(&[]);
    let (mut holder, token) = holder(daemon.address(), &[], "");
    // With its output still open, only a signal can end the command.
    holder.0.kill().unwrap();
    assert!(next_token(daemon.address()) > token);
    eventually("its command has gone", || holder.0.stdin.as_mut().unwrap().write(b"\n").is_err());
}

#[test]
fn the_command_of_a_suspended_holder_is_killed_before_the_lock_is_free() {
    let (daemon, scratch) = (Daemon::start(&[]), Scratch::new());
    let pid_file = scratch.path().join("pid");
    let (holder, _) = holder(daemon.address(), &["--ttl=10"], &format!("echo $$ >{};", pid_file.display()));
    holder.signal("STOP");
    let is_dead = format!("! grep -qs '^State:.[^Z]' /proc/$(cat {})/status", pid_file.display());
    succeed(&mut lock(daemon.address(), &["--wait=1m"], &is_dead), b"");
    holder.signal("CONT");
    let (code, message) = ending(holder);
    assert!(code == 2 && message.contains("the lock was lost"), "{code} {message}");
}

#[test]
fn a_holder_that_is_cut_off_has_stopped_its_command_before_the_lock_is_free() {
    let (daemon, scratch) = (Daemon::start(&[]), Scratch::new());
    let relay = Relay::start(daemon.address(), 1, Faults::default());
    // Neither the shell nor its child heeds SIGTERM, and the child has a process group of its own.
    let pid_file = scratch.path().join("pid");
    let setup = format!("trap '' TERM; timeout 99 sh -c \"trap '' TERM; sleep 99\" & echo $! >{};", pid_file.display());
    let (holder, _) = holder(relay.address, &["--ttl=10"], &setup);
    relay.go_down_during(|| {
        let is_gone = format!("! grep -qs '^State:.[^Z]' /proc/$(cat {})/status", pid_file.display());
        succeed(&mut lock(daemon.address(), &["--wait=1m"], &is_gone), b"");
    });
    let (code, message) = ending(holder);
    assert!(code == 2 && message.contains("the lock was lost"), "{code} {message}");
}

#[test]
fn a_lock_outlasts_a_restart_with_state_and_tokens_rise_across_a_crash() {
    let (scratch, port) = (Scratch::new(), free_port());
    let flags = [format!("--state={}", scratch.path().display()), format!("--listen=127.0.0.1:{port}")];
    let start = |more: &str| Daemon::start(&[&flags[0], &flags[1], more]);
    let daemon = start("--threads=1");
    let (mut holder, token) = holder(daemon.address(), &["--ttl=60"], "");
    let before = daemon.stat("datagrams_in");
    let mut waiter = Process::spawn(&mut lock(daemon.address(), &["--wait=5m"], "exit 9"));
    let mut looks = 0;
    eventually("the waiter has asked", || {
        looks += 1;
        daemon.stat("datagrams_in") > before + looks + 25
    });
    daemon.stop("TERM");

    let daemon = start("--threads=3");
    assert_eq!(typed(daemon.address(), "lock k -- true"), quiet(1, ""));
    assert!(holder.0.try_wait().unwrap().is_none() && waiter.0.try_wait().unwrap().is_none());
    drop((waiter, daemon));

    let daemon = start("--threads=1");
    assert!(next_token(daemon.address()) > token);
    let (code, message) = ending(holder);
    assert!(code == 2 && message.contains("no longer has the lock; the lock was lost"), "{code} {message}");
}
