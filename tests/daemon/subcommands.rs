//! `ducky get`, `set`, `del`, `ttl` and `stats`.

use crate::cli::{outcome, quiet, subcommand};
use crate::support::*;
use std::process::{Command, Stdio};

pub fn ducky(server: impl ToString, arguments: &[&str], input: &[u8]) -> (i32, Vec<u8>, String) {
    let output = run(Command::new(BINARY).args(arguments).args(["--server", &server.to_string()]), input);
    (output.status.code().unwrap(), output.stdout, String::from_utf8(output.stderr).unwrap())
}

#[test]
fn the_everyday_commands() {
    let daemon = Daemon::start(&[]);
    for (arguments, code, output) in [
        (&["get", "k"][..], 1, ""),
        (&["set", "k", "-5"], 0, ""),
        (&["get", "k"], 0, "-5"),
        (&["ttl", "k"], 0, "-1\n"),
        (&["del", "k"], 0, ""),
        (&["del", "k"], 1, ""),
        (&["ttl", "k"], 1, ""),
        (&["set", "k", "two words", "--ttl", "1000"], 0, ""),
    ] {
        let server = format!("localhost:{}", daemon.address().port());
        assert_eq!(ducky(server, arguments, b""), (code, output.into(), String::new()), "{arguments:?}");
    }
    let text = |arguments| String::from_utf8(ducky(daemon.address(), arguments, b"").1).unwrap();
    assert!((900..=1000).contains(&text(&["ttl", "k"]).trim().parse().unwrap()));
    assert!(text(&["stats"]).contains("\nitems=1\n"));
    let json = text(&["stats", "--json"]);
    assert!(
        json.starts_with("{\"version\": \"") && json.contains(", \"items\": 1, ") && json.ends_with("}\n"),
        "{json}"
    );
}

#[test]
fn addresses_and_times_are_taken_as_people_type_them() {
    let memcached = free_port();
    let daemon = Daemon::start(&["--memcached", &format!(":{memcached}"), "--weensydb=0", "--idle-timeout=2h"]);
    assert!(
        ["memcached", "weensydb"]
            .iter()
            .flat_map(|name| daemon.addresses(name))
            .all(|address| address.ip().is_loopback())
    );
    let port = daemon.address().port();
    let typed = |line: String| run(Command::new(BINARY).args(line.split(' ')).env("DUCKY_TIMEOUT", " 1m\r"), b"");
    for (server, lifetime, seconds) in [
        (format!("-s {port}"), "30s", 30),
        (format!("-s:{port} --timeout 5s"), "5m", 300),
        (format!("--server=[::1]:{port}"), "1.5h", 5_400),
        (format!("--server udp://localhost:{port}"), "1d", 86_400),
    ] {
        assert!(typed(format!("{server} set k - --ttl {lifetime}")).status.success(), "{server}");
        assert_eq!(typed(format!("get k {server}")).stdout, b"-");
        let left: u32 = String::from_utf8(typed(format!("{server} ttl k")).stdout).unwrap().trim().parse().unwrap();
        assert!((seconds - 20..=seconds).contains(&left));
    }
    for (line, right_form) in [
        ("get k -s 70000", "127.0.0.1:20017"),
        ("get k -s 20017:localhost", "127.0.0.1:20017"),
        ("--memcached tcp://localhost:11211", "127.0.0.1:20017"),
        ("set k v --ttl 5weeks", "5m"),
        ("-s localhost", "-s HOST get"),
    ] {
        let output = typed(line.into());
        assert!(
            output.status.code() == Some(2) && String::from_utf8_lossy(&output.stderr).contains(right_form),
            "{output:?}"
        );
    }
}

#[test]
fn standard_input_carries_any_bytes() {
    let daemon = Daemon::start(&[]);
    for value in [Vec::new(), b"\n".into(), noise(1, 1 << 20)] {
        assert_eq!(ducky(daemon.address(), &["set", "k"], &value).0, 0);
        assert!(ducky(daemon.address(), &["get", "k"], b"") == (0, value, String::new()));
    }
}

#[test]
fn a_failure_exits_two_and_names_its_cause() {
    let silent = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let (silent_address, closed) = (silent.local_addr().unwrap().to_string(), format!("127.0.0.1:{}", free_port()));
    for (server, arguments, cause) in [
        (&closed[..], &["get", "k"][..], "nothing listening"),
        (&silent_address, &["del", "k", "--timeout", "50ms"], "timed out"),
        (&silent_address, &["set", "k"], "value too large"),
        (&silent_address, &["set", "a b", "v"], "invalid key"),
        (&silent_address, &["set", "k", "v", "--ttl", "0"], "--ttl"),
        (&silent_address, &["get"], "<KEY>"),
        ("127.0.0.1:port", &["stats"], "port"),
    ] {
        let (code, output, message) = ducky(server, arguments, &vec![0; (1 << 20) + 1]);
        assert!((code, output.len(), message.lines().count()) == (2, 0, 1) && message.contains(cause), "{message}");
    }
}

#[test]
fn a_closed_pipe_is_no_panic() {
    let daemon = Daemon::start(&[]);
    daemon.client().set("k", noise(1, 1 << 20)).unwrap();
    let mut command = Command::new(BINARY);
    command.args(["get", "k"]).env("DUCKY_SERVER", daemon.address().to_string());
    let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    drop(child.stdout.take());
    let output = child.wait_with_output().unwrap();
    assert_eq!((output.status.code(), output.stderr), (Some(0), Vec::new()));
}

#[test]
fn a_key_of_up_to_250_bytes_works_in_every_subcommand_and_call() {
    let daemon = Daemon::with_all_listeners(&[]);
    for key in [letters(1, 101), "%é".repeat(83) + "k"] {
        for (line, output) in [
            ("add ? 1", ""),
            ("set ? 2 --if 1", ""),
            ("del ? --if 2", ""),
            ("cached ? --ttl 1h -- echo ran", "ran\n"),
            ("load", ""),
            ("get ?", "loaded"),
            ("set ? 5", ""),
            ("incr ? 3", "8\n"),
            ("decr ?", "7\n"),
            ("ttl ?", "-1\n"),
        ] {
            let (line, input) = (line.replace('?', &key), format!("SETEX {key} 60 loaded"));
            let result = outcome(&mut subcommand(daemon.address(), line.split(' ')), input.as_bytes());
            assert_eq!(result, quiet(0, output), "{line}");
        }
        daemon.tcp("memcached").check(format!("get {key}\r\n"), &format!("VALUE {key} 0 1\r\n7\r\nEND\r\n"));

        let (mut client, hour) = (daemon.client(), std::time::Duration::from_secs(3600));
        client.set_many_with_lifetime(&[("a", "1"), (&key, "2"), ("b", "3")], hour).unwrap();
        assert_eq!(client.get_many(&[&key, "b"]).unwrap(), [Some(b"2".into()), Some(b"3".into())]);
        assert!(matches!(client.ttl(&key).unwrap(), Some(ducky::Lifetime::Remaining(left)) if left > hour / 2));
        assert_eq!(client.delete_many(&["a", &key, "b"]).unwrap(), 3);
        client.set(&key, noise(1, 100_000)).unwrap();
        assert!(client.touch(&key, hour).unwrap() && client.get(&key).unwrap() == Some(noise(1, 100_000)));
        assert!(client.delete(&key).unwrap());
    }
}
