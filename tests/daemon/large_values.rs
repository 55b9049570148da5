//! `--max-value` in every protocol and in the state file.

use crate::subcommands::ducky;
use crate::support::*;
use ducky::{Client, Error};
use std::process::Command;
use std::time::Instant;

pub const STORED: &str = "STORED\r\n";
const REFUSAL: &str = "SERVER_ERROR object too large for cache\r\n";
/// The lowest, one below the default, the default, and one above it.
const LIMITS: [usize; 4] = [1024, 100 * 1024, MIB, 3 * MIB];
/// What the program and its buffers take beside `--memory` when few clients are connected.
const OVERHEAD_MIB: u64 = 16;

fn with_limit(limit: usize, arguments: &[&str]) -> Daemon {
    Daemon::with_all_listeners(&[&[&format!("--max-value={}K", limit / 1024)[..]], arguments].concat())
}

pub fn with_value(line: String, value: &[u8]) -> Vec<u8> {
    [line.as_bytes(), b"\r\n", value, b"\r\n"].concat()
}

#[track_caller]
pub fn expect_value(tcp: &mut Tcp, key: &str, value: &[u8]) {
    tcp.send(format!("get {key}\r\n"));
    tcp.expect(&get_reply(key, value));
}

#[track_caller]
pub fn expect_peak_within(daemon: &Daemon, memory_mib: u64) {
    let peak = daemon.process.status("VmHWM") / 1024;
    assert!(peak < memory_mib + OVERHEAD_MIB, "the daemon took {peak} MiB");
}

#[test]
fn the_limit_is_set_by_a_flag_or_its_variable_and_is_reported() {
    for (variable, arguments, limit) in [
        ("", &[][..], MIB),
        ("", &["-m4"], MIB),
        ("", &["--max-value=1K"], 1024),
        ("", &["--max-value=16"], 16 * MIB),
        ("", &["--max-value=1.5Mi"], 3 * MIB / 2),
        ("", &["--max-value=1G", "-m4G"], 1024 * MIB),
        ("2M", &[], 2 * MIB),
        ("2M", &["--max-value=3M"], 3 * MIB),
    ] {
        let daemon =
            Daemon::spawn(Command::new(BINARY).args(ALL_LISTENERS).args(arguments).env("DUCKY_MAX_VALUE", variable));
        assert_eq!(daemon.stat("max_value"), limit as u64);
        let mut tcp = daemon.tcp("memcached");
        tcp.send("stats settings\r\n");
        assert!(tcp.until("END\r\n").contains(&format!("STAT item_size_max {limit}\r\n")));
    }
}

#[test]
fn a_limit_out_of_range_exits_two_with_the_reason() {
    for (limit, memory, reason) in [
        ("0", "64M", "1K"),
        ("0.9K", "64M", "1K"),
        ("16385K", "64M", "quarter"),
        ("2M", "4M", "quarter"),
        ("1025M", "16G", "1G"),
        ("lots", "64M", "size"),
    ] {
        for command in
            [Command::new(BINARY).args(["--max-value", limit]), Command::new(BINARY).env("DUCKY_MAX_VALUE", limit)]
        {
            let output = run(command.args(["-p0", "-m", memory]), b"");
            let message = String::from_utf8(output.stderr).unwrap();
            assert_eq!((output.status.code(), message.lines().count()), (Some(2), 1), "{message}");
            assert!(message.contains(reason), "{message}");
        }
    }
}

fn memcached_stores_up_to_the_limit_and_refuses_more(mode: &str) {
    for limit in LIMITS {
        let (daemon, start) = (with_limit(limit, &[mode]), Instant::now());
        let (mut tcp, mut binary, over) = (daemon.tcp("memcached"), daemon.tcp("memcached"), noise(0, limit + 1));
        let [text, meta, packet] = [1, 2, 3].map(|seed| noise(seed, limit));

        tcp.check(set_request("k", &text), STORED);
        for verb in ["add", "replace", "append", "prepend"] {
            tcp.check(with_value(format!("{verb} k 0 0 {}", over.len()), &over), REFUSAL);
        }
        expect_value(&mut tcp, "k", &text);
        tcp.check(set_request("k", &over), REFUSAL);
        tcp.check("mg k\r\n", "EN\r\n");

        tcp.check(with_value(format!("ms k {limit}"), &meta), "HD\r\n");
        tcp.send("mg k v\r\n");
        tcp.expect(&with_value(format!("VA {limit}"), &meta));
        tcp.check(with_value(format!("ms k {}", over.len()), &over), REFUSAL);
        tcp.check("mg k\r\n", "EN\r\n");

        binary.send(binary_request(0x01, 0, [&[0; 8], b"k", &packet]));
        assert_eq!(binary.packet()[6..8], [0, 0]);
        binary.send(binary_request(0x00, 0, [b"", b"k", b""]));
        assert!(binary.packet()[28..] == packet);
        binary.send(binary_request(0x01, 0, [&[0; 8], b"k", &over]));
        let refusal = binary.packet();
        assert_eq!((&refusal[6..8], &refusal[24..]), (&[0, 3][..], &b"Too large."[..]));
        tcp.check("mg k\r\n", "EN\r\n");

        let hints = daemon.stop("TERM").iter().filter(|line| line.contains("--max-value")).count() as u64;
        assert!((1..=1 + start.elapsed().as_secs() / 10).contains(&hints), "{hints} lines name the flag");
    }
}

fn appends_and_prepends_grow_a_value_up_to_the_limit(mode: &str) {
    for limit in LIMITS {
        let (daemon, value) = (with_limit(limit, &[mode]), noise(1, limit));
        let (mut tcp, mut binary) = (daemon.tcp("memcached"), daemon.tcp("memcached"));
        let (start, end) = (limit / 2, limit / 2 + 10);
        tcp.check(set_request("k", &value[start..end]), STORED);
        tcp.check(with_value(format!("prepend k 0 0 {}", start - 1), &value[1..start]), STORED);
        tcp.check(with_value(format!("ms k {} MA", limit - end), &value[end..]), "HD\r\n");
        binary.send(binary_request(0x0f, 0, [b"", b"k", &value[..1]]));
        assert_eq!(binary.packet()[6..8], [0, 0]);

        tcp.check("append k 0 0 1\r\nx\r\nms k 1 MP\r\nx\r\n", "NOT_STORED\r\nNS\r\n");
        tcp.check(with_value(format!("prepend k 0 0 {limit}"), &value), "NOT_STORED\r\n");
        binary.send(binary_request(0x0e, 0, [b"", b"k", b"x"]));
        assert_eq!(binary.packet()[6..8], [0, 5]);
        expect_value(&mut tcp, "k", &value);
    }
}

#[test]
fn weensydb_stores_up_to_the_limit_and_refuses_more() {
    for limit in LIMITS {
        let (daemon, value) = (with_limit(limit, &[]), noise(1, limit));
        let mut tcp = daemon.tcp("weensydb");
        tcp.check(with_value(format!("set k {limit}"), &value), "STORED ducky\r\n");
        tcp.check(with_value(format!("set k {}", limit + 1), &noise(2, limit + 1)), "ERROR\r\n");
        tcp.send("get k\r\n");
        tcp.expect(&with_value(format!("VALUE k {limit} ducky"), &value));
        assert_eq!(tcp.line(), "END\r\n");
    }
}

#[test]
fn a_put_over_the_limit_is_told_the_limit() {
    for limit in LIMITS {
        let daemon = with_limit(limit, &[]);
        let put = |size| daemon.udp().ask(format!("#t PUT c{size} 1 k 0 {size} 0\n{}\n", letters(1, 1024)));
        let named = if limit == MIB { String::new() } else { format!(" {limit}") };
        assert_eq!(put(limit + 1), format!("#t 504 ERR_MAX_DATA_SIZE{named}\n"));
        assert_eq!(put(limit), if limit == 1024 { "#t 201 STATUS_CREATED\n" } else { "#t 204 RECEIVED 0\n" });
    }
}

#[test]
fn a_set_line_stays_at_one_mebibyte() {
    let daemon = with_limit(3 * MIB, &[]);
    for (start, tag) in [("SET k", ""), ("#t SET k", "#t "), ("#t SETEX k 60", "#t ")] {
        let udp = daemon.udp();
        udp.pipe(&format!("{start} {}\n", letters(1, MIB)));
        assert_eq!(udp.read(), format!("{tag}201 STATUS_CREATED\n"));
        udp.pipe(&format!("{start} {}\n", letters(2, MIB + 1)));
        assert_eq!(udp.read(), format!("{tag}504 ERR_MAX_DATA_SIZE\n"));
        expect_value(&mut daemon.tcp("memcached"), "k", letters(1, MIB).as_bytes());
    }
}

#[test]
fn the_library_stores_up_to_the_limit_and_refuses_more() {
    for limit in LIMITS {
        let (daemon, value, over) = (with_limit(limit, &[]), noise(1, limit), noise(2, limit + 1));
        let mut client = daemon.client();
        client.set("k", &value).unwrap();
        client.set_many(&[("small", &value[..10]), ("large", &value)]).unwrap();
        assert!(matches!(client.set("k", &over), Err(Error::ValueTooLarge)), "{limit}");
        assert!(matches!(client.set_many(&[("k", &over)]), Err(Error::ValueTooLarge)), "{limit}");
        let expected = [&value[..], &value[..10], &value].map(|value| Some(value.to_vec()));
        assert!(client.get_many(&["k", "small", "large"]).unwrap() == expected);
    }
}

#[test]
fn ducky_set_stores_up_to_the_limit_and_names_it_when_refused() {
    for limit in LIMITS {
        let (daemon, value) = (with_limit(limit, &[]), noise(1, limit));
        assert_eq!(ducky(daemon.address(), &["set", "k"], &value), (0, Vec::new(), String::new()));
        let (code, _, message) = ducky(daemon.address(), &["set", "k"], &noise(2, limit + 1));
        assert!((code, message.lines().count()) == (2, 1) && message.contains(&limit.to_string()), "{message}");
        assert!(ducky(daemon.address(), &["get", "k"], b"") == (0, value, String::new()));
    }
}

fn state_flag(directory: &Scratch) -> String {
    format!("--state={}", directory.path().join("state").display())
}

fn state_version(directory: &Scratch) -> u32 {
    u32::from_le_bytes(std::fs::read(directory.path().join("state")).unwrap()[8..12].try_into().unwrap())
}

#[test]
fn values_of_64_mebibytes_outlast_a_restart_with_two_threads() {
    let (directory, values) = (Scratch::new(), [("by-tcp", noise(1, 64 * MIB)), ("by-udp", noise(2, 64 * MIB))]);
    let start = || {
        let daemon = with_limit(64 * MIB, &["-m256", "--threads=2", &state_flag(&directory)]);
        let mut client = daemon.client();
        client.set_timeout(PATIENCE);
        (daemon, client)
    };
    let (daemon, mut client) = start();
    daemon.tcp("memcached").check(set_request(values[0].0, &values[0].1), STORED);
    client.set(values[1].0, &values[1].1).unwrap();
    expect_peak_within(&daemon, 128);
    assert!(daemon.stop("TERM").concat().contains("saved 2 items"));

    let (daemon, mut client) = start();
    for (key, value) in values {
        expect_value(&mut daemon.tcp("memcached"), key, &value);
        assert!(client.get(key).unwrap() == Some(value));
    }
    expect_peak_within(&daemon, 256);
}

#[test]
fn the_state_file_is_version_1_whenever_its_values_fit() {
    let (directory, value) = (Scratch::new(), noise(1, MIB + 1));
    for (request, reply, version) in [
        (set_request("fits", &value[..MIB]), STORED, 1),
        (set_request("over", &value), STORED, 2),
        // Now it has come from the file.
        (b"mg over s\r\n".into(), "HD s1048577\r\n", 2),
        (b"delete over\r\n".into(), "DELETED\r\n", 1),
        ([set_request("over", &value), set_request("over", b"v")].concat(), "STORED\r\nSTORED\r\n", 1),
        ([&set_request("over", &value)[..], b"touch over -1\r\n"].concat(), "STORED\r\nTOUCHED\r\n", 1),
    ] {
        let daemon = with_limit(2 * MIB, &["--threads=2", &state_flag(&directory)]);
        daemon.tcp("memcached").check(request, reply);
        expect_value(&mut daemon.tcp("memcached"), "fits", &value[..MIB]);
        daemon.stop("TERM");
        assert_eq!(state_version(&directory), version, "after {reply:?}");
    }
}

#[test]
fn a_lower_limit_skips_the_larger_values_and_says_how_many() {
    let directory = Scratch::new();
    let values = [5 * MIB, 10, 3 * MIB, MIB + 1, 1024, MIB, 2 * MIB, 1025, 0].map(|size| noise(size as u64, size));
    let daemon = with_limit(5 * MIB, &[&state_flag(&directory)]);
    values.iter().for_each(|value| daemon.tcp("memcached").check(set_request(&value.len().to_string(), value), STORED));
    daemon.stop("TERM");
    for (limit, skipped, version) in [(5 * MIB, 0, 2), (2 * MIB, 2, 2), (MIB, 2, 1), (1024, 2, 1)] {
        let daemon = with_limit(limit, &[&state_flag(&directory)]);
        let mut tcp = daemon.tcp("memcached");
        for value in &values {
            match value.len() {
                size if size <= limit => expect_value(&mut tcp, &size.to_string(), value),
                size => tcp.check(format!("get {size}\r\n"), "END\r\n"),
            }
        }
        let log = [daemon.greeting.clone(), daemon.stop("TERM")].concat();
        let warnings: Vec<_> = log.iter().filter(|line| line.contains("skipped")).collect();
        let is_right = |line: &&String| line.contains(&format!("skipped {skipped} ")) && line.contains("--max-value");
        assert!(warnings.len() == usize::from(skipped > 0) && warnings.iter().all(is_right), "{log:#?}");
        assert_eq!(state_version(&directory), version);
    }
}

fn a_read_in_parts_finishes_while_its_key_is_overwritten(mode: &str) {
    let daemon = with_limit(4 * MIB, &[mode]);
    let mut client = daemon.client();
    client.set_timeout(PATIENCE);
    for size in [5_000, 40_000, MIB, 4 * MIB] {
        read_while_overwritten(&daemon, size, 5, || client.get("k").unwrap().unwrap());
    }
    expect_peak_within(&daemon, 64);
}

#[test]
fn a_read_in_parts_finishes_on_a_bad_link_while_its_key_is_overwritten() {
    let daemon = with_limit(2 * MIB, &["--threads=2"]);
    let relay = Relay::start(daemon.address(), 1, Faults { drop: 20, duplicate: 5, reorder: 20 });
    let mut client = Client::connect(relay.address).unwrap();
    client.set_timeout(PATIENCE);
    for size in [5_000, 40_000, MIB + 1] {
        read_while_overwritten(&daemon, size, 2, || client.get("k").unwrap().unwrap());
    }
}

#[test]
fn with_less_memory_long_values_that_were_never_read_are_left_out_first() {
    let (directory, small, long) = (Scratch::new(), noise(1, 1_000), noise(2, 3 * MIB));
    let keys: Vec<_> = (0..4_000).map(|number| number.to_string()).collect();
    let daemon = with_limit(4 * MIB, &["-m128", &state_flag(&directory)]);
    let mut client = daemon.client();
    client.set_many(&Vec::from_iter(keys.iter().map(|key| (key, &small)))).unwrap();
    client.get_many(&keys).unwrap();
    for number in 0..20 {
        daemon.tcp("memcached").check(set_request(&format!("long{number}"), &long), STORED);
    }
    daemon.stop("TERM");
    let daemon = with_limit(4 * MIB, &["-m16", "--threads=4", &state_flag(&directory)]);
    assert_eq!(daemon.client().get_many(&keys).unwrap().iter().flatten().count(), keys.len());
    assert!(daemon.stat("items") > keys.len() as u64);
}

in_every_mode! {
    memcached_stores_up_to_the_limit_and_refuses_more
    appends_and_prepends_grow_a_value_up_to_the_limit
    a_read_in_parts_finishes_while_its_key_is_overwritten
}
