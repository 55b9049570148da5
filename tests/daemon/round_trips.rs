//! Subcommands that feed each other: `keys` into `get`, `ttl` and `del`, and `dump` into `load`.

use crate::cli::*;
use crate::support::*;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::process::Command;

/// Between them they hold every byte.
fn odd_keys() -> Vec<Vec<u8>> {
    let short = ["plain", "-dash", "a b", "line\r\n", "\0", r"C:\dir", r"a\x41", "100%", "%41", "MANY", "größe", "*"];
    let long = [(0..128).collect(), (128..=255).collect(), vec![b'k'; 101], vec![b'k'; 250], vec![0xff; 250]];
    short.into_iter().map(Vec::from).chain(long).chain([vec![0; 250]]).collect()
}

/// Each key's value is its place in the list.
fn with_odd_keys() -> Daemon {
    let daemon = Daemon::with_all_listeners(&["--threads=2"]);
    let mut tcp = daemon.tcp("memcached");
    for (place, key) in odd_keys().iter().enumerate() {
        store(&mut tcp, key, place.to_string().as_bytes(), 0, 0);
    }
    daemon
}

fn dump(daemon: &Daemon, prefix: &[&str]) -> Vec<u8> {
    let output = run(subcommand(daemon.address(), ["dump"]).args(prefix), b"");
    assert!(output.status.success() && output.stderr.is_empty(), "{}", text(&output.stderr));
    output.stdout
}

fn load(daemon: &Daemon, dump: &[u8]) -> Outcome {
    outcome(&mut subcommand(daemon.address(), ["load"]), dump)
}

#[test]
fn what_keys_prints_finds_each_key() {
    for (listing, end) in [("keys", b'\n'), ("keys -0", 0)] {
        let daemon = with_odd_keys();
        let printed = run(&mut subcommand(daemon.address(), listing.split(' ')), b"").stdout;
        let mut found = Vec::new();
        for key in printed.strip_suffix(&[end]).unwrap().split(|&byte| byte == end).map(OsStr::from_bytes) {
            let ask = |verb: &str| outcome(subcommand(daemon.address(), verb.split(' ')).arg("--").arg(key), b"");
            found.push(ask("get").1.parse::<usize>().unwrap_or_else(|_| panic!("{listing}: {key:?}")));
            let others = ["ttl", "touch --ttl 1000", "del"].map(ask);
            assert_eq!(others, [quiet(0, "-1\n"), quiet(0, ""), quiet(0, "")], "{listing}: {key:?}");
        }
        found.sort();
        assert_eq!((found, daemon.stat("items")), (Vec::from_iter(0..odd_keys().len()), 0));
    }
}

#[test]
fn xargs_gives_del_all_keys_at_once() {
    let daemon = with_odd_keys();
    let mut shell = Command::new("sh");
    shell.args(["-c", r#""$0" keys -0 -s "$1" | xargs -0 "$0" del -s "$1" --"#, BINARY, &daemon.address().to_string()]);
    assert_eq!((outcome(&mut shell, b""), daemon.stat("items")), (quiet(0, ""), 0));
}

#[test]
fn del_checks_all_keys_first_and_exits_one_if_any_was_missing() {
    let daemon = Daemon::start(&[]);
    daemon.client().set_many(&[("a", "1"), ("b", "2"), ("c", "3")]).unwrap();
    expect_error(&typed(daemon.address(), &format!("del a {}", "k".repeat(251))), "1 to 250 bytes");
    assert_eq!(typed(daemon.address(), "del a a"), quiet(0, ""));
    assert_eq!(typed(daemon.address(), "del a b"), quiet(1, ""));
    assert_eq!(typed(daemon.address(), "keys"), quiet(0, "c\n"));
}

#[test]
fn a_key_as_typed_comes_before_the_one_that_is_printed_so() {
    let daemon = Daemon::with_all_listeners(&[]);
    store(&mut daemon.tcp("memcached"), b"a b", b"blank", 0, 0);
    assert_eq!(typed(daemon.address(), r"get a\x20b"), quiet(0, "blank"));
    assert_eq!(typed(daemon.address(), r"del a\x20b --literal"), quiet(1, ""));
    daemon.client().set(r"a\x20b", "backslash").unwrap();
    let (code, output, message) = typed(daemon.address(), r"get a\x20b");
    assert!((code, &output[..]) == (0, "backslash") && message.contains("keys -0"), "{message}");
    expect_error(&outcome(&mut subcommand(daemon.address(), ["get", "no such"]), b""), "invalid key");
}

#[test]
fn a_dump_moves_every_byte_flag_and_lifetime() {
    let [old, new] = [(); 2].map(|()| Daemon::with_all_listeners(&["--threads=2", "--max-value=2M"]));
    let values = [vec![], b"\r".into(), b" %41\r\nEND\n ".into(), (0..=255).collect(), noise(1, 1025), vec![0; 40_000]];
    let many = (0..500).map(|number| format!("many:{number}").into());
    let mut items: Vec<_> = odd_keys().into_iter().chain(many).zip(values.into_iter().cycle()).collect();
    items.extend([(vec![b'\n'; 250], noise(2, 2 * MIB)), (b"large".into(), vec![b'\n'; 2 * MIB])]);
    let attributes = [(0, 0), (7, 1000), (u32::MAX, 0), (0, 2_000_000), (1 << 31, 5000)];
    let items = items.iter().zip(attributes.into_iter().cycle());
    let (mut from, mut to) = (old.tcp("memcached"), new.tcp("memcached"));
    for ((key, value), (flags, seconds)) in items.clone() {
        store(&mut from, key, value, flags, seconds);
    }
    assert_eq!(load(&new, &dump(&old, &[])), quiet(0, ""));
    assert_eq!((new.stat("items"), old.stat("hits")), (items.clone().count() as u64, 0));
    let udp = new.udp();
    for ((key, value), (flags, seconds)) in items {
        to.send(binary_request(0x00, 0, [b"", key, b""]));
        assert!(to.packet()[24..] == [&flags.to_be_bytes(), &value[..]].concat(), "{}", key.escape_ascii());
        let encoded: String = key.iter().map(|byte| format!("%{byte:02x}")).collect();
        let left: i64 = udp.ask(format!("#t TIMELEFT {encoded}\n"))["#t 200 OK ".len()..].trim().parse().unwrap();
        let expected = if seconds == 0 { -1..=-1 } else { i64::from(seconds) - 500..=seconds.into() };
        assert!(expected.contains(&left), "{left} of {seconds}");
    }
}

#[test]
fn a_dump_has_the_documented_form_takes_a_prefix_and_obeys_listing() {
    let daemon = Daemon::with_all_listeners(&[]);
    store(&mut daemon.tcp("memcached"), b"a b", "é 5%\n".as_bytes(), 7, 0);
    daemon.client().set("other", "v").unwrap();
    assert_eq!(text(&dump(&daemon, &["a"])), "DUCKY DUMP 1\nITEM a%20b 7 0 6 é%205%25%0A\nEND\n");
    let closed = Daemon::start(&["--listing=off"]);
    closed.client().set("secret", "v").unwrap();
    let (code, output, message) = typed(closed.address(), "dump");
    assert!((code, &output[..]) == (2, "DUCKY DUMP 1\n") && message.contains("--listing"), "{message}");
    expect_error(&load(&daemon, output.as_bytes()), "cut short");
}

#[test]
fn a_dump_cut_anywhere_is_reported_and_stores_only_its_whole_items() {
    let (daemon, items) = (Daemon::start(&[]), [("a", "1\nSET b 2"), ("b", ""), ("c", "100%")]);
    let mut client = daemon.client();
    client.set_many(&items).unwrap();
    let whole = text(&dump(&daemon, &[]));
    // Without only its last newline, it is whole.
    for length in 1..whole.len() - 1 {
        client.flush().unwrap();
        let (code, _, message) = load(&daemon, &whole.as_bytes()[..length]);
        // Before that, nothing tells it from a file with a bad line.
        let is_a_dump = length >= "DUCKY DUMP ".len();
        assert!(code == 2 && message.contains(if is_a_dump { "cut short" } else { "line 1" }), "{length}: {message}");
        let lines = &whole[..whole[..length].rfind('\n').unwrap_or(0)];
        for (key, value) in items {
            let expected = lines.contains(&format!("ITEM {key} ")).then(|| value.into());
            assert_eq!(client.get(key).unwrap(), expected, "{length}");
        }
    }
}

#[test]
fn load_takes_dumps_in_a_row_and_names_what_is_wrong_with_one() {
    let daemon = Daemon::start(&[]);
    for (rest, fault, value) in [
        ("ITEM k 0 0 1 b\nEND\n", "", "b"),
        ("END\nDUCKY DUMP 1\nITEM k 0 0 1 b\nEND\n", "", "b"),
        ("DUCKY DUMP 1\nITEM k 0 0 1 b\nEND\n", "cut short", "a"),
        ("ITEM k 0 0 13 bDUCKY DUMP 1\nEND\n", "cut short", "a"),
        ("END\nDUCKY DUMP 2\nITEM k 0 0 1 b\nEND\n", "newer release", "a"),
        ("ITEM k 0 0 2 b\nEND\n", "line 3: the item is damaged", "a"),
        ("END\nITEM k 0 0 1 b\n", "line 4: it comes after the end", "a"),
    ] {
        daemon.client().flush().unwrap();
        let (code, _, message) = load(&daemon, format!("DUCKY DUMP 1\nITEM k 0 0 1 a\n{rest}").as_bytes());
        assert!(code == if fault.is_empty() { 0 } else { 2 } && message.contains(fault), "{rest:?}: {message}");
        assert_eq!(typed(daemon.address(), "get k"), quiet(0, value), "{rest:?}");
    }
}
