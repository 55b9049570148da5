//! What memcached's clients rely on. The suite of outside programs compares the rest with memcached itself.

use crate::support::*;
use std::time::SystemTime;

const MIB: usize = 1 << 20;

#[test]
fn every_listener_shares_one_store() {
    let daemon = Daemon::with_all_listeners(&[]);
    daemon.udp().ask("SET k 41");
    daemon.tcp("memcached").check("incr k 1\r\ntouch k 1000\r\n", "42\r\nTOUCHED\r\n");
    daemon.tcp("weensydb").check("get k\r\n", "VALUE k 2 ducky\r\n42\r\nEND\r\n");
    assert!(matches!(daemon.client().ttl("k").unwrap(), Some(ducky::Lifetime::Remaining(_))));
    let mut binary = daemon.tcp("memcached");
    binary.send(binary_request(0x00, 0, [b"", b"k", b""]));
    assert!(binary.packet().ends_with(b"\0\0\0\x0042"));
}

#[test]
fn a_cas_notices_a_write_by_any_protocol() {
    let daemon = Daemon::with_all_listeners(&[]);
    let (udp, mut tcp) = (daemon.udp(), daemon.tcp("memcached"));
    udp.ask("SET k a");
    tcp.check("gets k\r\n", "VALUE k 0 1 1\r\na\r\nEND\r\n");
    udp.ask("SET k a");
    tcp.check("cas k 0 0 1 1\r\nb\r\ncas k 0 0 1 2\r\nb\r\n", "EXISTS\r\nSTORED\r\n");
}

#[test]
fn the_version_is_bare_and_noreply_is_silent() {
    let daemon = Daemon::with_all_listeners(&[]);
    daemon
        .tcp("memcached")
        .check("version\r\nset k 5 0 1 noreply\r\nv\r\nget k\r\n", "VERSION 1.6.45\r\nVALUE k 5 1\r\nv\r\nEND\r\n");
}

#[test]
fn an_expiry_past_thirty_days_is_a_date() {
    let daemon = Daemon::with_all_listeners(&[]);
    let mut tcp = daemon.tcp("memcached");
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() as i64;
    for (expiry, left) in
        [(2_592_000, Some(2_592_000)), (2_592_001, None), (-1, None), (now - 5, None), (now + 500, Some(500))]
    {
        tcp.check(format!("set k 0 {expiry} 1\r\nv\r\n"), "STORED\r\n");
        tcp.send("mg k t\r\n");
        let reported = tcp.line().trim().strip_prefix("HD t").map(|seconds| seconds.parse::<i64>().unwrap());
        assert_eq!(reported.map(|seconds| (seconds + 50) / 100 * 100), left, "{expiry}");
    }
}

#[test]
fn an_unsigned_minus_one_has_expired_and_other_distant_dates_have_not() {
    let daemon = Daemon::with_all_listeners(&[]);
    let mut tcp = daemon.tcp("memcached");
    for (expiry, after) in [(4_294_967_295_u32, "EN"), (4_292_375_296, "EN"), (4_292_375_295, "HD"), (1 << 31, "HD")] {
        for command in [
            format!("set k 0 {expiry} 1 noreply\r\nv"),
            format!("touch k {expiry} noreply"),
            format!("ms k 1 q T{expiry}\r\nv"),
            format!("md k q I T{expiry}"),
        ] {
            tcp.send(format!("set k 0 0 1 noreply\r\nv\r\n{command}\r\nmg k\r\n"));
            assert!(tcp.line().starts_with(after), "{command}");
        }
    }
}

#[test]
fn a_delayed_flush_waits() {
    let daemon = Daemon::with_all_listeners(&[]);
    let mut tcp = daemon.tcp("memcached");
    tcp.check("set k 0 0 1\r\nv\r\nflush_all 1\r\nmg k\r\n", "STORED\r\nOK\r\nHD\r\n");
    eventually("it is flushed", || daemon.stat("items") == 0);
    tcp.check("set k 0 0 1\r\nv\r\nmg k\r\n", "STORED\r\nHD\r\n");
}

#[test]
fn stats_are_two_words_each_and_true() {
    let daemon = Daemon::with_all_listeners(&["--max-connections=77"]);
    let mut tcp = daemon.tcp("memcached");
    tcp.check(
        "set k 0 0 1\r\nv\r\nadd k 0 0 1\r\nv\r\nget a k\r\ndelete a\r\n",
        "STORED\r\nNOT_STORED\r\nVALUE k 0 1\r\nv\r\nEND\r\nNOT_FOUND\r\n",
    );
    let mut report = |group: &str| {
        tcp.send(format!("stats {group}\r\n"));
        let report = tcp.until("END\r\n");
        assert!(report.lines().all(|line| line == "END" || line.split(' ').count() == 3), "{report}");
        report
    };
    let all = ["", "settings", "slabs", "items"].map(&mut report).concat();
    let pid = format!("pid {}", daemon.process.0.id());
    for stat in [
        "cmd_get 2",
        "cmd_set 2",
        "get_hits 1",
        "delete_misses 1",
        "curr_items 1",
        "curr_connections 1",
        "maxconns 77",
        &pid,
    ] {
        assert!(all.contains(&format!("STAT {stat}\r\n")), "{stat}");
    }
    tcp.check("stats reset\r\n", "RESET\r\n");
    assert_eq!((daemon.stat("hits"), daemon.stat("items")), (0, 1));
}

#[test]
fn the_bytes_of_a_refused_value_are_never_run() {
    let daemon = Daemon::with_all_listeners(&[]);
    let mut tcp = daemon.tcp("memcached");
    let (huge, long_key) = ("flush_all\r\n".repeat(MIB / 10), "k".repeat(251));
    tcp.check("set safe 0 0 1\r\nv\r\n", "STORED\r\n");
    for (request, error) in [
        (format!("set k 0 0 {}\r\n{huge}", huge.len()), "SERVER_ERROR object too large for cache"),
        (format!("ms k {}\r\n{huge}", huge.len()), "SERVER_ERROR object too large for cache"),
        (format!("set {long_key} 0 0 9\r\nflush_all"), "CLIENT_ERROR bad command line format"),
        (format!("ms {long_key} 9\r\nflush_all"), "CLIENT_ERROR bad command line format"),
        ("set k flags 0 9\r\nflush_all".into(), "CLIENT_ERROR bad command line format"),
        ("set k 0 0 9 too many\r\nflush_all".into(), "ERROR"),
        ("ms k 9 !\r\nflush_all".into(), "CLIENT_ERROR invalid flag"),
        ("set k 0 0 1\r\nabcflush_all".into(), "CLIENT_ERROR bad data chunk"),
    ] {
        tcp.check(format!("{request}\r\nmg safe\r\n"), &format!("{error}\r\nHD\r\n"));
    }
    let mut binary = daemon.tcp("memcached");
    binary.send(binary_request(0x01, 0, [&[0; 8], b"k", &binary_request(0x08, 0, [b""; 3]).repeat(MIB / 20)]));
    assert!(binary.packet().ends_with(b"Too large."));
    tcp.send(format!("set {} 0 0 9\r\nflush_all\r\n", "k".repeat(9000)));
    assert_eq!(tcp.rest(), b"CLIENT_ERROR line too long\r\n");
    assert_eq!(daemon.stat("items"), 1);
}

#[test]
fn a_value_may_be_one_mebibyte_and_no_more() {
    let daemon = Daemon::with_all_listeners(&[]);
    let (mut tcp, value) = (daemon.tcp("memcached"), letters(1, MIB));
    tcp.check(format!("set k 0 0 {MIB}\r\n{value}\r\nappend k 0 0 1\r\nx\r\n"), "STORED\r\nNOT_STORED\r\n");
    tcp.check("get k\r\n", &format!("VALUE k 0 {MIB}\r\n{value}\r\nEND\r\n"));
    tcp.check(format!("set k 0 0 {} noreply\r\n{value}x\r\nget k\r\n", MIB + 1), "END\r\n");
}

fn frame(sequence: u8, total: u8, payload: impl AsRef<[u8]>) -> Vec<u8> {
    [&[0xab, 0xcd, 0, sequence, 0, total, 0, 0], payload.as_ref()].concat()
}

#[test]
fn over_udp_a_long_reply_comes_in_numbered_frames() {
    let daemon = Daemon::with_all_listeners(&[]);
    let (udp, value) = (Udp::connect(daemon.addresses("memcached-udp")[0]), letters(1, 60_000));
    udp.send(frame(0, 1, format!("set k 0 0 60000\r\n{value}\r\n")));
    assert_eq!(udp.receive(), frame(0, 1, "STORED\r\n"));
    udp.send(frame(0, 1, "get k\r\n"));
    for (sequence, payload) in format!("VALUE k 0 60000\r\n{value}\r\nEND\r\n").as_bytes().chunks(1392).enumerate() {
        assert_eq!(udp.receive(), frame(sequence as u8, 44, payload));
    }
    udp.send(frame(0, 1, binary_request(0x0b, 0, [b""; 3])));
    assert!(udp.receive().ends_with(b"1.6.45"));
}

#[test]
fn over_udp_bad_frames_are_refused_and_error_replies_ignored() {
    let daemon = Daemon::with_all_listeners(&[]);
    let udp = Udp::connect(daemon.addresses("memcached-udp")[0]);
    for total in [0, 2] {
        udp.send(frame(0, total, "flush_all\r\n"));
        assert_eq!(udp.receive(), frame(0, 1, "SERVER_ERROR multi-packet request not supported\r\n"));
    }
    for datagram in
        [b"short".into(), frame(1, 2, "mn\r\n"), frame(0, 1, "ERROR\r\n"), b"503 ERR_COMMAND_NOT_RECOGNIZED\n".into()]
    {
        udp.send(datagram);
    }
    udp.send(frame(0, 1, "set k 0 0 10\r\ncut"));
    assert_eq!(udp.receive(), frame(0, 1, "CLIENT_ERROR incomplete request\r\n"));
}

#[test]
fn a_value_too_large_removes_the_old_one_where_memcached_does() {
    let daemon = Daemon::with_all_listeners(&[]);
    let (mut tcp, mut binary) = (daemon.tcp("memcached"), daemon.tcp("memcached"));
    let (udp, huge) = (Udp::connect(daemon.addresses("memcached-udp")[0]), "x".repeat(MIB + 1));
    let (store_old, refusal) = ("ms k 1 E7\r\nv\r\n", "SERVER_ERROR object too large for cache\r\n");
    let mut lines = vec![("set k 0 0 #".to_owned(), "EN"), ("cas k 0 0 # 7".to_owned(), "HD")];
    lines.extend(["add", "replace", "append", "prepend"].map(|verb| (format!("{verb} k 0 0 #"), "HD")));
    for mode in ["", "MS", "ME", "MR", "MA", "MP", "MA N0"] {
        lines.extend(["", "C7", "C8", "C6 I q"].map(|cas| (format!("ms k # {mode} {cas}"), "EN")));
    }
    for (line, after) in lines {
        let line = line.replace('#', &huge.len().to_string());
        tcp.check(format!("{store_old}{line}\r\n{huge}\r\nmg k\r\n"), &format!("HD\r\n{refusal}{after}\r\n"));
        udp.send(frame(0, 1, format!("{store_old}{line}\r\nxx")));
        assert_eq!(udp.receive(), frame(0, 1, format!("HD\r\n{refusal}")));
        tcp.check("mg k\r\n", &format!("{after}\r\n"));
    }
    for opcode in [0x01, 0x11, 0x02, 0x12, 0x03, 0x13, 0x0e, 0x19, 0x0f, 0x1a] {
        for cas in [0, 7, 8] {
            let extras: &[u8] = if matches!(opcode & 0xf, 1..=3) { &[0; 8] } else { b"" };
            tcp.check(store_old, "HD\r\n");
            binary.send(binary_request(opcode, cas, [extras, b"k", huge.as_bytes()]));
            assert!(binary.packet().ends_with(b"Too large."));
            tcp.check("mg k\r\n", if matches!(opcode, 0x01 | 0x11) { "EN\r\n" } else { "HD\r\n" });
        }
    }
    // Only the joined value is too large.
    tcp.check(format!("ms k {MIB}\r\n{}\r\n", &huge[1..]), "HD\r\n");
    tcp.check("ms k 1 MA\r\nx\r\nms k 1 MP\r\nx\r\nmg k s\r\n", &format!("NS\r\nNS\r\nHD s{MIB}\r\n"));
}

#[test]
fn a_stale_item_stays_stale_until_a_value_is_stored() {
    let daemon = Daemon::with_all_listeners(&[]);
    let (mut tcp, mut binary) = (daemon.tcp("memcached"), daemon.tcp("memcached"));
    let udp = Udp::connect(daemon.addresses("memcached-udp")[0]);
    let mut check = |change: &mut dyn FnMut(), stays_stale: bool| {
        tcp.check("ms k 2\r\n50\r\nmd k I\r\n", "HD\r\nHD\r\n");
        change();
        tcp.check("mg k\r\n", if stays_stale { "HD X W\r\n" } else { "HD\r\n" });
        change();
        tcp.check("mg k\r\n", if stays_stale { "HD Z X\r\n" } else { "HD\r\n" });
    };
    let keeping = ["incr k 1", "incr k 900", "decr k 49", "ma k", "ma k MD N0 T99 E5", "touch k 99", "gat 99 k"];
    let storing = ["append k 0 0 1\r\n1", "prepend k 0 0 1\r\n1", "ms k 1 MA\r\n1", "replace k 0 0 1\r\n1", "md k x"];
    for line in keeping.into_iter().chain(storing) {
        let mut change = || {
            udp.send(frame(0, 1, format!("{line}\r\n")));
            udp.receive();
        };
        check(&mut change, keeping.contains(&line));
    }
    let by_one = [&1_u64.to_be_bytes()[..], &[0; 12]].concat();
    for (opcode, extras) in [(0x05, &by_one[..]), (0x06, &by_one), (0x1c, &[0; 4]), (0x1d, &[0; 4])] {
        let mut change = || {
            binary.send(binary_request(opcode, 0, [extras, b"k", b""]));
            binary.packet();
        };
        check(&mut change, true);
    }
    tcp.check("ms k 1 T99\r\n1\r\nmg k R999\r\nma k\r\nmg k h R999\r\n", "HD\r\nHD W\r\nHD\r\nHD h1 Z\r\n");
}

#[test]
fn over_udp_bytes_are_counted() {
    let daemon = Daemon::with_all_listeners(&[]);
    let udp = Udp::connect(daemon.addresses("memcached-udp")[0]);
    udp.send(frame(0, 1, "get k\r\n"));
    udp.receive();
    udp.send(frame(0, 1, "stats\r\n"));
    let stats = String::from_utf8_lossy(&udp.receive()).into_owned();
    assert!(stats.contains("STAT bytes_read 15\r\nSTAT bytes_written 13\r\n"), "{stats}");
}
