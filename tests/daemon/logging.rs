//! The log: what it explains, what it keeps secret, and that it never holds the daemon up.

use crate::support::*;
use std::io::{BufRead, BufReader};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::Command;

#[test]
fn a_log_that_nobody_reads_loses_lines_and_stops_nothing() {
    let pipe = std::io::pipe().map(|(reader, writer)| (OwnedFd::from(reader), OwnedFd::from(writer)));
    let socket = UnixStream::pair().map(|(reader, writer)| (reader.into(), writer.into()));
    for (reader, writer) in [pipe.unwrap(), socket.unwrap()] {
        let address = std::net::SocketAddr::from(([127, 0, 0, 1], free_port()));
        let mut process = Process::spawn(Command::new(BINARY).args(["-v", "-l", &address.to_string()]).stderr(writer));
        let mut log = BufReader::new(std::fs::File::from(reader)).lines().map(Result::unwrap);
        assert!(log.any(|line| line.contains("is ready")));
        let udp = Udp::connect(address);
        (0..5_000).for_each(|_| assert!(udp.ask("nonsense").starts_with("503")));
        let stats = ducky::Client::connect(address).unwrap().stats().unwrap();
        let dropped: usize = stats.get("log_lines_dropped").unwrap().parse().unwrap();
        process.signal("TERM");
        assert_eq!(process.0.wait().unwrap().code(), Some(0));
        assert!(dropped > 0 && dropped + log.filter(|line| line.contains("503 ERR")).count() == 5_000);
    }
}

#[test]
fn a_puzzling_refusal_is_explained_once_with_its_sender() {
    let utf16: Vec<u8> = "\u{feff}SET k secret\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    for (request, reply, cause) in [
        (utf16, "503", "UTF-16"),
        ("SET a secret\rSET b secret\r".into(), "503", "CR alone"),
        ("SET\u{a0}k secret\n".into(), "503", "no-break space"),
        ("DEL k\n".into(), "503", "needs a tag"),
        (format!("SET k {}", "secret".repeat(400)).into(), "501", "final newline"),
        ("GET lines\n".into(), "502", "ducky get"),
    ] {
        let daemon = Daemon::start(&[]);
        daemon.client().set("lines", "secret\n").unwrap();
        let senders = [daemon.udp(), daemon.udp()];
        senders.iter().for_each(|udp| assert!(udp.ask(&request).starts_with(reply), "{cause}"));
        assert_eq!(daemon.stat("items"), 1);
        let (log, sender) = (daemon.stop("TERM"), senders[0].0.local_addr().unwrap().to_string());
        assert!(log.len() == 2 && log[0].contains(cause) && log[0].contains(&sender), "{log:?}");
        assert!(!log[0].contains("secret"));
    }
}

#[test]
fn every_protocol_logs_refusals_and_then_commands_with_their_sender() {
    for level in ["-v", "-vv"] {
        let daemon = Daemon::with_all_listeners(&[level]);
        let [mut text, mut binary, mut weensy] = ["memcached", "memcached", "weensydb"].map(|name| daemon.tcp(name));
        let (udp, framed) = (daemon.udp(), Udp::connect(daemon.addresses("memcached-udp")[0]));
        text.check("set key1 0 0 6\r\nsecret\r\nsecret\r\n", "STORED\r\nERROR\r\n");
        binary
            .send([binary_request(0, 0, [b"", b"key2", b""]), binary_request(0x7f, 0, [b"", b"", b"secret"])].concat());
        assert_eq!([binary.packet()[7], binary.packet()[7]], [1, 0x81]);
        weensy.check("get key3\r\nsecret\r\n", "END\r\nERROR\r\n");
        udp.ask("GET key4\nsecret\n");
        framed.ask("\0\0\0\0\0\x01\0\0mg key5\r\nsecret\r\n");
        let streams = [text, binary, weensy];
        let senders =
            streams.iter().map(|tcp| tcp.stream().local_addr()).chain([udp.0.local_addr(), framed.0.local_addr()]);
        let log = daemon.stop("TERM");
        for (sender, number) in senders.zip(1..) {
            let sender = sender.unwrap().to_string();
            let says = |text: &str| log.iter().any(|line| line.contains(&sender) && line.contains(text));
            assert!(says("refused") && says("connected") == (number <= 3), "{number}: {log:#?}");
            assert_eq!(says(&format!("key{number}")), level == "-vv", "{number}: {log:#?}");
        }
        assert!(!log.concat().contains("secret"));
    }
}

#[test]
fn errors_do_not_reach_the_default_log() {
    let daemon = Daemon::start(&[]);
    let udp = daemon.udp();
    (0..1_000).for_each(|_| assert!(udp.ask("nonsense").starts_with("503")));
    assert_eq!(daemon.stop("TERM").len(), 1);
}

#[test]
fn the_fullest_log_escapes_keys_and_holds_no_value() {
    let daemon = Daemon::with_all_listeners(&["-vv"]);
    daemon.udp().ask("SET \x1b[2Jkey secret\nGET \x1b[2Jkey\nsecret\n");
    daemon.tcp("memcached").check("set k 0 0 6\r\nsecret\r\nsecret\r\n", "STORED\r\nERROR\r\n");
    let log = daemon.stop("TERM").concat();
    assert!(log.contains("\\x1b[2Jkey") && !log.contains('\x1b') && !log.contains("secret"), "{log}");
}
