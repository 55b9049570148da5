//! The Ducky protocol over real sockets, by both the tuned and the portable system calls.

use crate::support::*;

const MIB: usize = 1 << 20;
const CREATED: &str = "201 STATUS_CREATED\n";

fn both_ways(arguments: &[&str], test: impl Fn(Daemon)) {
    test(Daemon::start(arguments));
    test(Daemon::start(&[arguments, &["--portable-io"]].concat()));
}

#[test]
fn every_outcome_in_every_dialect() {
    let long = "x".repeat(MIB + 1);
    let table = [
        ("SET k v\n".to_owned(), ["201 STATUS_CREATED", "201 CREATED", "201 CREATED"]),
        ("GET k\n".into(), ["200 OK v", "200 OK v", "200 v"]),
        (" ".repeat(MIB + 9000) + "\n", ["500 ERR_GENERIC_ERROR", "500 ERR_GENERIC_ERROR", "500 ERR_UNKNOWN"]),
        ("GET lines\n".into(), ["502 ERR_CANNOT_SEND", "500 ERR_GENERIC_ERROR", "502 ERR_CANNOT_SEND"]),
        (
            "PUT k v\n".into(),
            ["503 ERR_COMMAND_NOT_RECOGNIZED", "502 ERR_COMMAND_NOT_RECOGNIZED", "503 ERR_COMMAND_NOT_RECOGNIZED"],
        ),
        (format!("SET k {long}\n"), ["504 ERR_MAX_DATA_SIZE", "503 ERR_MAX_DATA_SIZE", "504 ERR_MAX_DATA_SIZE"]),
        (format!("GET {}\n", &long[..101]), ["505 ERR_KEY_LENGTH", "504 ERR_KEY_LENGTH", "505 ERR_KEY_LENGTH"]),
        ("GET\n".into(), ["506 ERR_NO_KEY", "505 ERR_NO_KEY", "506 ERR_NO_KEY"]),
        ("SET k\n".into(), ["507 ERR_NO_DATA", "506 ERR_NO_DATA", "507 ERR_NO_DATA"]),
        ("GET other\n".into(), ["508 ERR_NO_DATA", "506 ERR_NO_DATA", "508 ERR_NOT_FOUND"]),
        (format!("SET k {}", &long[..2000]), ["501 ERR_CANNOT_RECV"; 3]),
    ];
    for (column, (dialect, end)) in [("standard", "\n"), ("draft", "\r\n"), ("original", "\n")].into_iter().enumerate()
    {
        let daemon = Daemon::start(&["--dialect", dialect]);
        daemon.client().set("lines", "one\ntwo").unwrap();
        let udp = daemon.udp();
        for (request, replies) in &table {
            udp.pipe(request);
            assert_eq!(udp.read(), format!("{}{end}", replies[column]));
        }
        assert_eq!(daemon.client().get("k").unwrap(), Some(b"v".into()));
    }
}

#[test]
fn the_largest_datagram_is_read_whole_and_an_empty_one_is_ignored() {
    both_ways(&[], |daemon| {
        let (udp, value) = (daemon.udp(), letters(1, 65_500));
        assert_eq!(udp.ask(format!("SET k {value}\n")), CREATED);
        assert!(daemon.client().get("k").unwrap() == Some(value.into()));
        ["", "X", "503 ERR_COMMAND_NOT_RECOGNIZED\n", "#a 200 OK x\n"].iter().for_each(|datagram| udp.send(datagram));
        udp.expect_silence();
        assert_eq!(daemon.stat("datagrams_ignored"), 4);
    });
}

#[test]
fn a_long_reply_comes_in_pieces_ahead_of_later_replies_and_stalls_nobody() {
    both_ways(&[], |daemon| {
        let (udp, value) = (daemon.udp(), letters(1, 80_000));
        udp.pipe(&format!("SET k {value}\n"));
        assert_eq!(udp.read(), CREATED);
        let other = daemon.udp();
        daemon.process.signal("STOP");
        udp.send("GET k\n");
        udp.send("GET other\n");
        other.send("#t STATS\n");
        daemon.process.signal("CONT");
        assert!(other.read().starts_with("#t 200 OK"));
        assert_eq!(udp.receive().len(), 8192);
        assert!(udp.read() == format!("{}\n", &value[8192 - 7..]));
        assert_eq!(udp.read(), "508 ERR_NO_DATA\n");
    });
}

#[test]
fn queued_replies_are_capped() {
    let daemon = Daemon::start(&[]);
    daemon.client().set("k", letters(1, MIB)).unwrap();
    let clients: Vec<_> = (0..30).map(|_| daemon.udp()).collect();
    daemon.process.signal("STOP");
    clients.iter().for_each(|udp| udp.send("GET k\n"));
    daemon.process.signal("CONT");
    let served = clients.iter().map(Udp::receive).filter(|first| first != b"502 ERR_CANNOT_SEND\n").count();
    // Seven fit at once, and a little of each leaves whenever the batch is interrupted.
    assert!((7..=9).contains(&served), "{served}");
}

#[test]
fn a_burst_that_overflows_the_socket_is_counted_and_stores_no_cut_value() {
    both_ways(&[], |daemon| {
        let (udp, flood) = (daemon.udp(), daemon.udp());
        let datagrams = daemon.stat("receive_buffer") / 60_000 + 10;
        assert_eq!(udp.ask("SET k old\nSET k "), CREATED);
        daemon.process.signal("STOP");
        (0..datagrams).for_each(|_| flood.send(format!("200 {}", "x".repeat(60_000))));
        (0..200).for_each(|_| flood.send(""));
        udp.send("lost".repeat(2000));
        daemon.process.signal("CONT");
        let is_tuned = !daemon.process.read_proc("cmdline").contains("portable");
        assert_eq!(daemon.stat("datagrams_dropped") >= 10, is_tuned);
        assert_eq!(udp.ask("end\n"), "501 ERR_CANNOT_RECV\n");
        assert_eq!(daemon.udp().ask("GET k"), "200 OK old\n");
    });
}

#[test]
fn many_clients_in_one_batch_each_get_their_own_reply() {
    both_ways(&[], |daemon| {
        let clients: Vec<_> = (0..100).map(|_| daemon.udp()).collect();
        daemon.process.signal("STOP");
        clients.iter().enumerate().for_each(|(number, udp)| udp.send(format!("SET k {number}\nGET k\n")));
        daemon.process.signal("CONT");
        clients
            .iter()
            .enumerate()
            .for_each(|(number, udp)| assert_eq!(udp.read(), format!("{CREATED}200 OK {number}\n")));
    });
}

#[test]
fn a_full_cache_evicts_and_expired_items_go_unasked() {
    let daemon = Daemon::start(&["-m", "4"]);
    let (mut client, udp) = (daemon.client(), daemon.udp());
    for number in 0..20 {
        client.set(number.to_string(), noise(number, MIB)).unwrap();
        assert!(client.get(number.to_string()).unwrap() == Some(noise(number, MIB)));
    }
    assert!(daemon.stat("evictions") >= 16 && daemon.stat("memory") <= 4 << 20);
    let items = daemon.stat("items");
    udp.ask("#t SETEX brief 1 v");
    eventually("it has expired", || daemon.stat("expirations") == 1);
    assert_eq!(daemon.stat("items"), items);
}
