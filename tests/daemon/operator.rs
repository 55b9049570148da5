//! Looking inside and managing what is there: `keys`, `del --prefix`, `flush`, `load` and the forms of `stats`.

use crate::subcommands::ducky;
use crate::support::*;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

#[track_caller]
fn sorted_lines(server: impl ToString, arguments: &[&str]) -> Vec<String> {
    let (code, output, message) = ducky(server, arguments, b"");
    assert_eq!((code, &message[..]), (0, ""));
    let mut lines: Vec<_> = String::from_utf8(output).unwrap().lines().map(String::from).collect();
    lines.sort();
    lines
}

fn load(daemon: &Daemon, prefix: &str, count: usize) {
    let file: String = (0..count).map(|number| format!("SET {prefix}{number:06} v\n")).collect();
    assert_eq!(ducky(daemon.address(), &["load"], file.as_bytes()), (0, Vec::new(), String::new()));
}

#[test]
fn keys_are_listed_escaped_and_removed_by_prefix() {
    let daemon = Daemon::with_all_listeners(&[]);
    let mut tcp = daemon.tcp("memcached");
    // The first key is `a b`, a newline, an escape, a backslash and 0xff.
    tcp.check("ms YSBiChtc/w== 2 b T1000\r\nhi\r\nms a%é 0\r\n\r\nms b 1\r\nv\r\n", "HD\r\nHD\r\nHD\r\n");
    let lines = |arguments: &[&str]| sorted_lines(daemon.address(), arguments);
    assert_eq!(lines(&["keys"]), ["a%é", r"a\x20b\x0a\x1b\\\xff", "b"]);
    assert_eq!(lines(&["keys", "a%", "--long"]), ["a%é\t0\t-1"]);
    assert!(
        (900..=1000).contains(&lines(&["keys", "a ", "--long"])[0].split_once("\t2\t").unwrap().1.parse().unwrap())
    );
    assert_eq!(daemon.stat("hits"), 0);
    for refused in [&["del", "--prefix", ""][..], &["del"], &["del", "b", "--prefix", "a"], &["keys", &"k".repeat(251)]]
    {
        assert_eq!(ducky(daemon.address(), refused, b"").0, 2, "{refused:?}");
    }
    assert_eq!(
        [lines(&["del", "--prefix", "a"]), lines(&["del", "--prefix", "a"]), lines(&["keys"])],
        [["2"], ["0"], ["b"]]
    );
    assert!(lines(&["flush"]).is_empty() && lines(&["keys"]).is_empty());
}

#[test]
fn keys_and_prefixes_are_exact_under_loss_while_the_table_grows_and_items_move() {
    for threads in ["--threads=1", "--threads=4"] {
        let (daemon, is_done) = (Daemon::with_all_listeners(&[threads, "-m1G"]), AtomicBool::new(false));
        load(&daemon, "mine:", 50_000);
        let slots = daemon.stat("table_slots");
        let through_loss = |arguments: &[&str]| {
            let relay = Relay::start(daemon.address(), 1, Faults { drop: 20, duplicate: 5, reorder: 5 });
            let lines = sorted_lines(relay.address, arguments);
            assert!(relay.stop() <= if arguments[0] == "keys" { 32 * 1024 } else { 1232 });
            lines
        };
        let churn = |names: &'static str| {
            let (mut tcp, mut random) = (daemon.tcp("memcached"), fastrand::Rng::with_seed(1));
            // The first rounds make the table grow, however slowly a busy machine runs them.
            for round in (0..600).take_while(|&round| round < 150 || !is_done.load(Relaxed)) {
                let command = |number| {
                    let (key, value) = (random.u32(..50_000), "v".repeat(random.usize(1..60)));
                    format!(
                        "replace mine:{key:06} 0 0 {} noreply\r\n{value}\r\nms {names}{round}:{number} 1 q\r\nv\r\n",
                        value.len()
                    )
                };
                tcp.check((0..300).map(command).collect::<String>() + "mn\r\n", "MN\r\n");
                std::thread::sleep(std::time::Duration::from_millis(3));
            }
        };
        let [listed, removed] =
            [("a", &["keys", "mine:"][..]), ("b", &["del", "--prefix", "mine:"])].map(|(names, arguments)| {
                is_done.store(false, Relaxed);
                std::thread::scope(|scope| {
                    scope.spawn(|| churn(names));
                    let lines = through_loss(arguments);
                    is_done.store(true, Relaxed);
                    lines
                })
            });
        assert!(listed == (0..50_000).map(|number| format!("mine:{number:06}")).collect::<Vec<_>>());
        assert_eq!(removed, ["50000"]);
        assert!(sorted_lines(daemon.address(), &["keys", "mine:"]).is_empty());
        assert!(daemon.stat("table_slots") > slots);
    }
}

#[test]
fn a_closed_pipe_ends_keys_and_watch_quietly() {
    let daemon = Daemon::start(&[]);
    load(&daemon, "key", 30_000);
    for (arguments, second_line) in [(&["keys"][..], "key0"), (&["stats", "--watch", "0.01"], "0 - 0 ")] {
        let mut command = Command::new(BINARY);
        command.args(arguments).env("DUCKY_SERVER", daemon.address().to_string());
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let line = BufReader::new(child.stdout.take().unwrap()).lines().nth(1).unwrap().unwrap();
        assert!(line.split_whitespace().collect::<Vec<_>>().join(" ").starts_with(second_line), "{line}");
        let output = child.wait_with_output().unwrap();
        assert_eq!((output.status.code(), output.stderr), (Some(0), Vec::new()));
    }
}

#[test]
fn load_stores_the_good_lines_and_names_the_bad() {
    let (daemon, scratch) = (Daemon::start(&[]), Scratch::new());
    let file = scratch.write("file", format!("SET a 1\nGET a\n\nSET {} v\nSETEX b 60 2", "k".repeat(251)));
    let (code, _, message) = ducky(daemon.address(), &["load", file.to_str().unwrap()], b"");
    assert!(code == 2 && message.contains("line 2: expected") && message.contains("line 4: invalid key"), "{message}");
    assert_eq!(daemon.udp().ask("GET a\nGET b\n"), "200 OK 1\n200 OK 2\n");
    for unreadable in [scratch.path(), &scratch.path().join("missing")] {
        let (code, _, message) = ducky(daemon.address(), &["load", unreadable.to_str().unwrap()], b"");
        assert!(code == 2 && message.starts_with("ducky: cannot read"), "{message}");
    }
}

#[test]
fn load_warns_of_lines_that_may_mean_something_else() {
    let daemon = Daemon::start(&[]);
    let options = ["EX 60", "px 5", "ExAt 1", "PXAT 1", "nx", "XX ", "KEEPTTL", "NX EX 60", "GET", "EX 60 GET"];
    let options = options.map(|option| (format!("SET k v {option}"), "k", format!("v {option}")));
    let others = [
        ("SET k EX 60 v", "k", "EX 60 v"),
        ("SET \"a b\" c", "\"a", "b\" c"),
        ("SETEX k 60 'a b'", "k", "'a b'"),
        ("SET k “v”", "k", "“v”"),
        ("#old SET k v", "k", "v"),
    ];
    for (line, key, value) in
        options.into_iter().chain(others.map(|(line, key, value)| (line.into(), key, value.into())))
    {
        let (code, _, message) = ducky(daemon.address(), &["load"], format!("\n{line}\n").as_bytes());
        let understood = format!("key `{key}`, value `{value}`");
        assert!(code == 0 && message.contains("line 2: warning") && message.contains(&understood), "{line}: {message}");
        assert_eq!(daemon.client().get(key).unwrap(), Some(value.into()));
        assert_eq!(daemon.client().load(line.as_bytes(), |_, fault| panic!("{fault}")).unwrap(), 1);
    }
    let plain = "#1 SET k v\nSET k {\"a\": \"b\"}\nSET k it's 5\"\nSET k NX\nSET k my ex wife\nSET k what you get\n";
    assert_eq!(ducky(daemon.address(), &["load"], plain.as_bytes()), (0, Vec::new(), String::new()));
    let many = format!("SET k \x1b{} EX 60\n", "v".repeat(500)).repeat(1_000) + "#old SET k v\n";
    let (code, _, message) = ducky(daemon.address(), &["load"], many.as_bytes());
    assert!(code == 0 && message.len() < 2_000 && !message.contains('\x1b'), "{message}");
    assert!(message.contains("line 1001: warning") && message.contains("1000 lines with"), "{message}");
}

#[test]
fn prometheus_gets_a_type_for_every_statistic() {
    let daemon = Daemon::start(&[]);
    daemon.udp().ask("SET k v\nGET k\n");
    let lines = sorted_lines(daemon.address(), &["stats", "--prometheus"]);
    assert!(
        ["ducky_hits_total 1", "# TYPE ducky_hits_total counter", "ducky_items 1"]
            .iter()
            .all(|line| lines.contains(&line.to_string()))
    );
    assert!(lines.len() == 3 * daemon.client().stats().unwrap().iter().count() && !lines.concat().contains("untyped"));
}

#[test]
fn listing_can_be_switched_off_in_every_protocol() {
    let daemon = Daemon::with_all_listeners(&["--listing=off"]);
    daemon.udp().ask("SET secret v");
    let (code, output, message) = ducky(daemon.address(), &["keys"], b"");
    assert!(code == 2 && output.is_empty() && message.contains("--listing"), "{message}");
    let (mut tcp, udp) = (daemon.tcp("memcached"), Udp::connect(daemon.addresses("memcached-udp")[0]));
    for command in ["lru_crawler metadump all", "lru_crawler mgdump hash", "stats cachedump 1 0"] {
        let refusal = "CLIENT_ERROR listing keys is not allowed; see --listing\r\n";
        tcp.check(format!("{command}\r\n"), refusal);
        assert!(udp.ask(format!("\0\0\0\0\0\x01\0\0{command}\r\n")).ends_with(refusal));
    }
}

#[test]
fn a_dump_that_nobody_reads_holds_no_memory_and_later_commands_follow_it() {
    let daemon = Daemon::with_all_listeners(&["--threads=2"]);
    load(&daemon, "key", 200_000);
    let (mut tcp, before) = (daemon.tcp("memcached"), daemon.process.status("VmRSS"));
    tcp.check("lru_crawler metadump all\r\nstats cachedump 1 3\r\nstats sizes\r\n", "OK\r\n");
    daemon.udp().expect_silence();
    assert!(daemon.process.status("VmRSS") < before + 4 * 1024);
    let dump = tcp.until("END\r\n");
    let keys: std::collections::HashSet<_> =
        dump.lines().filter_map(|line| Some(line.split_once(" exp=-1 ")?.0)).collect();
    assert_eq!(keys.len(), 200_000);
    assert_eq!(tcp.until("END\r\n").matches(" [1 b; 0 s]\r\n").count(), 3);
    assert_eq!(tcp.until("END\r\n"), "STAT 32 200000\r\nEND\r\n");
}

#[test]
fn a_cas_number_that_a_client_repeats_does_not_make_two_values_one_version() {
    let daemon = Daemon::with_all_listeners(&[]);
    let versions = [1, 2].map(|seed| {
        daemon.tcp("memcached").check(format!("ms k 2000 E7 c\r\n{}\r\n", letters(seed, 2_000)), "HD c7\r\n");
        daemon.udp().ask("#t READ k 0 1").split(' ').nth(3).unwrap().to_owned()
    });
    assert_ne!(versions[0], versions[1]);
}

#[test]
fn the_deletes_and_flushes_of_every_protocol_are_counted_and_a_flush_is_logged() {
    let daemon = Daemon::with_all_listeners(&[]);
    let mut client = daemon.client();
    client.set_many(&["del", "erase", "batch", "weensy", "prefix:1", "prefix:2"].map(|key| (key, "v"))).unwrap();
    assert_eq!(daemon.udp().ask("#a DEL del\n#b DEL del\n"), "#a 202 STATUS_DELETED\n#b 508 ERR_NO_DATA\n");
    assert!(client.delete("erase").unwrap());
    assert_eq!((client.delete_many(&["batch", "missing"]).unwrap(), client.delete_prefix("prefix:").unwrap()), (1, 2));
    daemon.tcp("weensydb").check("delete weensy\r\n", "DELETED ducky\r\n");
    assert!(sorted_lines(daemon.address(), &["flush"]).is_empty());
    assert!(daemon.logs("flushed the cache").contains("127.0.0.1"));
    let mut tcp = daemon.tcp("memcached");
    tcp.send("flush_all\r\nstats\r\n");
    let stats = tcp.until("END\r\n");
    for line in ["delete_hits 6", "delete_misses 2", "cmd_flush 2"] {
        assert!(stats.contains(&format!("STAT {line}\r\n")), "{line}: {stats}");
    }
}
