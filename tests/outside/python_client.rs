//! The calls of examples/client.py. The checks themselves are in scripts/client_work.py.

use crate::PROJECT;
use crate::support::*;
use std::collections::BTreeSet;
use std::net::{SocketAddr, UdpSocket};
use std::process::Command;
use std::time::Duration;

const EVERY_CALL: [&str; 5] = ["keys", "large", "many", "counters", "leases"];
const BAD_LINK: Faults = Faults { drop: 10, duplicate: 10, reorder: 20 };

fn check(server: SocketAddr, span: usize, auth: &str, checks: &[&str]) {
    let mut command = Command::new("/usr/bin/python3");
    command.args(["-B", "tests/outside/scripts/client_work.py", &server.port().to_string(), &span.to_string(), auth]);
    assert_eq!(succeed(command.args(checks).env("PYTHONPATH", "examples").current_dir(PROJECT), b""), "ok\n");
}

/// What a proxy does with a datagram from the client.
enum Action {
    Forward,
    Drop,
    Answer(String),
}

/// Runs `client` against a proxy of `daemon`, which asks `decide` about each request datagram.
fn through_a_proxy(daemon: &Daemon, client: impl FnOnce(SocketAddr) + Send, mut decide: impl FnMut(&[u8]) -> Action) {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(Duration::from_millis(10))).unwrap();
    let (proxy, server) = (socket.local_addr().unwrap(), daemon.address());
    std::thread::scope(|scope| {
        let client = scope.spawn(move || client(proxy));
        let (mut buffer, mut client_address) = (vec![0; 65_536], server);
        while !client.is_finished() {
            let Ok((length, from)) = socket.recv_from(&mut buffer) else { continue };
            let datagram = &buffer[..length];
            if from == server {
                socket.send_to(datagram, client_address).unwrap();
                continue;
            }
            client_address = from;
            match decide(datagram) {
                Action::Forward => socket.send_to(datagram, server).unwrap(),
                Action::Answer(reply) => socket.send_to(reply.as_bytes(), from).unwrap(),
                Action::Drop => continue,
            };
        }
    });
}

/// The words of a datagram's first line.
fn words(datagram: &[u8]) -> Vec<String> {
    String::from_utf8_lossy(datagram).lines().next().unwrap().split(' ').map(String::from).collect()
}

#[test]
fn it_sends_exactly_the_verbs_that_the_protocol_marks() {
    let marked_rows = include_str!("../../PROTOCOL.md").lines().filter_map(|line| line.strip_prefix("| ★ | [`"));
    let marked: BTreeSet<_> = marked_rows.map(|row| row.split('`').next().unwrap().to_string()).collect();
    let mut sent = BTreeSet::new();
    let note_verb = |datagram: &[u8]| {
        sent.insert(words(datagram).remove(1));
        Action::Forward
    };
    through_a_proxy(&Daemon::start(&[]), |proxy| check(proxy, 1, "", &EVERY_CALL), note_verb);
    assert_eq!(sent, marked);
}

#[test]
fn every_call_takes_effect_once_on_a_bad_link_and_spans_set_the_size_of_datagrams() {
    for span in [1, 7, 32] {
        let daemon = Daemon::start(&[]);
        let relay = Relay::start(daemon.address(), span as u64, BAD_LINK);
        check(relay.address, span, "", &EVERY_CALL);
        let longest = relay.stop();
        assert!((1024 * span..=1232 + 1024 * (span - 1)).contains(&longest), "span {span}: {longest}");
    }
}

#[test]
fn every_call_fits_a_narrow_datagram_with_the_longest_password() {
    let (scratch, auth) = (Scratch::new(), format!("max:{}", letters(1, 251)));
    let daemon = Daemon::spawn(Command::new(BINARY).arg("--auth-file").arg(scratch.write("users", &auth)));
    let relay = Relay::start(daemon.address(), 1, Faults { drop: 2, ..BAD_LINK });
    check(relay.address, 1, &auth, &EVERY_CALL);
    assert!(relay.stop() <= 1232);
}

#[test]
fn a_path_that_drops_long_datagrams_still_carries_values() {
    let drop_if_long = |datagram: &[u8]| if datagram.len() > 1232 { Action::Drop } else { Action::Forward };
    through_a_proxy(&Daemon::start(&[]), |proxy| check(proxy, 32, "", &["large"]), drop_if_long);
}

#[test]
fn an_upload_goes_on_after_it_was_told_to_wait_was_discarded_or_was_forgotten() {
    // A 204 for a part that the daemon lacks is what a client sees of a restart.
    for (reply, needs_a_new_number) in [("510 ERR_BUSY", 0), ("501 ERR_CANNOT_RECV", 1), ("204 RECEIVED 3 1", 0)] {
        let (mut reply, mut numbers) = (Some(reply), BTreeSet::new());
        let answer_one_part = |datagram: &[u8]| {
            let words = words(datagram);
            if words[1] != "PUT" {
                return Action::Forward;
            }
            numbers.insert(words[3].clone());
            match reply.take_if(|_| words[7] == "3") {
                Some(reply) => Action::Answer(format!("{} {reply}\n", words[0])),
                None => Action::Forward,
            }
        };
        through_a_proxy(&Daemon::start(&[]), |proxy| check(proxy, 1, "", &["large"]), answer_one_part);
        assert_eq!((reply, numbers.len()), (None, 3 + needs_a_new_number));
    }
}

#[test]
fn many_keys_share_datagrams() {
    let daemon = Daemon::start(&[]);
    check(daemon.address(), 1, "", &["many"]);
    // It sets, deletes and twice reads over 300 keys. The bytes of their values alone take 160 datagrams.
    let datagrams = daemon.stat("datagrams_in");
    assert!(datagrams < 450, "{datagrams}");
}

#[test]
fn one_of_a_crowd_computes_and_a_stale_value_counts_as_missing() {
    let daemon = Daemon::with_all_listeners(&[]);
    daemon.tcp("memcached").check("set stale 0 0 3\r\nold\r\nmd stale I\r\n", "STORED\r\nHD\r\n");
    check(daemon.address(), 1, "", &["crowd", "stale"]);
}

#[test]
fn every_write_passes_its_lifetime_on() {
    let daemon = Daemon::start(&[]);
    check(daemon.address(), 1, "", &["lifetimes"]);
    for key in ["set", "batch", "not%20plain", "counter", "computed"] {
        let reply = daemon.udp().ask(format!("#t TIMELEFT {key}\n"));
        let seconds: u32 = reply.strip_prefix("#t 200 OK ").unwrap().trim().parse().unwrap();
        assert!((500..=600).contains(&seconds), "{key}: {seconds}");
    }
}

#[test]
fn with_release_0_2_it_falls_back_or_says_not_supported() {
    let refuse_what_is_newer = |datagram: &[u8]| {
        let words = words(datagram);
        match (&words[1][..], words.len()) {
            ("READ" | "ERASE", 5) | ("PUT", 7 | 8) => Action::Forward,
            _ => Action::Answer(format!("{} 503 ERR_COMMAND_NOT_RECOGNIZED\n", words[0])),
        }
    };
    through_a_proxy(&Daemon::start(&[]), |proxy| check(proxy, 8, "", &["older"]), refuse_what_is_newer);
}
