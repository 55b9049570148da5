//! Large values and many clients. Loopback's usual send buffers hold a whole reply, which hides what a slow client
//! costs, so these tests have a network with small ones.

use crate::network::in_own_network;
use crate::support::*;
use crate::{PROJECT, shell};
use std::io::{self, Read, Write};
use std::net::SocketAddr;
use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread::{scope, sleep};
use std::time::Duration;

const SIZE: usize = 1_000_000;
pub const STORED: &str = "STORED\r\n";
const THREADS: [&str; 2] = ["--threads=1", "--threads=4"];
/// A slow upload sends a piece this often.
const BEAT: Duration = Duration::from_millis(100);

pub fn with_small_buffers(test: impl FnOnce()) {
    in_own_network(|| {
        std::fs::write("/proc/sys/net/ipv4/tcp_wmem", "4096 16384 262144").unwrap();
        test();
    });
}

/// Runs `test` with one thread and with four, on a daemon that has a value under the key `large`.
fn on_each_daemon(memory: &str, test: impl Fn(&Daemon, &[u8])) {
    with_small_buffers(|| {
        for threads in THREADS {
            let (daemon, value) = with_a_value(&[memory, threads]);
            test(&daemon, &value);
            assert_eq!(daemon.stat("connections_timed_out"), 0, "{threads}");
        }
    });
}

fn with_a_value(arguments: &[&str]) -> (Daemon, Vec<u8>) {
    let (daemon, value) = (Daemon::with_all_listeners(arguments), noise(1, SIZE));
    daemon.tcp("memcached").check(set_request("large", &value), STORED);
    (daemon, value)
}

/// Runs `count` clients at once, and `meanwhile` beside them. None may fail.
#[track_caller]
pub fn crowd(count: usize, client: impl Fn(usize) -> io::Result<()> + Sync, meanwhile: impl FnOnce()) {
    let errors: Vec<_> = scope(|scope| {
        let client = &client;
        let clients: Vec<_> = (0..count).map(|number| scope.spawn(move || client(number))).collect();
        meanwhile();
        clients.into_iter().filter_map(|client| client.join().unwrap().err()).collect()
    });
    assert!(errors.is_empty(), "{} of {count} clients were not served, the first with: {}", errors.len(), errors[0]);
}

/// As `Tcp::expect`, but a client that is cut off can be counted.
pub fn receive(tcp: &mut Tcp, expected: impl AsRef<[u8]>) -> io::Result<()> {
    let mut found = vec![0; expected.as_ref().len()];
    tcp.0.read_exact(&mut found)?;
    if found == expected.as_ref() { Ok(()) } else { Err(io::Error::other("a wrong reply")) }
}

/// Sends `value` in `pieces`, and calls `before` with the number of each.
fn upload(daemon: &Daemon, key: &str, value: &[u8], pieces: usize, before: impl Fn(usize)) -> io::Result<()> {
    let mut tcp = daemon.tcp("memcached");
    tcp.stream().write_all(format!("set {key} 0 0 {}\r\n", value.len()).as_bytes())?;
    for (number, piece) in value.chunks(value.len().div_ceil(pieces)).enumerate() {
        before(number);
        tcp.stream().write_all(piece)?;
    }
    tcp.stream().write_all(b"\r\n")?;
    receive(&mut tcp, STORED)
}

#[track_caller]
fn expect_value(tcp: &mut Tcp, key: &str, value: &[u8]) {
    tcp.send(format!("get {key}\r\n"));
    tcp.expect(&get_reply(key, value));
}

#[test]
fn readers_that_pause_are_all_served_in_little_memory() {
    on_each_daemon("-m64", |daemon, value| {
        let reply = get_reply("large", value);
        let reader = |_| {
            let mut tcp = daemon.tcp("memcached");
            tcp.send("get large\r\nget large\r\n");
            sleep(Duration::from_millis(1_500));
            (0..2).try_for_each(|_| receive(&mut tcp, &reply))
        };
        crowd(200, reader, || ());
        let peak = daemon.process.status("VmHWM");
        assert!(peak < 32 * 1024, "the daemon took {peak} KiB");
    });
}

#[test]
fn a_read_does_not_wait_for_slow_uploads() {
    const UPLOADS: usize = 40;
    const PIECES: usize = 40;
    on_each_daemon("-m256", |daemon, value| {
        let (under_way, has_read) = (AtomicUsize::new(0), AtomicBool::new(false));
        // No upload ends before the read has, so a read that waits for one gets through only by having it cut off.
        let pace = |piece| {
            under_way.fetch_add(usize::from(piece == 7), SeqCst);
            if piece == PIECES - 1 {
                eventually("the read has finished", || has_read.load(SeqCst));
            } else if !has_read.load(SeqCst) {
                sleep(BEAT);
            }
        };
        let read = || {
            eventually("every upload is under way", || under_way.load(SeqCst) == UPLOADS);
            expect_value(&mut daemon.tcp("memcached"), "large", value);
            has_read.store(true, SeqCst);
        };
        crowd(UPLOADS, |number| upload(daemon, &format!("k{number}"), value, PIECES, pace), read);
    });
}

#[test]
fn slow_uploads_outlast_a_pause_of_the_daemon() {
    const UPLOADS: usize = 300;
    on_each_daemon("-m1024", |daemon, value| {
        let under_way = AtomicUsize::new(0);
        let pace = |piece| {
            under_way.fetch_add(usize::from(piece == 3), SeqCst);
            sleep(BEAT);
        };
        let pause = || {
            eventually("every upload is under way", || under_way.load(SeqCst) == UPLOADS);
            daemon.process.signal("STOP");
            sleep(Duration::from_millis(1_500));
            daemon.process.signal("CONT");
        };
        crowd(UPLOADS, |number| upload(daemon, &format!("k{number}"), value, 30, pace), pause);
        let mut tcp = daemon.tcp("memcached");
        (0..UPLOADS).for_each(|number| expect_value(&mut tcp, &format!("k{number}"), value));
    });
}

#[test]
fn weensydb_sets_whose_last_byte_comes_late_are_all_stored() {
    on_each_daemon("-m64", |daemon, value| {
        // Up to its CR a request is 8 KiB and 512 KiB, so 64 of them fill 32 MiB with one byte still to come.
        let value = &value[..532_463];
        let writer = |number| {
            let request = [format!("set k{number:02} {}\r\n", value.len()).as_bytes(), value, b"\r\n"].concat();
            let (mut tcp, last) = (daemon.tcp("weensydb"), request.len() - 1);
            for piece in [&request[..100_000], &request[100_000..last], &request[last..]] {
                sleep(3 * BEAT);
                tcp.stream().write_all(piece)?;
            }
            receive(&mut tcp, "STORED ducky\r\n")
        };
        crowd(64, writer, || ());
        let mut tcp = daemon.tcp("memcached");
        (0..64).for_each(|number| expect_value(&mut tcp, &format!("k{number:02}"), value));
    });
}

#[test]
fn clients_that_write_far_ahead_are_served_beside_uploads() {
    const UPLOADS: usize = 20;
    on_each_daemon("-m64", |daemon, value| {
        let reply = get_reply("large", value);
        for size in [SIZE, 1_000] {
            let sets: Vec<_> = (0..7_500_000).step_by(size).map(|sent| &value[..size.min(7_500_000 - sent)]).collect();
            let write_ahead = |key: &str| {
                let mut tcp = daemon.tcp("memcached");
                sleep(3 * BEAT);
                tcp.stream().write_all("get large\r\n".repeat(12).as_bytes())?;
                sets.iter().try_for_each(|value| tcp.stream().write_all(&set_request(key, value)))?;
                (0..12).try_for_each(|_| receive(&mut tcp, &reply))?;
                receive(&mut tcp, STORED.repeat(sets.len()))
            };
            let client = |number| match number {
                ..UPLOADS => upload(daemon, &format!("k{number}"), value, 20, |_| sleep(BEAT)),
                _ => write_ahead(&format!("k{number}")),
            };
            crowd(UPLOADS + 3, client, || ());
        }
    });
}

#[test]
fn four_threads_keep_as_many_large_values_as_one() {
    with_small_buffers(|| {
        for threads in THREADS {
            let (daemon, value) = (Daemon::with_all_listeners(&["-m256", threads]), noise(1, 1_048_000));
            let mut tcp = daemon.tcp("memcached");
            (0..220).for_each(|number| tcp.check(set_request(&format!("k{number}"), &value), STORED));
            assert_eq!(daemon.stat("items"), 220, "{threads}");
            (0..220).for_each(|number| expect_value(&mut tcp, &format!("k{number}"), &value));
        }
    });
}

/// Sends `bytes` at 100 Mbit/s, as on a real link, and closes. Option 47 is SO_MAX_PACING_RATE.
fn send_paced(server: SocketAddr, bytes: &[u8]) {
    let program = format!(
        "import socket, sys; s = socket.create_connection(('{}', {})); \
         s.setsockopt(socket.SOL_SOCKET, 47, 12_500_000); s.sendall(sys.stdin.buffer.read()); s.close()",
        server.ip(),
        server.port()
    );
    succeed(Command::new("python3").args(["-c", &program]), bytes);
}

#[test]
fn a_close_that_is_held_back_behind_further_commands_abandons_a_waiting_upload() {
    in_own_network(|| {
        shell("ip link set lo mtu 1500 gso_max_size 8192");
        std::fs::write("/proc/sys/net/ipv4/tcp_wmem", "4096 2097152 4194304").unwrap();
        std::fs::write("/proc/sys/net/ipv4/tcp_rmem", "4096 131072 131072").unwrap();
        let daemon = Daemon::with_all_listeners(&["-m16", "--max-value=4M"]);
        let (value, mut tcp) = (noise(1, 4 << 20), daemon.tcp("memcached"));
        let may_finish = AtomicBool::new(false);
        let pace = |_| {
            if !may_finish.load(SeqCst) {
                sleep(BEAT);
            }
        };
        scope(|scope| {
            // These take all that uploads may have.
            for _ in 0..2 {
                scope.spawn(|| upload(&daemon, "slow", &value, 256, pace).unwrap());
            }
            sleep(3 * BEAT);
            let late = [set_request("k", &value[..900_000]), set_request("next", &value[..60_000])].concat();
            send_paced(daemon.addresses("memcached")[0], &late);
            sleep(13 * BEAT);
            tcp.check(set_request("k", b"new"), STORED);
            may_finish.store(true, SeqCst);
        });
        eventually("its connection has ended", || daemon.stat("connections") == 1);
        assert!(daemon.client().get("k").unwrap().is_none_or(|value| value == b"new"));
    });
}

#[test]
fn pipelines_that_were_given_up_do_not_undo_a_delete_though_they_exceed_the_shared_buffers() {
    in_own_network(|| {
        // A whole pipeline fits its client's send buffer, with the close behind it.
        std::fs::write("/proc/sys/net/ipv4/tcp_wmem", "4096 4194304 4194304").unwrap();
        for threads in THREADS {
            for (clients, size) in [(100, 100_000), (32, SIZE)] {
                let daemon = Daemon::with_all_listeners(&[threads]);
                let pipeline = set_request("k", &noise(1, size)).repeat(3_000_000 / size);
                let clients: Vec<_> = (0..clients).map(|_| daemon.tcp("memcached")).collect();
                eventually("all are in", || daemon.stat("connections") == clients.len() as u64);
                daemon.process.signal("STOP");
                clients.into_iter().for_each(|tcp| tcp.send(&pipeline));
                sleep(13 * BEAT);
                daemon.udp().send("#t DEL k\n");
                daemon.process.signal("CONT");
                daemon.expect_idle();
                assert_eq!(daemon.stat("items"), 0, "{threads}, values of {size} bytes");
            }
        }
    });
}

fn serve_beside_stalled_uploads(threads: &str) {
    const UPLOADS: usize = 400;
    let (daemon, value) = with_a_value(&["-m64", threads]);
    let (request, mut tcp) = (set_request("stalled", &value), daemon.tcp("memcached"));
    let stalled: Vec<_> = (0..UPLOADS).map(|_| daemon.tcp("memcached")).collect();
    stalled.iter().for_each(|tcp| tcp.send(&request[..50_000]));
    // A daemon that is slow to accept would find more in its first read, and keep that in its shared buffers.
    daemon.tcp("memcached").check("mn\r\n", "MN\r\n");
    // They may be closed at any point.
    let stall = |number: usize| stalled[number].stream().write_all(&request[50_000..900_000]).or(Ok(()));
    crowd(UPLOADS, stall, || {
        sleep(3 * BEAT);
        tcp.check("set small 0 0 1\r\nv\r\nmg small v\r\n", "STORED\r\nVA 1\r\nv\r\n");
        let closed_before = daemon.stat("connections_timed_out");
        scope(|scope| {
            scope.spawn(|| tcp.check(set_request("good", &value), STORED));
            expect_value(&mut daemon.tcp("memcached"), "large", &value);
        });
        let closed = daemon.stat("connections_timed_out") - closed_before;
        assert!(closed < UPLOADS as u64 / 2, "{threads}: the set or the get waited until {closed} were closed");
        expect_value(&mut tcp, "good", &value);
    });
    let peak = daemon.process.status("VmHWM");
    assert!(peak < 64 * 1024, "the daemon took {peak} KiB");
    drop((stalled, tcp));
    daemon.expect_idle();
}

#[test]
fn uploads_that_stall_take_bounded_memory_and_a_good_client_is_served() {
    // Both at once, since they mostly wait.
    with_small_buffers(|| {
        scope(|scope| {
            for threads in THREADS {
                scope.spawn(move || serve_beside_stalled_uploads(threads));
            }
        });
    });
}

/// The exit status of examples/client.py, its output, and its message.
fn python(server: SocketAddr, verb: &str, input: &[u8]) -> (i32, Vec<u8>, String) {
    let mut command = Command::new("/usr/bin/python3");
    command.args(["examples/client.py", "127.0.0.1", &server.port().to_string(), verb, "k"]);
    let output = run(command.current_dir(PROJECT), input);
    (output.status.code().unwrap(), output.stdout, String::from_utf8(output.stderr).unwrap())
}

#[test]
fn the_python_example_follows_max_value() {
    for limit in [1024, 16 * MIB] {
        let (daemon, value) = (Daemon::start(&[&format!("--max-value={}K", limit / 1024)]), noise(1, limit));
        assert_eq!(python(daemon.address(), "set", &value), (0, Vec::new(), String::new()));
        let (code, _, message) = python(daemon.address(), "set", &noise(2, limit + 1));
        assert!(code == 2 && message.contains(&limit.to_string()), "{message}");
        assert!(python(daemon.address(), "get", b"") == (0, value, String::new()));
    }
}

#[test]
fn the_python_example_reads_a_key_that_is_overwritten_without_pause() {
    let daemon = Daemon::with_all_listeners(&["--max-value=4M"]);
    let relay = Relay::start(daemon.address(), 1, Faults { drop: 10, duplicate: 5, reorder: 20 });
    for (server, size) in [(daemon.address(), 5_000), (daemon.address(), 3 * MIB), (relay.address, 300_000)] {
        read_while_overwritten(&daemon, size, 3, || {
            let (code, value, message) = python(server, "get", b"");
            assert_eq!(code, 0, "{size} bytes: {message}");
            value
        });
    }
}
