//! Clients that wait, give up, or are slow, and what that does to the others.

use crate::server::TOO_LONG;
use crate::support::*;
use std::io::Write;
use std::net::Shutdown;
use std::thread::sleep;
use std::time::Duration;

#[test]
fn a_value_whose_client_gave_up_waiting_does_not_replace_a_newer_one() {
    let daemon = Daemon::with_all_listeners(&["--max-connections=1"]);
    let mut first = daemon.tcp("memcached");
    first.check("mn\r\n", "MN\r\n");
    for request in [
        "set price 0 0 3\r\nold\r\n".into(),
        binary_request(0x01, 0, [&[0; 8], b"price", b"old"]),
        format!("set price 0 0 300000\r\n{}\r\n", letters(1, 300_000)).into(),
        "set price 0 0 3 noreply\r\nold\r\n".repeat(10_000).into(),
    ] {
        daemon.tcp("memcached").send(request);
    }
    let (mut patient, mut weensy) = (daemon.tcp("memcached"), daemon.tcp("weensydb"));
    patient.send("set patient 0 0 1\r\nv\r\nquit\r\n");
    weensy.send("set weensy 1\r\nv\r\n");
    weensy.stream().shutdown(Shutdown::Write).unwrap();
    sleep(TOO_LONG);
    first.check("set price 0 0 3\r\nnew\r\n", "STORED\r\n");
    drop(first);
    assert_eq!((patient.line(), weensy.line()), ("STORED\r\n".into(), "STORED ducky\r\n".into()));
    assert_eq!(daemon.udp().ask("GET price"), "508 ERR_NO_DATA\n");
    assert_eq!((daemon.stat("connections_abandoned"), daemon.stat("connections_waited")), (4, 6));
}

#[test]
fn nor_does_one_that_waited_for_a_stalled_daemon_undo_a_delete_but_a_prompt_one_is_stored() {
    let daemon = Daemon::with_all_listeners(&[]);
    let [mut gives_up, mut prompt, idle] = [(); 3].map(|()| daemon.tcp("memcached"));
    [&mut gives_up, &mut prompt].into_iter().for_each(|tcp| tcp.check("mn\r\n", "MN\r\n"));
    daemon.process.signal("STOP");
    gives_up.send("set old 0 0 1\r\nv\r\n");
    drop(gives_up);
    sleep(TOO_LONG);
    let udp = daemon.udp();
    udp.send("#t DEL old\n");
    daemon.process.signal("CONT");
    prompt.send("set new 0 0 1 noreply\r\nv\r\n");
    drop(prompt);
    drop(idle);
    eventually("all are closed", || daemon.stat("connections") == 0);
    // The delete finds the key only if the set ran first.
    assert_eq!(daemon.stat("connections_abandoned"), u64::from(udp.read() == "#t 508 ERR_NO_DATA\n"));
    assert_eq!(daemon.udp().ask("GET old\nGET new\n"), "508 ERR_NO_DATA\n200 OK v\n");
}

#[test]
fn at_the_limit_listeners_take_turns() {
    let daemon = Daemon::with_all_listeners(&["--max-connections=1"]);
    let mut first = daemon.tcp("memcached");
    first.check("mn\r\n", "MN\r\n");
    let waiting = ["memcached", "memcached", "memcached", "weensydb"].map(|service| daemon.tcp(service));
    first.send("stats\r\n");
    let stats = first.until("END\r\n");
    assert!(stats.contains("STAT accepting_conns 0\r") && stats.contains("STAT listen_disabled_num 1\r"), "{stats}");
    daemon.logs("--max-connections");
    drop(first);
    let [.., mut weensy] = waiting;
    weensy.check("get k\r\n", "END\r\n");
}

#[test]
fn a_queue_of_costly_datagrams_does_not_hold_up_the_other_sockets() {
    for io in [&[][..], &["--portable-io"]] {
        let daemon = Daemon::with_all_listeners(io);
        let (mut tcp, udp) = (daemon.tcp("memcached"), Udp::connect(daemon.addresses("memcached-udp")[0]));
        tcp.check(format!("set k 0 0 1000000\r\n{}\r\n", letters(1, 1_000_000)), "STORED\r\n");
        daemon.process.signal("STOP");
        (0..250).for_each(|_| udp.send(format!("\0\0\0\0\0\x01\0\0{}", "prepend k 0 0 1 noreply\r\nx\r\n".repeat(2))));
        tcp.send("mg k s\r\n");
        daemon.process.signal("CONT");
        let mut run_so_far = || tcp.line().trim()["HD s".len()..].parse::<usize>().unwrap() - 1_000_000;
        assert!(run_so_far() < 400);
        assert!(udp.ask("\0\0\0\0\0\x01\0\0mg k s\r\n").ends_with("HD s1000500\r\n"));
    }
}

#[test]
fn a_connection_is_probed_for_a_vanished_peer() {
    let daemon = Daemon::with_all_listeners(&[]);
    let mut tcp = daemon.tcp("weensydb");
    tcp.check("get k\r\n", "END\r\n");
    let [server, client] = [tcp.stream().peer_addr(), tcp.stream().local_addr()].map(|end| end.unwrap().port());
    let ends = format!("0100007F:{server:04X} 0100007F:{client:04X}");
    eventually("the keepalive timer is set to at most a minute", || {
        let table = daemon.process.read_proc("net/tcp");
        let timer = table.split_once(&ends).and_then(|(_, rest)| rest.split_whitespace().nth(2)?.strip_prefix("02:"));
        timer.is_some_and(|hundredths| u64::from_str_radix(hundredths, 16).unwrap() <= 6_000)
    });
}

#[test]
fn steady_uploads_that_outlast_a_second_are_all_stored() {
    let (daemon, value) = (Daemon::with_all_listeners(&["-m256"]), letters(1, 900_000));
    std::thread::scope(|scope| {
        for number in 0..60 {
            let (mut tcp, value) = (daemon.tcp("memcached"), &value);
            scope.spawn(move || {
                tcp.send(format!("set k{number} 0 0 900000\r\n"));
                for piece in value.as_bytes().chunks(30_000) {
                    tcp.send(piece);
                    sleep(Duration::from_millis(50));
                }
                tcp.check("\r\n", "STORED\r\n");
            });
        }
    });
    assert_eq!(daemon.stat("items"), 60);
}

#[test]
fn uploads_that_trickle_give_way() {
    let daemon = Daemon::with_all_listeners(&[]);
    let tricklers: Vec<_> = (0..40).map(|_| daemon.tcp("memcached")).collect();
    tricklers.iter().for_each(|tcp| tcp.send(format!("set k 0 0 1000000\r\n{}", letters(1, 40_000))));
    eventually("one is closed", || {
        tricklers.iter().for_each(|tcp| drop(tcp.stream().write(b"x")));
        daemon.stat("connections_timed_out") > 0
    });
}

#[test]
fn reading_slowly_is_not_idle() {
    let daemon = Daemon::with_all_listeners(&["--idle-timeout=1"]);
    daemon.client().set("k", letters(1, 1_000_000)).unwrap();
    let mut tcp = daemon.tcp("memcached");
    tcp.check("mg k v\r\n", "VA 1000000\r\n");
    for _ in 0..50 {
        tcp.bytes(20_000);
        sleep(Duration::from_millis(40));
    }
    tcp.check("mn\r\n", "\r\nMN\r\n");
}

#[test]
fn a_crowd_that_streams_commands_does_not_go_before_a_client_that_waits_for_its_reply() {
    const WRITERS: usize = 100;
    const COMMANDS: usize = 3_000;
    for io in [&[][..], &["--portable-io"]] {
        let daemon = Daemon::with_all_listeners(io);
        let mut connections = Vec::from_iter((0..=WRITERS).map(|_| daemon.tcp("memcached")));
        // A pause of over a second makes all input late, which is then read whole. A busy machine may cause one.
        eventually("the read overtakes most of the crowd's commands", || {
            connections.iter_mut().for_each(|tcp| tcp.check("mn\r\n", "MN\r\n"));
            let (reader, writers) = connections.split_last_mut().unwrap();
            reader.check("set n 0 0 1\r\n0\r\n", "STORED\r\n");
            daemon.process.signal("STOP");
            writers.iter().for_each(|tcp| tcp.send("incr n 1 noreply\r\n".repeat(COMMANDS) + "mn\r\n"));
            reader.send("incr n 0\r\n");
            daemon.process.signal("CONT");
            let run_before: usize = reader.line().trim().parse().unwrap();
            writers.iter_mut().for_each(|tcp| assert_eq!(tcp.line(), "MN\r\n"));
            reader.check("incr n 0\r\n", &format!("{}\r\n", WRITERS * COMMANDS));
            run_before < WRITERS * COMMANDS / 3
        });
    }
}

#[test]
fn the_memory_of_a_crowd_goes_back_to_the_system_once_it_has_left_or_gone_quiet() {
    for (threads, leaves) in [("-t1", true), ("-t3", true), ("-t1", false)] {
        let daemon = Daemon::with_all_listeners(&[threads]);
        let resident_mib = || daemon.process.status("RssAnon") >> 10;
        let before = resident_mib();
        let mut crowd = Vec::from_iter((0..600).map(|_| daemon.tcp("memcached")));
        for tcp in &mut crowd {
            tcp.send(format!("mn\r\nset k 0 0 30000\r\n{}", letters(1, 25_000)));
            assert_eq!(tcp.line(), "MN\r\n");
        }
        eventually("it holds their input", || resident_mib() >= before + 12);
        // The last to come stay, so that the free memory is not at the end of the heap.
        if leaves {
            crowd.drain(..594);
        } else {
            crowd[..594].iter_mut().for_each(|tcp| tcp.check(letters(1, 5_000) + "\r\n", "STORED\r\n"));
        }
        eventually("it has given that back", || resident_mib() <= before + 4);
    }
}
