//! Good writes while readers or stalled uploads hold much of the memory: stored and kept, or refused with an error.

use crate::large_values::expect_value;
use crate::protocols::Protocol::{self, *};
use crate::protocols::framed;
use crate::server::*;
use crate::support::*;
use std::io::BufRead;
use std::net::Shutdown;
use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread::{scope, sleep};
use std::time::Duration;

const SIZE: usize = 1_000_000;

/// Writes small items until some are evicted.
fn fill(server: &Server, tcp: &mut Tcp) {
    let before = server.stat("evictions");
    for round in 0.. {
        let set = |key| Text.quiet_set(&format!("filler{round}-{key}"), &[b'v'; 4_000]);
        tcp.send(Vec::from_iter((0..100).flat_map(set)));
        Text.sync(tcp);
        if server.stat("evictions") > before {
            return;
        }
    }
}

/// Runs `test` on a full cache, while `count` clients each read a deleted value at 100 KiB/s. It must end first.
fn beside_slow_readers(server: &Server, count: usize, test: impl FnOnce(&mut Tcp) + Send) {
    let (mut tcp, value) = (server.open((Text, Transport::Tcp)), noise(1, SIZE));
    let (may_hurry, finished) = (AtomicBool::new(false), AtomicUsize::new(0));
    scope(|scope| {
        for number in 0..count {
            let key = format!("read{number}");
            tcp.check(set_request(&key, &value), "STORED\r\n");
            // A Unix socket's small buffers leave most of the reply with the daemon.
            let mut reader = server.open((Text, Transport::Unix));
            reader.send(format!("get {key}\r\n"));
            assert!(reader.0.fill_buf().unwrap().starts_with(b"VALUE"));
            let (reply, may_hurry, finished) = (get_reply(&key, &value), &may_hurry, &finished);
            scope.spawn(move || {
                for piece in reply.chunks(10 * 1024) {
                    if !may_hurry.load(SeqCst) {
                        sleep(Duration::from_millis(100));
                    }
                    reader.expect(piece);
                }
                finished.fetch_add(1, SeqCst);
            });
        }
        (0..count).for_each(|number| tcp.check(format!("delete read{number}\r\n"), "DELETED\r\n"));
        fill(server, &mut tcp);
        test(&mut tcp);
        assert_eq!(finished.load(SeqCst), 0, "the test waited for a reader");
        may_hurry.store(true, SeqCst);
    });
    assert_eq!(server.stat("connections_timed_out"), 0);
}

fn writes_are_stored_at_once_while_deleted_values_are_read_slowly(mode: &str) {
    let server = Server::start(&["-m16", mode]);
    let (value, mut client) = (letters(2, 40_000), server.client());
    beside_slow_readers(&server, 6, |reader| {
        let mut writers = Vec::from_iter(server.routes().into_iter().map(|route| (route.0, server.open(route))));
        let mut keys = (0..).map(|number| format!("k{number}"));
        let mut check = |write: &mut dyn FnMut(&str)| {
            let key = keys.next().unwrap();
            write(&key);
            expect_value(reader, &key, value.as_bytes());
        };
        for _ in 0..10 {
            for (protocol, tcp) in &mut writers {
                check(&mut |key| assert_eq!(protocol.ask(tcp, protocol.set(key, value.as_bytes())), protocol.stored()));
                if *protocol != WeensyDb {
                    let (first, second) = value.as_bytes().split_at(20_000);
                    check(&mut |key| {
                        assert_eq!(protocol.ask(tcp, protocol.set(key, first)), protocol.stored());
                        assert_eq!(protocol.ask(tcp, protocol.append(key, second)), protocol.stored());
                    });
                }
            }
            check(&mut |key| client.set(key, &value).unwrap());
            check(&mut |key| assert_eq!(server.ask(format!("SET {key} {value}\n")), "201 STATUS_CREATED\n"));
            if let Some(udp) = server.memcached_udp() {
                check(&mut |key| assert!(udp.ask(framed(Text.set(key, value.as_bytes()))).ends_with("\0STORED\r\n")));
            }
        }
    });
}

fn a_write_that_cannot_wait_for_memory_is_refused_counted_and_leaves_no_old_value(mode: &str) {
    let server = Server::start(&["-m32", mode]);
    let (half, whole) = (letters(2, 30_000), letters(2, 30_000).repeat(2));
    // Their values take more than three quarters of the memory.
    beside_slow_readers(&server, 26, |tcp| {
        let (mut refusals, mut keys) = (0, (0..).map(|number| format!("k{number}")));
        // Eviction keeps a little room free, so a few writes may get in before one is refused.
        let mut write_until = |refusal: &str, write: &mut dyn FnMut(&str) -> String| {
            for key in keys.by_ref().take(200) {
                server.set(&key, &half);
                let reply = write(&key);
                if reply.trim_end().ends_with(refusal) {
                    refusals += 1;
                    return assert_eq!(
                        (server.get(&key), server.stat("sets_no_memory")),
                        (None, refusals),
                        "{refusal}"
                    );
                }
                assert!(server.get(&key).as_ref() == Some(&whole), "{reply}, but {key} is not stored");
            }
            panic!("no write got {refusal}");
        };
        for route @ (protocol, _) in server.memcached_routes() {
            let mut writer = server.open(route);
            for join in [Protocol::append, Protocol::prepend] {
                write_until(protocol.no_memory(), &mut |key| {
                    protocol.ask(&mut writer, join(protocol, key, half.as_bytes()))
                });
                protocol.sync(&mut writer);
            }
        }
        for line in ["SET @", "#t SET @", "#t SETEX @ 600"] {
            write_until("510 ERR_BUSY", &mut |key| server.ask(format!("{} {whole}\n", line.replace('@', key))));
        }
        if let Some(udp) = server.memcached_udp() {
            write_until(Text.no_memory(), &mut |key| udp.ask(framed(Text.set(key, whole.as_bytes()))));
        }
        tcp.send("stats\r\n");
        assert!(tcp.until("END\r\n").contains(&format!("STAT store_no_memory {refusals}\r\n")));
    });
}

#[test]
fn so_is_one_for_which_the_system_has_no_memory() {
    let (server, value) = (Server::start(&["-m128", "--max-value=32M"]), vec![b'v'; 32 * MIB]);
    // A daemon that starts under this limit lowers its own.
    let limit = format!("--as={}", server.daemon.process.status("VmSize") * 1024 + 16 * MIB as u64);
    succeed(Command::new("prlimit").args([limit, format!("--pid={}", server.daemon.process.0.id())]), b"");
    for (refusals, &protocol) in (1..).zip(server.protocols()) {
        server.set("k", "old");
        let mut tcp = server.open((protocol, Transport::Unix));
        assert_eq!(protocol.ask(&mut tcp, protocol.set("k", &value)), protocol.no_memory());
        protocol.sync(&mut tcp);
        assert_eq!((server.get("k"), server.stat("sets_no_memory")), (None, refusals), "{protocol:?}");
    }
}

fn an_upload_that_waits_long_for_memory_is_stored_unless_it_is_overtaken(mode: &str) {
    let server = Server::start(&["-m16", "--max-value=4M", mode]);
    let (slow, value) = (Text.set("slow", &noise(1, 4 * MIB)), letters(2, 50_000));
    // These take all that uploads may have.
    let holders = TRANSPORTS.map(|transport| server.open((Text, transport)));
    holders.iter().for_each(|tcp| tcp.send(&slow[..MIB]));
    let may_finish = AtomicBool::new(false);
    let (mut keys, mut open) = (Vec::new(), Vec::new());
    scope(|scope| {
        for mut tcp in holders {
            let (slow, may_finish) = (&slow, &may_finish);
            scope.spawn(move || {
                for piece in slow[MIB..].chunks(8 * 1024) {
                    if !may_finish.load(SeqCst) {
                        sleep(Duration::from_millis(50));
                    }
                    tcp.send(piece);
                }
                assert_eq!(tcp.line(), "STORED\r\n");
            });
        }
        let mut pending = Vec::new();
        for (route, ending) in
            server.routes().into_iter().flat_map(|route| ["stay", "shut", "close", "reset"].map(|end| (route, end)))
        {
            for has_rival in [false, true] {
                let (key, tcp) = (format!("{:?}-{:?}-{ending}-{has_rival}", route.0, route.1), server.open(route));
                let request = route.0.set(&key, value.as_bytes());
                // A value that came whole in one read would need no share of the memory.
                tcp.send(&request[..40_000]);
                pending.push((tcp, request, ending));
                keys.push((key, has_rival, ending == "stay"));
            }
        }
        server.settle();
        for (tcp, request, ending) in pending {
            tcp.send(&request[40_000..]);
            match ending {
                "stay" => open.push(tcp),
                "shut" => {
                    tcp.stream().shutdown(Shutdown::Write).unwrap();
                    open.push(tcp);
                }
                "close" => drop(tcp),
                _ => reset(tcp),
            }
        }
        sleep(TOO_LONG);
        assert_eq!(server.stat("items"), 0, "an upload did not wait");
        for (key, ..) in keys.iter().filter(|(_, has_rival, _)| *has_rival) {
            server.ask(format!("SET {key} rival\n"));
        }
        may_finish.store(true, SeqCst);
    });
    open.iter_mut().for_each(|tcp| assert!(!tcp.0.fill_buf().unwrap().is_empty()));
    drop(open);
    server.expect_all_closed();
    for (key, has_rival, stays) in keys {
        assert!(server.get(&key).as_ref() == (stays || !has_rival).then_some(&value), "{key}");
    }
}

const STALLED: usize = 400;

/// Uploads on every route that announce a megabyte, send `length` bytes, and stall.
fn stall_uploads(server: &Server, length: usize) -> Vec<Tcp> {
    allow_many_descriptors();
    let starts = Vec::from_iter(server.routes().into_iter().map(|route| (route, route.0.set("stalled", &[0; SIZE]))));
    let uploads = starts.iter().cycle().take(STALLED).map(|(route, request)| server.send(*route, &request[..length]));
    let uploads = uploads.collect();
    // Each listener accepts in order.
    server.routes().into_iter().for_each(|route| drop(server.open(route)));
    uploads
}

/// Stores a megabyte on every route and with `PUT`, all at once.
fn store_good_values(server: &Server) {
    let value = letters(1, SIZE);
    at_once(server.routes().into_iter().map(Some).chain([None]).enumerate(), |(number, route)| {
        let key = format!("good{number}");
        match route {
            Some(route @ (protocol, _)) => {
                let reply = protocol.ask(&mut server.open(route), protocol.set(&key, value.as_bytes()));
                assert_eq!(reply, protocol.stored());
            }
            None => server.set(&key, &value),
        }
        assert!(server.get(&key).as_ref() == Some(&value), "{route:?}");
    });
}

fn uploads_that_stall_after_a_few_bytes_hold_up_nobody(mode: &str) {
    let server = Server::start(&[mode]);
    let _stalled = stall_uploads(&server, 100);
    store_good_values(&server);
    assert_eq!(server.stat("connections_timed_out"), 0);
}

fn a_good_upload_does_not_wait_for_each_stalled_one_to_be_closed(mode: &str) {
    // Sixteen of them fit at a time, and each has a second before it counts as stalled.
    let server = Server::start(&["-m32", mode]);
    let _stalled = stall_uploads(&server, 40_000);
    store_good_values(&server);
    let closed = server.stat("connections_timed_out");
    assert!(closed < STALLED as u64 / 2, "it waited until {closed} were closed");
}

in_every_mode_and_with_passwords! {
    writes_are_stored_at_once_while_deleted_values_are_read_slowly
    a_write_that_cannot_wait_for_memory_is_refused_counted_and_leaves_no_old_value
    an_upload_that_waits_long_for_memory_is_stored_unless_it_is_overtaken
    uploads_that_stall_after_a_few_bytes_hold_up_nobody
    a_good_upload_does_not_wait_for_each_stalled_one_to_be_closed
}
