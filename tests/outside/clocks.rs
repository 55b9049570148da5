//! A lifetime is real elapsed time.

use crate::shell;
use crate::support::*;
use std::process::Command;
use std::time::SystemTime;

/// The daemon, with a wall clock that variables can move.
pub fn with_faketime() -> Command {
    let mut command = Command::new(BINARY);
    command.env("LD_PRELOAD", shell("dpkg -L libfaketime | grep 'libfaketime.so.1$'").trim());
    command.envs([("FAKETIME_NO_CACHE", "1"), ("DONT_FAKE_MONOTONIC", "1")]);
    command
}

#[test]
fn a_step_of_the_wall_clock_moves_dates_and_not_lifetimes() {
    let scratch = Scratch::new();
    let offset = scratch.write("offset", "+0");
    let mut command = with_faketime();
    command.env("FAKETIME_TIMESTAMP_FILE", offset);
    let daemon = Daemon::spawn(command.args(ALL_LISTENERS));
    let (mut tcp, in_an_hour) = (daemon.tcp("memcached"), SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() + 3600);
    tcp.check(format!("ms span 0 T3600\r\n\r\nms date 0 T{in_an_hour}\r\n\r\n"), "HD\r\nHD\r\n");

    scratch.write("offset", "+1d");
    tcp.check(format!("mg span\r\nmg date\r\nms late 0 T{in_an_hour}\r\n\r\nmg late\r\n"), "HD\r\nHD\r\nHD\r\nEN\r\n");
}

/// A time namespace whose boot clock is ahead of its monotonic one is a machine that has been suspended.
#[test]
fn the_clock_counts_a_suspend() {
    const SUSPENDED: u64 = 1_000_000_000;
    in_namespaces(&["--time", "--fork", "--boottime", &SUSPENDED.to_string()], || {
        assert!(ducky::internals::elapsed().as_secs() >= SUSPENDED);
    });
}

#[test]
fn a_state_file_is_discarded_if_the_clock_has_jumped_either_way() {
    for (offset, report) in [("+1h", "--state-max-age"), ("-1h", "its age is unknown")] {
        let scratch = Scratch::new();
        let flag = format!("--state={}/state", scratch.path().display());
        let daemon = Daemon::start(&[&flag]);
        daemon.udp().ask("SET k v");
        daemon.stop("TERM");
        let daemon = Daemon::spawn(with_faketime().env("FAKETIME", offset).arg(flag));
        assert!(daemon.greeting.concat().contains(report) && daemon.stat("items") == 0, "{:?}", daemon.greeting);
    }
}

#[test]
fn a_lock_is_kept_and_tokens_rise_across_a_restart_though_the_clock_has_jumped() {
    for offset in ["+1h", "-1h"] {
        let scratch = Scratch::new();
        let flag = format!("--state={}/state", scratch.path().display());
        let token = |reply: String| reply.strip_prefix("#t 200 OK ").unwrap().trim().parse::<u64>().unwrap();
        let daemon = Daemon::start(&[&flag]);
        let first = token(daemon.udp().ask("#t LOCK a 1 k 60\n"));
        daemon.stop("TERM");
        let daemon = Daemon::spawn(with_faketime().env("FAKETIME", offset).arg(flag));
        let replies = daemon.udp().ask(format!("#t LOCK b 1 k 60\n#t UNLOCK a 2 k {first}\n"));
        assert_eq!(replies, "#t 515 ERR_LEASED\n#t 202 STATUS_DELETED\n");
        assert!(token(daemon.udp().ask("#t LOCK b 2 k 60\n")) > first);
    }
}
