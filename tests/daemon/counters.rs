//! `ducky incr`, `decr`, `add`, `touch`, `set --if` and `del --if`, and retries of their requests.

use crate::cli::*;
use crate::support::*;

#[test]
fn each_prints_and_exits_by_what_is_stored() {
    let daemon = Daemon::start(&[]);
    for (line, code, output) in [
        ("incr n", 0, "1\n"),
        ("incr n 41", 0, "42\n"),
        ("decr n", 0, "41\n"),
        ("decr n 100", 0, "0\n"),
        ("decr missing 5", 0, "0\n"),
        ("incr n 18446744073709551615", 0, "18446744073709551615\n"),
        ("incr n 3", 0, "2\n"),
        ("add lock ada", 0, ""),
        ("add lock bob", 1, ""),
        ("set lock bob --if eve", 1, ""),
        ("del lock --if eve", 1, ""),
        ("get lock", 0, "ada"),
        ("set lock bob --if ada", 0, ""),
        ("del lock --if ada", 1, ""),
        ("del lock --if bob", 0, ""),
        ("del lock --if bob", 1, ""),
        ("set lock eve --if bob", 1, ""),
        ("touch lock --ttl 5", 1, ""),
        ("get lock", 1, ""),
    ] {
        assert_eq!(typed(daemon.address(), line), quiet(code, output), "{line}");
    }
}

#[test]
fn a_lifetime_is_set_only_by_the_write_that_takes_effect() {
    let daemon = Daemon::start(&[]);
    for (line, seconds) in [
        ("incr k --ttl 1000", 1000),
        ("incr k --ttl 5000", 1000),
        ("decr k", 1000),
        ("add k v --ttl 5000", 1000),
        ("touch k --ttl 2000", 2000),
        ("set k 7 --if 0 --ttl 5000", 2000),
        ("set k 7 --if 1 --ttl 3000", 3000),
        ("set k 7", -1),
        ("incr k --ttl 5000", -1),
        ("add j v --ttl 4000", 4000),
    ] {
        assert_eq!(typed(daemon.address(), line).2, "");
        let key = line.split(' ').nth(1).unwrap();
        let left: i64 = typed(daemon.address(), &format!("ttl {key}")).1.trim().parse().unwrap();
        assert!((seconds - 500..=seconds).contains(&left) && (left < 0) == (seconds < 0), "{line}: {left}");
    }
}

#[test]
fn a_value_that_is_no_counter_is_an_error_and_is_kept() {
    let daemon = Daemon::start(&[]);
    for value in ["", "duck", "-1", "1.5", "18446744073709551616"] {
        daemon.client().set("k", value).unwrap();
        expect_error(&typed(daemon.address(), "incr k"), "not a number");
        expect_error(&typed(daemon.address(), "decr k"), "not a number");
        assert_eq!(typed(daemon.address(), "get k"), quiet(0, value));
    }
}

#[test]
fn conditional_writes_take_large_values_from_standard_input() {
    let (daemon, old, new) = (Daemon::start(&[]), letters(1, 50_000), noise(2, MIB));
    let run = |arguments: &[&str], input| outcome(&mut subcommand(daemon.address(), arguments), input);
    assert_eq!(run(&["add", "k"], old.as_bytes()), quiet(0, ""));
    assert_eq!(run(&["add", "k"], &new), quiet(1, ""));
    assert_eq!(run(&["set", "k", "--if", &old[1..]], &new), quiet(1, ""));
    assert_eq!(run(&["set", "k", "--if", &old], &new), quiet(0, ""));
    assert!(daemon.client().get("k").unwrap() == Some(new));
}

#[test]
fn memcached_sees_the_same_counter_and_lock() {
    let daemon = Daemon::with_all_listeners(&["--threads=2"]);
    let mut tcp = daemon.tcp("memcached");
    tcp.check("set n 7 0 2\r\n10\r\n", "STORED\r\n");
    assert_eq!(typed(daemon.address(), "incr n 5"), quiet(0, "15\n"));
    tcp.check("incr n 85\r\n", "100\r\n");
    assert_eq!(typed(daemon.address(), "decr n"), quiet(0, "99\n"));
    tcp.check("get n\r\nadd theirs 0 0 1\r\n1\r\n", "VALUE n 7 2\r\n99\r\nEND\r\nSTORED\r\n");
    assert_eq!(typed(daemon.address(), "add theirs 2"), quiet(1, ""));
    assert_eq!(typed(daemon.address(), "add ours 1"), quiet(0, ""));
    tcp.check("add ours 0 0 1\r\n2\r\n", "NOT_STORED\r\n");
}

#[test]
fn a_retry_gets_its_first_answer_across_a_restart() {
    let scratch = Scratch::new();
    let state = format!("--state={}/state", scratch.path().display());
    let daemon = Daemon::start(&[&state]);
    daemon.udp().ask("SET word duck\nSET old 1\nSET brief 1\n");
    let requests = [
        ("COUNT a 1 n +18446744073709551610 0", "200 OK 18446744073709551610"),
        ("COUNT b 1 n -10 0", "200 OK 18446744073709551600"),
        ("COUNT c 1 word +1 0", "513"),
        ("PUT d 1 lock 0 1 0 1 if=absent\nd", "201"),
        ("PUT e 1 lock 0 1 0 1 if=absent\ne", "512"),
        ("PUT f 1 lock 0 1 0 1 if=12345\nf", "514"),
        ("REMOVE g 1 old", "202"),
        ("LIFETIME h 1 brief 1000", "207"),
        ("LEASE i 1 cold 60", "200 OK"),
        ("LEASE j 1 cold 60", "515"),
    ];
    let ask_all = |daemon: &Daemon| requests.map(|(request, _)| daemon.udp().ask(format!("#t {request}\n")));
    let first = ask_all(&daemon);
    for (reply, (request, start)) in first.iter().zip(requests) {
        assert!(reply[3..].starts_with(start), "{request}: {reply}");
    }
    // Run again, each would now get another answer or leave a trace.
    daemon.client().flush().unwrap();
    assert_eq!(ask_all(&daemon), first);
    daemon.stop("TERM");
    let daemon = Daemon::start(&[&state, "--threads=2"]);
    assert_eq!(ask_all(&daemon), first);
    assert_eq!((daemon.stat("items"), daemon.stat("leases")), (0, 0));
}

#[test]
fn a_refund_after_its_window_leaves_no_counter_that_never_expires() {
    let daemon = Daemon::start(&[]);
    assert_eq!(typed(daemon.address(), "decr rate"), quiet(0, "0\n"));
    assert_eq!(daemon.udp().ask("#a DECR rate\n#b GET rate\n"), "#a 200 OK 0\n#b 508 ERR_NO_DATA\n");
    assert_eq!(typed(daemon.address(), "incr rate --ttl 1m"), quiet(0, "1\n"));
    assert!(matches!(daemon.client().ttl("rate").unwrap(), Some(ducky::Lifetime::Remaining(_))));
}
