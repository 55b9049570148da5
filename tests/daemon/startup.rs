//! Flags, addresses and exit codes.

use crate::support::*;
use std::net::UdpSocket;
use std::process::Command;

#[track_caller]
fn refusal(command: &mut Command, code: i32, cause: &str) {
    let output = run(command, b"");
    let message = String::from_utf8(output.stderr).unwrap();
    assert_eq!((output.status.code(), message.lines().count()), (Some(code), 1), "{message}");
    assert!(message.contains(cause), "{message}");
}

#[test]
fn by_default_both_loopbacks_share_one_port_and_store_and_nothing_else_listens() {
    let daemon = Daemon::start(&[]);
    let [v4, v6] = daemon.addresses("ducky")[..] else { panic!("{:?}", daemon.greeting) };
    assert_eq!((v4.ip().to_string(), v6.to_string()), ("127.0.0.1".into(), format!("[::1]:{}", v4.port())));
    assert_eq!(Udp::connect(v4).ask("SET key data\n"), "201 STATUS_CREATED\n");
    assert_eq!(Udp::connect(v6).ask("GET key\n"), "200 OK data\n");
    assert_eq!(daemon.greeting.iter().filter(|line| line.contains("listening")).count(), 2);
}

#[test]
fn either_signal_exits_zero() {
    for signal in ["INT", "TERM"] {
        assert!(Daemon::start(&[]).stop(signal).concat().ends_with("stopped"));
    }
}

#[test]
fn a_port_in_use_is_never_shared() {
    let daemon = Daemon::with_all_listeners(&[]);
    let port = daemon.address().port().to_string();
    refusal(Command::new(BINARY).args(["--port", &port]), 1, &format!("127.0.0.1:{port}: Address already in use"));
    refusal(Command::new(BINARY).args(["--port", &port]).env("RUST_LOG", "off"), 1, "in use");
    refusal(
        Command::new(BINARY).args(["-p0", "--memcached", &daemon.addresses("memcached")[0].to_string()]),
        1,
        "in use",
    );
    let only_ipv6 = UdpSocket::bind(("::1", free_port())).unwrap();
    refusal(Command::new(BINARY).args(["-p", &only_ipv6.local_addr().unwrap().port().to_string()]), 1, "[::1]");
}

#[test]
fn a_bad_flag_gets_one_line() {
    for (argument, cause) in [
        ("--prot=1", "--port"),
        ("--port=65536", "65536"),
        ("--dialect=klingon", "standard, draft, original"),
        ("--memory=1", "the minimum is 4M"),
        ("--memory=67108864", "a bare number is MiB"),
        ("--memory=lots", "64M or 2G"),
        ("--listen=127.0.0.1:http", "port"),
        ("--allow=10.0.0.0/33", "0 to 32"),
        ("--max-connections=0", "--max-connections"),
        ("--idle-timeout=-1", "seconds"),
        ("--listen=none", "another listener"),
        ("--listen=/run/ducky", "take a path"),
        ("--socket-mode=rw", "octal"),
        ("--threads=0", "1 to 256"),
        ("fetch", "fetch"),
    ] {
        refusal(Command::new(BINARY).arg(argument), 2, cause);
    }
    refusal(Command::new(BINARY).env("DUCKY_PORT", "many"), 2, "many");
}

#[test]
fn every_flag_has_a_variable_and_a_line_in_the_readme() {
    let (help, readme) = (succeed(Command::new(BINARY).arg("--help"), b""), include_str!("../../README.md"));
    let flags =
        help.split_whitespace().filter_map(|word| word.strip_prefix("--")).map(|flag| flag.trim_end_matches('.'));
    let flags: Vec<_> = flags.filter(|flag| !["help", "version"].contains(flag)).collect();
    assert!(flags.len() > 10);
    for flag in flags {
        assert!(help.contains(&format!("[env: DUCKY_{}]", flag.to_uppercase().replace('-', "_"))), "{flag}");
        assert!(readme.contains(&format!("--{flag}")), "{flag}");
    }
    assert_eq!(succeed(Command::new(BINARY).arg("--version"), b""), format!("ducky {}\n", env!("CARGO_PKG_VERSION")));
}

#[test]
fn variables_stand_in_for_flags_and_flags_win() {
    let variables = [
        ("DUCKY_LISTEN", "127.0.0.2,[::1]:0"),
        ("DUCKY_DIALECT", "draft"),
        ("DUCKY_MEMORY", "8"),
        ("DUCKY_VERBOSE", "true"),
    ];
    let daemon = Daemon::spawn(Command::new(BINARY).envs(variables).args(["-m", "1.5G"]));
    assert_eq!((daemon.address().ip().to_string(), daemon.addresses("ducky").len()), ("127.0.0.2".into(), 2));
    assert_eq!(daemon.udp().ask("GET"), "505 ERR_NO_KEY\r\n");
    assert_eq!(daemon.stat("limit"), 3 << 29);
    assert!(daemon.process.status("VmRSS") < 16 * 1024, "memory is taken as it is needed");
    assert!(daemon.stop("TERM").concat().contains("ERR_NO_KEY"));
}

#[test]
fn the_defaults_are_taken_as_the_readme_spells_them() {
    let scratch = Scratch::new();
    let settings = ["state", "memcached", "memcached-udp", "weensydb", "portable-io"].map(|name| (name, "off"));
    let [mut flags, mut variables, mut path] = [(); 3].map(|()| Command::new(BINARY));
    for (name, value) in settings.into_iter().chain([("idle-timeout", "never")]) {
        flags.args([&format!("--{name}"), value]);
        variables.env(format!("DUCKY_{}", name.to_uppercase().replace('-', "_")), value);
    }
    for mut command in [variables, flags] {
        let daemon = Daemon::spawn(command.current_dir(scratch.path()));
        assert_eq!(daemon.greeting.iter().filter(|line| line.contains("listening")).count(), 2);
        daemon.stop("TERM");
        assert_eq!(scratch.path().read_dir().unwrap().count(), 0);
    }
    Daemon::spawn(path.args(["--portable-io", "--state=./off"]).current_dir(scratch.path())).stop("TERM");
    assert!(scratch.path().join("off").exists());
    refusal(Command::new(BINARY).args(["--listen=off", "--memcached=off"]), 2, "another listener");
}

#[test]
fn sizes_are_taken_as_kubernetes_writes_them() {
    for (size, bytes) in [("8192Ki", 8 << 20), ("512Mi", 512 << 20), ("1Gi", 1 << 30)] {
        assert_eq!(Daemon::start(&["--memory", size]).stat("limit"), bytes);
    }
}

#[test]
fn an_idle_daemon_never_wakes() {
    let daemon = Daemon::with_all_listeners(&["--busy-poll=2000"]);
    daemon.udp().ask("SET k v");
    eventually("it sleeps", || daemon.process.read_proc("status").contains("(sleeping)"));
    let before = daemon.process.status("voluntary_ctxt_switches");
    std::thread::sleep(std::time::Duration::from_millis(1_200));
    assert_eq!(daemon.process.status("voluntary_ctxt_switches"), before);
}
