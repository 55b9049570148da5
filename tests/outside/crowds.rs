//! Crowds of good clients that want more memory than there is. They move too many bytes for the daemon's own suite.

use crate::large_values::{STORED, crowd, receive, with_small_buffers};
use crate::support::*;
use std::io::{self, BufRead, Read, Write};
use std::net::Shutdown;
use std::os::unix::fs::PermissionsExt;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

#[derive(Clone, Copy, PartialEq)]
enum Protocol {
    Text,
    Meta,
    Binary,
    WeensyDb,
}

use Protocol::*;

impl Protocol {
    /// The request, and how its reply starts if the value is stored.
    fn set(self, key: &str, value: &[u8]) -> (Vec<u8>, &'static [u8]) {
        let with_value = |verb| [format!("{verb} {key} {}\r\n", value.len()).as_bytes(), value, b"\r\n"].concat();
        match self {
            Text => (set_request(key, value), b"STORED\r\n"),
            Meta => (with_value("ms"), b"HD\r\n"),
            Binary => (binary_request(0x01, 0, [&[0; 8], key.as_bytes(), value]), b"\x81\x01\0\0\0\0\0\0"),
            WeensyDb => (with_value("set"), b"STORED ducky\r\n"),
        }
    }

    fn get(self, key: &str) -> Vec<u8> {
        match self {
            Text | WeensyDb => format!("get {key}\r\n").into(),
            Meta => format!("mg {key} v\r\n").into(),
            Binary => binary_request(0x00, 0, [b"", key.as_bytes(), b""]),
        }
    }
}

/// A daemon with one thread and no passwords, or with four threads and passwords.
struct Server {
    daemon: Daemon,
    has_passwords: bool,
}

impl Server {
    /// Starts it from a shell, after `setup`.
    fn after(setup: &str, memory: &str, has_passwords: bool) -> Server {
        let directory = Scratch::new();
        let users = directory.write("users", "ada:secret");
        std::fs::set_permissions(&users, std::fs::Permissions::from_mode(0o600)).unwrap();
        let file = format!("--auth-file={}", users.display());
        let flags = if has_passwords { ["--threads=4", &file] } else { ["--threads=1", "--weensydb=127.0.0.1:0"] };
        Server { daemon: Daemon::after(setup, &[memory, "--memcached=127.0.0.1:0", flags[0], flags[1]]), has_passwords }
    }

    /// The clients of a crowd take the protocols in turn. WeensyDB has no login.
    fn protocol(&self, client: usize) -> Protocol {
        [Text, Meta, Binary, WeensyDb][client % if self.has_passwords { 3 } else { 4 }]
    }

    fn connect(&self, protocol: Protocol) -> Tcp {
        let mut tcp = self.daemon.tcp(if protocol == WeensyDb { "weensydb" } else { "memcached" });
        if self.has_passwords && protocol == Binary {
            tcp.send(binary_request(0x21, 0, [b"", b"PLAIN", b"\0ada\0secret"]));
            assert_eq!(tcp.packet()[6..8], [0, 0]);
        } else if self.has_passwords {
            tcp.check(set_request("login", b"ada secret"), STORED);
        }
        tcp
    }

    /// The whole reply to a read of `key`, which holds `value`.
    fn reply_to_get(&self, protocol: Protocol, key: &str, value: &[u8]) -> Vec<u8> {
        let mut tcp = self.connect(protocol);
        tcp.send(protocol.get(key));
        tcp.stream().shutdown(Shutdown::Write).unwrap();
        let reply = tcp.rest();
        assert!(reply.windows(value.len()).any(|bytes| bytes == value), "{key} has another value");
        reply
    }
}

fn load_all_at_once(server: &Server) {
    const LOADERS: usize = 300;
    const SETS: usize = 10;
    let value = noise(1, 500_000);
    let load = |number| {
        let protocol = server.protocol(number);
        let (mut tcp, (request, stored)) = (server.connect(protocol), protocol.set(&format!("k{number}"), &value));
        (0..SETS).try_for_each(|_| tcp.stream().write_all(&request))?;
        tcp.stream().shutdown(Shutdown::Write)?;
        let replies = tcp.rest();
        let count = replies.windows(stored.len()).filter(|&bytes| bytes == stored).count();
        let is_all = count == SETS && !replies.windows(4).any(|bytes| bytes == b"NOT_");
        if is_all { Ok(()) } else { Err(io::Error::other(replies.escape_ascii().to_string())) }
    };
    crowd(LOADERS, load, || ());
}

#[test]
fn loaders_that_shut_down_to_read_are_all_stored() {
    // The usual buffers would take the kernel past its own limit. It then drops packets, and good clients stall.
    with_small_buffers(|| {
        std::fs::write("/proc/sys/net/ipv4/tcp_rmem", "4096 131072 1048576").unwrap();
        for has_passwords in [false, true] {
            load_all_at_once(&Server::after("true", "-m64", has_passwords));
        }
    });
}

/// `readers` clients each read a deleted value at 40 to 64 KiB/s, while another turns the cache over.
fn read_slowly_while_memory_is_wanted(server: &Server, readers: usize) {
    const SLOW_FOR: Duration = Duration::from_secs(7);
    let (mut tcp, value, begun) = (server.connect(Text), noise(1, 1_000_000), AtomicUsize::new(0));
    (0..readers).for_each(|number| tcp.check(set_request(&format!("k{number}"), &value), STORED));
    let read = |number| {
        let (protocol, key) = (server.protocol(number), format!("k{number}"));
        let (reply, mut tcp) = (server.reply_to_get(protocol, &key, &value), server.connect(protocol));
        tcp.send(protocol.get(&key));
        tcp.0.fill_buf()?;
        begun.fetch_add(1, SeqCst);
        let (start, kib_a_second) = (Instant::now(), [40, 48, 64][number / 4 % 3]);
        for (tenths, piece) in (0..).zip(reply.chunks(kib_a_second * 1024 / 10)) {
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
}

#[test]
fn slow_readers_are_served_while_memory_is_wanted() {
    // With the larger crowd there is no other memory to be found, so the writer waits.
    with_small_buffers(|| {
        scope(|scope| {
            for (has_passwords, readers) in [(false, 12), (true, 12), (false, 26)] {
                scope.spawn(move || {
                    read_slowly_while_memory_is_wanted(&Server::after("true", "-m32", has_passwords), readers);
                });
            }
        });
    });
}

fn write_before_reading(server: Server) {
    const CLIENTS: usize = 1_000;
    const GETS: usize = 200;
    let (mut tcp, value) = (server.connect(Text), noise(1, 30_000));
    (0..3_000).for_each(|number| tcp.check(set_request(&format!("filler{number}"), &value), STORED));
    tcp.check(set_request("k", &value), STORED);
    let replies = Vec::from_iter((0..4).map(|number| server.reply_to_get(server.protocol(number), "k", &value)));
    let clients = Vec::from_iter((0..CLIENTS).map(|number| server.connect(server.protocol(number % 4))));
    for (number, client) in clients.iter().enumerate() {
        let protocol = server.protocol(number % 4);
        let request = [protocol.get("k").repeat(GETS), protocol.set("a", &value).0, protocol.set("b", &value).0];
        // Any of them may be closed, but what it gets until then must be right.
        let _ = client.stream().write_all(&request.concat());
    }
    // One that has aborted never counts as idle.
    server.daemon.process.expect_idle();
    let mut served = 0;
    for (number, client) in clients.into_iter().enumerate().step_by(25) {
        let (expected, mut found) = (replies[number % 4].repeat(GETS), Vec::new());
        let _ = client.0.take(expected.len() as u64).read_to_end(&mut found);
        assert!(expected.starts_with(&found), "client {number} got other bytes");
        served += usize::from(found.len() == expected.len());
    }
    assert!(served > 0, "nobody was served");
    tcp.check(set_request("after", &value), STORED);
    server.daemon.stop("TERM");
}

#[test]
fn clients_that_write_before_they_read_do_not_exhaust_a_small_address_space() {
    assert!(ducky::internals::raise_descriptor_limit(4096).unwrap() >= 4096, "this test needs 4,096 descriptors");
    with_small_buffers(|| {
        for has_passwords in [false, true] {
            write_before_reading(Server::after("ulimit -v 131072", "-m64", has_passwords));
        }
    });
}
