//! What a process inherits: a Python client from its parent, and a standard error that it cannot reopen.
#![allow(unsafe_code, reason = "the standard library has no terminals")]

use crate::PROJECT;
use crate::support::*;
use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::process::Command;
use std::ptr::{null, null_mut};

#[test]
fn the_python_client_works_on_both_sides_of_a_fork() {
    let daemon = Daemon::start(&[]);
    let mut command = Command::new("/usr/bin/python3");
    command.args(["-B", "tests/outside/scripts/fork_work.py", &daemon.address().port().to_string()]);
    succeed(command.env("PYTHONPATH", "examples").current_dir(PROJECT), b"");
}

fn terminal() -> (OwnedFd, OwnedFd) {
    let (mut master, mut slave) = (0, 0);
    // SAFETY: both are valid places for a result, the rest may be null, and the descriptors have no other owner.
    unsafe {
        assert_eq!(libc::openpty(&mut master, &mut slave, null_mut(), null(), null()), 0);
        (OwnedFd::from_raw_fd(master), OwnedFd::from_raw_fd(slave))
    }
}

#[test]
fn a_log_that_cannot_be_reopened_and_is_not_read_loses_lines_and_stops_nothing() {
    for (kind, threads) in [("terminal", 1), ("terminal", 4), ("stopped terminal", 1), ("pipe", 1), ("pipe", 4)] {
        let pipe = || std::io::pipe().map(|(reader, writer)| (reader.into(), writer.into())).unwrap();
        let (reader, writer) = if kind == "pipe" { pipe() } else { terminal() };
        let (reader, address) = (File::from(reader), std::net::SocketAddr::from(([127, 0, 0, 1], free_port())));
        let mut process = Process::spawn(
            Command::new("unshare")
                .args(["--mount", "sh", "-c", "mount -t tmpfs none /proc && exec \"$0\" \"$@\"", BINARY, "-v"])
                .args([format!("--listen={address}"), format!("--threads={threads}")])
                .stderr(writer.try_clone().unwrap()),
        );
        let mut log = BufReader::new(&reader).lines().map(Result::unwrap);
        assert!(log.any(|line| line.contains("is ready")));
        if kind == "stopped terminal" {
            (&reader).write_all(b"\x13").unwrap();
        }
        // Each sender may reach another thread.
        let senders = [(); 16].map(|()| Udp::connect(address));
        for udp in senders.iter().cycle().take(5_000) {
            assert!(udp.ask("nonsense").starts_with("503"));
        }
        let stats = ducky::Client::connect(address).unwrap().stats().unwrap();
        let dropped: usize = stats.get("log_lines_dropped").unwrap().parse().unwrap();
        assert!(dropped > 0 && process.status("Threads") == threads, "{kind}");
        // SAFETY: takes no pointers.
        assert_eq!(unsafe { libc::fcntl(writer.as_raw_fd(), libc::F_GETFL) } & libc::O_NONBLOCK, 0);
        if kind == "stopped terminal" {
            (&reader).write_all(b"\x11").unwrap();
        }
        // Every line that was not counted arrives whole, though the last may wait for the next one.
        assert!(log.take((5_000 - dropped).saturating_sub(1)).all(|line| line.matches("503 ERR").count() == 1));
        process.signal("TERM");
        assert_eq!(process.0.wait().unwrap().code(), Some(0));
    }
}
