//! The daemon built for 32-bit x86, whose overflow checks are on as in any test.

use crate::prepare;
use crate::support::*;
use std::process::Command;

const TARGET: &str = "i686-unknown-linux-gnu";

fn start(arguments: &[&str]) -> Daemon {
    prepare("i686");
    let binary = format!("{}/../aside/{TARGET}/debug/ducky", env!("CARGO_TARGET_TMPDIR"));
    Daemon::spawn(Command::new(binary).args(arguments))
}

#[test]
fn the_longest_length_is_refused_in_every_protocol() {
    let daemon = start(&ALL_LISTENERS);
    let mut request = binary_request(0x01, 0, [&[0; 8], b"k", b""]);
    request[8..12].fill(0xff);
    let mut tcp = daemon.tcp("memcached");
    tcp.send(request);
    assert!(tcp.packet().ends_with(b"Too large."));
    for length in [i32::MAX as u64 - 2, u32::MAX.into(), 1 << 32, u64::MAX] {
        for (service, request) in [("memcached", "set k 0 0"), ("memcached", "ms k"), ("weensydb", "set k")] {
            let mut tcp = daemon.tcp(service);
            tcp.send(format!("{request} {length}\r\n"));
            assert!(tcp.line().contains("ERROR"), "{request} {length}");
        }
        for request in ["PUT c 1 k 0 ? 0\nv", "PUT c 1 k 0 1 ?\nv", "PUT c 1 MANY ? 0\nv", "READ k ? ?"] {
            let reply = daemon.udp().ask(format!("#t {}\n", request.replace('?', &length.to_string())));
            assert!(reply.starts_with("#t 5"), "{request} {length}: {reply}");
        }
    }
    assert_eq!(daemon.stat("items"), 0);
}

#[test]
fn a_state_file_of_millions_of_items_is_loaded() {
    const ITEMS: u32 = 4_500_000;
    let scratch = Scratch::new();
    let flags = ["-m256", "--state", scratch.path().to_str().unwrap()];
    let daemon = start(&flags);
    let mut client = daemon.client();
    for first in (0..ITEMS).step_by(100_000) {
        client.set_many(&Vec::from_iter((first..first + 100_000).map(|key| (format!("{key:x}"), "")))).unwrap();
    }
    daemon.stop("TERM");
    assert_eq!(start(&flags).stat("items"), u64::from(ITEMS));
}
