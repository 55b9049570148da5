//! `ducky cached`, and the lease that it computes under.

use crate::cli::*;
use crate::support::*;
use std::io::{BufRead, BufReader, Read, Write};
use std::process::{Command, Stdio};

fn cached(server: impl ToString, script: &str) -> Command {
    subcommand(server, ["cached", "k", "--ttl", "1000", "--", "sh", "-c", script])
}

/// A caller that has the lease, and computes until its standard input ends.
fn holder(daemon: &Daemon) -> Process {
    let process = Process::spawn(cached(daemon.address(), "cat").stdin(Stdio::piped()).stdout(Stdio::piped()));
    eventually("it has the lease", || daemon.stat("leases") == 1);
    process
}

#[track_caller]
fn finish(mut holder: Process) {
    holder.0.stdin.take().unwrap().write_all(b"computed").unwrap();
    expect_output(holder, "computed");
}

#[track_caller]
fn expect_output(mut caller: Process, expected: &str) {
    eventually("the caller has ended", || caller.0.try_wait().unwrap().is_some());
    let mut output = String::new();
    caller.0.stdout.take().unwrap().read_to_string(&mut output).unwrap();
    assert_eq!((caller.0.wait().unwrap().code(), &output[..]), (Some(0), expected));
}

/// A caller that is waiting for another's lease.
fn waiter(daemon: &Daemon) -> Process {
    let misses = daemon.stat("misses");
    let process = Process::spawn(cached(daemon.address(), "printf second").stdout(Stdio::piped()));
    eventually("it has missed", || daemon.stat("misses") > misses);
    process
}

#[test]
fn it_ends_as_its_command_did_and_stores_only_a_success() {
    let daemon = Daemon::start(&[]);
    for (script, code, output, errors) in [
        ("echo out; echo err >&2", 0, "out\n", "err\n"),
        ("true", 0, "", ""),
        ("echo half; echo why >&2; exit 7", 7, "half\n", "why\n"),
        ("exit 1", 1, "", ""),
        ("echo half; kill -TERM $$", 143, "half\n", ""),
    ] {
        daemon.client().flush().unwrap();
        assert_eq!(outcome(&mut cached(daemon.address(), script), b""), (code, output.into(), errors.into()));
        assert_eq!(daemon.stat("leases"), 0, "{script}");
        let next = outcome(&mut cached(daemon.address(), "echo next"), b"");
        assert_eq!(next, quiet(0, if code == 0 { output } else { "next\n" }), "{script}");
        assert!((500..=1000).contains(&typed(daemon.address(), "ttl k").1.trim().parse().unwrap()));
    }
}

#[test]
fn a_command_that_cannot_run_exits_as_in_a_shell() {
    let (daemon, scratch) = (Daemon::start(&[]), Scratch::new());
    for (program, expected) in [(scratch.path().join("missing"), 127), (scratch.write("plain", ""), 126)] {
        let (code, _, message) = typed(daemon.address(), &format!("cached k --ttl 5 -- {}", program.display()));
        assert!(code == expected && message.contains("cannot run"), "{code} {message}");
        assert_eq!((daemon.stat("items"), daemon.stat("leases")), (0, 0));
    }
}

#[test]
fn output_of_any_length_is_printed_and_stored_only_up_to_max_value() {
    for (limit, length) in [(MIB, MIB), (MIB, MIB + 1), (MIB, 3 * MIB), (2 * MIB, 2 * MIB), (2 * MIB, 2 * MIB + 1)] {
        let (daemon, value) = (Daemon::start(&[&format!("--max-value={}M", limit / MIB)]), noise(1, length));
        let output = run(&mut cached(daemon.address(), "cat"), &value);
        assert!(output.status.success() && output.stdout == value, "{length} of {limit}");
        assert_eq!(text(&output.stderr).contains("not stored: value too large"), length > limit);
        assert!(daemon.client().get("k").unwrap() == (length <= limit).then_some(value));
        assert_eq!(daemon.stat("leases"), 0);
    }
}

#[test]
fn without_a_daemon_it_warns_and_runs_the_command() {
    let silent = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    for server in [silent.local_addr().unwrap(), ([127, 0, 0, 1], free_port()).into()] {
        let (code, output, message) = outcome(cached(server, "echo ran; exit 3").env("DUCKY_TIMEOUT", "50ms"), b"");
        assert!((code, &output[..]) == (3, "ran\n") && message.contains("without the cache"), "{message}");
    }
}

#[test]
fn meanwhile_reads_miss_listings_are_empty_and_other_callers_wait() {
    let daemon = Daemon::with_all_listeners(&["--threads=2"]);
    let (holder, waiter) = (holder(&daemon), waiter(&daemon));
    for (line, code, output) in
        [("get k", 1, ""), ("ttl k", 1, ""), ("keys", 0, ""), ("dump", 0, "DUCKY DUMP 1\nEND\n")]
    {
        assert_eq!(typed(daemon.address(), line), quiet(code, output), "{line}");
    }
    for request in ["GET k", "FETCH k 0 1 1", "PEEK k 0 1 1", "TIMELEFT k"] {
        assert_eq!(daemon.udp().ask(format!("#t {request}\n")), "#t 508 ERR_NO_DATA\n");
    }
    let reads = "gets k\r\nmg k v\r\nme k\r\nlru_crawler metadump all\r\n";
    daemon.tcp("memcached").check(reads, "END\r\nEN\r\nEN\r\nOK\r\nEND\r\n");
    daemon.tcp("weensydb").check("get k\r\n", "END\r\n");
    assert_eq!((daemon.stat("items"), daemon.stat("leases")), (0, 1));
    finish(holder);
    expect_output(waiter, "computed");
}

#[test]
fn a_killed_holder_is_taken_over_and_a_slow_one_is_not() {
    let (bereft, patient) = (Daemon::start(&[]), Daemon::start(&[]));
    // The slow holder's lease is the older one, so only its renewals let it outlast the other.
    let (slow, its_waiter) = (holder(&patient), waiter(&patient));
    let (killed, heir) = (holder(&bereft), waiter(&bereft));
    drop(killed);
    expect_output(heir, "second");
    assert_eq!(typed(bereft.address(), "get k"), quiet(0, "second"));
    finish(slow);
    expect_output(its_waiter, "computed");
}

#[test]
fn any_delete_write_or_flush_voids_the_lease() {
    let daemon = Daemon::with_all_listeners(&["--threads=2"]);
    let binary = |opcode, parts| binary_request(opcode, 0, parts);
    let framed = |request: &str| [&[0, 1, 0, 0, 0, 1, 0, 0], request.as_bytes()].concat();
    let cases: [(_, Vec<u8>, _); _] = [
        ("ducky", "#t DEL other\n".into(), Some("computed")),
        ("subcommand", "del --prefix other".into(), Some("computed")),
        ("ducky", "SET k 1\n".into(), Some("1")),
        ("ducky", "SET k 1\n#t DEL k\n".into(), None),
        ("ducky", "#t ADD k 0 1\n".into(), Some("1")),
        ("ducky", "#t INCR k\n".into(), Some("1")),
        ("ducky", "#t PUT b 1 k 0 1 0\n1\n".into(), Some("1")),
        ("ducky", "#t DEL k\n".into(), None),
        ("ducky", "#t ERASE c 1 k\n".into(), None),
        ("ducky", "#t REMOVE d 1 k\n".into(), None),
        ("ducky", "#t PUT e 1 MANY 2 0\nk\n\n".into(), None),
        ("subcommand", "del --prefix k".into(), None),
        ("ducky", "#t FLUSH g 1\n".into(), None),
        ("memcached", set_request("k", b"1"), Some("1")),
        ("memcached", "replace k 0 0 1\r\n1\r\n".into(), None),
        ("memcached", "append k 0 0 1\r\n1\r\n".into(), None),
        ("memcached", "cas k 0 0 1 9\r\n1\r\n".into(), None),
        ("memcached", "incr k 1\r\n".into(), None),
        ("memcached", "delete k\r\n".into(), None),
        ("memcached", "flush_all\r\n".into(), None),
        ("memcached", "ms k 1\r\n1\r\n".into(), Some("1")),
        ("memcached", "md k\r\n".into(), None),
        ("memcached", "md k I\r\n".into(), None),
        ("memcached", "ma k\r\n".into(), None),
        ("memcached", binary(0x01, [&[0; 8], b"k", b"1"]), Some("1")),
        ("memcached", binary(0x04, [b"", b"k", b""]), None),
        ("memcached", binary(0x08, [b""; 3]), None),
        ("memcached-udp", framed("delete k\r\n"), None),
        ("weensydb", "set k 1\r\n1\r\n".into(), Some("1")),
        ("weensydb", "delete k\r\n".into(), None),
    ];
    for (service, request, left) in cases {
        let holder = holder(&daemon);
        if service == "subcommand" {
            assert_eq!(typed(daemon.address(), &text(&request)), quiet(0, "0\n"));
        } else if matches!(service, "ducky" | "memcached-udp") {
            Udp::connect(daemon.addresses(service)[0]).ask(&request);
        } else {
            let mut tcp = daemon.tcp(service);
            tcp.send(&request);
            tcp.bytes(4);
        }
        finish(holder);
        assert_eq!(daemon.client().get("k").unwrap(), left.map(Vec::from), "{service}: {}", request.escape_ascii());
        daemon.client().delete("k").unwrap();
    }
}

#[test]
fn a_bounded_wait_ends_in_running_the_command_and_a_long_one_is_reported() {
    let daemon = Daemon::start(&[]);
    let holder = holder(&daemon);
    let mut waiter = Process::spawn(cached(daemon.address(), "true").stdout(Stdio::piped()).stderr(Stdio::piped()));
    for wait in ["0", "100ms"] {
        let (code, output, message) = typed(daemon.address(), &format!("cached k --ttl 1h --wait {wait} -- echo own"));
        assert!((code, &output[..]) == (0, "own\n") && message.contains("within --wait"), "{message}");
        assert_eq!((daemon.stat("items"), daemon.stat("leases")), (0, 1));
    }
    let report = BufReader::new(waiter.0.stderr.take().unwrap()).lines().next().unwrap().unwrap();
    assert!(report.contains("10 seconds") && report.ends_with(" k"), "{report}");
    finish(holder);
    expect_output(waiter, "computed");
}

#[test]
fn the_old_output_is_printed_during_a_refresh_and_after_one_that_fails_but_not_once_it_is_invalidated() {
    let daemon = Daemon::with_all_listeners(&[]);
    let stale = |ttl: &str, script: &str| {
        subcommand(daemon.address(), ["cached", "k", "--ttl", ttl, "--stale", "1h", "--", "sh", "-c", script])
    };
    let store_and_expire = || {
        assert_eq!(outcome(&mut stale("1", "printf old"), b""), quiet(0, "old"));
        eventually("it has expired", || typed(daemon.address(), "get k").0 == 1);
    };
    store_and_expire();
    for (line, output) in [("keys", ""), ("dump", "DUCKY DUMP 1\nEND\n")] {
        assert_eq!(typed(daemon.address(), line), quiet(0, output));
    }
    daemon.tcp("memcached").check("get k\r\nlru_crawler metadump all\r\n", "END\r\nOK\r\nEND\r\n");
    assert_eq!(outcome(&mut cached(daemon.address(), "exit 3"), b""), quiet(3, ""));
    let (code, output, message) = outcome(&mut stale("1h", "echo half; exit 3"), b"");
    assert!((code, &output[..]) == (0, "old") && message.contains("warning: the command failed"), "{message}");
    let (code, output, message) = typed(daemon.address(), "cached k --ttl 1h --stale 1h -- /nonexistent");
    assert!((code, &output[..]) == (0, "old") && message.contains("cannot run"), "{message}");

    let refresher = Process::spawn(stale("1h", "cat").stdin(Stdio::piped()).stdout(Stdio::piped()));
    eventually("it has the lease", || daemon.stat("leases") == 1);
    assert_eq!(outcome(&mut stale("1h", "echo own"), b""), quiet(0, "old"));
    finish(refresher);
    assert_eq!(typed(daemon.address(), "del k"), quiet(0, ""));

    store_and_expire();
    assert_eq!(outcome(&mut stale("1h", &format!("{BINARY} del k; echo half; exit 3")), b""), quiet(3, "half\n"));
}
