//! Crowds of good clients that want more memory than there is. They move too many bytes for the daemon's own suite.

use crate::large_values::{STORED, crowd, receive, with_small_buffers};
use crate::support::*;
use std::io::{self, BufRead, Read, Write};
use std::net::Shutdown;
use std::os::unix::fs::PermissionsExt;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

/// A set in one of the four protocols, the service that takes it, and how the reply starts if it is stored.
fn set_in_protocol(protocol: usize, key: &str, value: &[u8]) -> (&'static str, Vec<u8>, &'static [u8]) {
    let with_value = |verb| [format!("{verb} {key} {}\r\n", value.len()).as_bytes(), value, b"\r\n"].concat();
    match protocol {
        0 => ("memcached", set_request(key, value), b"STORED\r\n"),
        1 => ("memcached", with_value("ms"), b"HD\r\n"),
        2 => ("memcached", binary_request(0x01, 0, [&[0; 8], key.as_bytes(), value]), b"\x81\x01\0\0\0\0\0\0"),
        _ => ("weensydb", with_value("set"), b"STORED ducky\r\n"),
    }
}

fn load_all_at_once() {
    const LOADERS: usize = 300;
    const SETS: usize = 10;
    let (directory, value) = (Scratch::new(), noise(1, 500_000));
    let users = directory.write("users", "ada:secret");
    std::fs::set_permissions(&users, std::fs::Permissions::from_mode(0o600)).unwrap();
    let passwords = format!("--auth-file={}", users.display());
    for has_passwords in [false, true] {
        let daemon = match has_passwords {
            false => Daemon::with_all_listeners(&[]),
            true => Daemon::start(&["--memcached=127.0.0.1:0", "--threads=4", &passwords]),
        };
        let load = |number: usize| {
            let protocol = number % if has_passwords { 2 } else { 4 };
            let (service, request, stored) = set_in_protocol(protocol, &format!("k{number}"), &value);
            let mut tcp = daemon.tcp(service);
            if has_passwords {
                tcp.check(set_request("login", b"ada secret"), STORED);
            }
            (0..SETS).try_for_each(|_| tcp.stream().write_all(&request))?;
            tcp.stream().shutdown(Shutdown::Write)?;
            let replies = tcp.rest();
            let is_all = replies.len().is_multiple_of(SETS)
                && replies.chunks(replies.len().max(SETS) / SETS).filter(|reply| reply.starts_with(stored)).count()
                    == SETS;
            if is_all { Ok(()) } else { Err(io::Error::other(replies.escape_ascii().to_string())) }
        };
        crowd(LOADERS, load, || ());
    }
}

#[test]
fn loaders_that_shut_down_to_read_are_all_stored() {
    // The usual buffers would take the kernel past its own limit. It then drops packets, and good clients stall.
    with_small_buffers(|| {
        std::fs::write("/proc/sys/net/ipv4/tcp_rmem", "4096 131072 1048576").unwrap();
        load_all_at_once();
    });
}

/// `readers` clients each read a deleted value at 40 to 64 KiB/s, while another turns the cache over.
fn read_slowly_while_memory_is_wanted(threads: &str, readers: usize) {
    const SLOW_FOR: Duration = Duration::from_secs(7);
    let (daemon, value) = (Daemon::with_all_listeners(&["-m32", threads]), noise(1, 1_000_000));
    let (mut tcp, begun) = (daemon.tcp("memcached"), AtomicUsize::new(0));
    (0..readers).for_each(|number| tcp.check(set_request(&format!("k{number}"), &value), STORED));
    let read = |number: usize| {
        let (mut tcp, key) = (daemon.tcp("memcached"), format!("k{number}"));
        tcp.send(format!("get {key}\r\n"));
        tcp.0.fill_buf()?;
        begun.fetch_add(1, SeqCst);
        let (start, tenth_of_a_second) = (Instant::now(), (40 + 8 * (number % 4)) * 1024 / 10);
        for (tenths, piece) in (0..).zip(get_reply(&key, &value).chunks(tenth_of_a_second)) {
            sleep((Duration::from_millis(100) * tenths).min(SLOW_FOR).saturating_sub(start.elapsed()));
            receive(&mut tcp, piece)?;
        }
        Ok(())
    };
    crowd(readers, read, || {
        eventually("every reply has begun", || begun.load(SeqCst) == readers);
        (0..readers).for_each(|number| tcp.check(format!("delete k{number}\r\n"), "DELETED\r\n"));
        let start = Instant::now();
        for number in (0..).take_while(|_| start.elapsed() < SLOW_FOR) {
            tcp.check(set_request(&format!("new{number}"), &value), STORED);
            sleep(Duration::from_millis(20));
        }
    });
    assert_eq!(daemon.stat("connections_timed_out"), 0);
}

#[test]
fn slow_readers_are_served_while_memory_is_wanted() {
    // With the larger crowd there is no other memory to be found, so the writer waits.
    with_small_buffers(|| {
        scope(|scope| {
            for (threads, readers) in [("--threads=1", 12), ("--threads=4", 12), ("--threads=1", 26)] {
                scope.spawn(move || read_slowly_while_memory_is_wanted(threads, readers));
            }
        });
    });
}

#[test]
fn clients_that_write_before_they_read_do_not_exhaust_a_small_address_space() {
    const CLIENTS: usize = 1_000;
    assert!(ducky::internals::raise_descriptor_limit(4096).unwrap() >= 4096, "this test needs 4,096 descriptors");
    with_small_buffers(|| {
        for threads in ["--threads=1", "--threads=4"] {
            let daemon = Daemon::after("ulimit -v 131072", &["--memcached=127.0.0.1:0", threads]);
            let (mut tcp, value) = (daemon.tcp("memcached"), noise(1, 30_000));
            (0..3_000).for_each(|number| tcp.check(set_request(&format!("filler{number}"), &value), STORED));
            tcp.check(set_request("k", &value), STORED);
            let request = ["get k\r\n".repeat(200).into(), set_request("a", &value), set_request("b", &value)].concat();
            let clients = Vec::from_iter((0..CLIENTS).map(|_| daemon.tcp("memcached")));
            // Any of them may be closed, but what it gets until then must be right.
            clients.iter().for_each(|client| drop(client.stream().write_all(&request)));
            // One that has aborted never counts as idle.
            daemon.process.expect_idle();
            let replies = [get_reply("k", &value).repeat(200), STORED.repeat(2).into()].concat();
            let mut served = 0;
            for (number, client) in clients.into_iter().enumerate().filter(|(number, _)| number % 10 == 0) {
                let mut found = Vec::new();
                let _ = client.0.take(replies.len() as u64).read_to_end(&mut found);
                assert!(replies.starts_with(&found), "{threads}: client {number} got other bytes");
                served += usize::from(found.len() == replies.len());
            }
            assert!(served > 0, "{threads}: nobody was served");
            tcp.check(set_request("after", &value), STORED);
            daemon.stop("TERM");
        }
    });
}
