//! What a container or a shell hands the daemon besides its flags: variables, signals and limits.

use crate::support::*;
use std::process::Command;

const KUBERNETES: [(&str, &str); 5] = [
    ("DUCKY_PORT", "udp://10.0.0.5:20017"),
    ("DUCKY_SERVICE_HOST", "10.0.0.5"),
    ("DUCKY_SERVICE_PORT", "20017"),
    ("DUCKY_PORT_20017_UDP_PROTO", "udp"),
    ("DUCKY_MEMCACHED_PORT", "tcp://10.0.0.6:11211"),
];

#[test]
fn the_variables_of_a_kubernetes_service_are_ignored() {
    let setup: String = KUBERNETES.iter().map(|(name, value)| format!("export {name}={value}; ")).collect();
    // The address names its port, so the default one is not bound.
    let daemon = Daemon::after(&(setup + ":"), &["--listen=127.0.0.1:0"]);
    assert!(!daemon.greeting.concat().contains("DUCKY_"), "{:?}", daemon.greeting);
    let mut command = Command::new(BINARY);
    command.envs(KUBERNETES).env("DUCKY_MEMORY", "lots").env("DUCKY_SERVER", daemon.address().to_string());
    succeed(command.args(["set", "k", "v"]), b"");
}

#[test]
fn an_empty_variable_is_unset_and_a_bad_one_is_named() {
    let help = succeed(Command::new(BINARY).arg("--help"), b"");
    let names = help.split("[env: ").skip(1).map(|rest| rest.split_once(']').unwrap().0);
    let daemon = Daemon::spawn(Command::new(BINARY).envs(names.map(|name| (name, ""))));
    assert_eq!(daemon.stat("limit"), 64 << 20);
    for (name, arguments) in [("DUCKY_MEMORY", &["-p0"][..]), ("DUCKY_ALLOW", &["-p0"]), ("DUCKY_TIMEOUT", &["stats"])]
    {
        let mut command = Command::new(BINARY);
        let output =
            run(command.env(name, "lots").env("DUCKY_SERVER", daemon.address().to_string()).args(arguments), b"");
        let message = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.code() == Some(2) && message.contains(name), "{message}");
        assert_eq!(message.contains("lots"), name != "DUCKY_ALLOW", "only an address is hidden: {message}");
    }
}

#[test]
fn a_subcommand_that_names_no_server_takes_the_port_from_the_daemons_variable() {
    let ducky = |port: &str, server: &str, arguments: &[&str]| {
        let output = run(Command::new(BINARY).env("DUCKY_PORT", port).env("DUCKY_SERVER", server).args(arguments), b"");
        (output.status.code().unwrap(), String::from_utf8(output.stderr).unwrap())
    };
    // These come first, with an invalid key, so that nothing is sent to the default port if the variable is ignored.
    for port in ["0", "65536", "-1", "20018x"] {
        let (code, message) = ducky(port, "", &["set", "a b", "v"]);
        assert!(code == 2 && message.contains(&format!("DUCKY_PORT: '{port}'")), "{message}");
    }
    for port in [KUBERNETES[0].1, " ", "many"] {
        assert!(ducky(port, "", &["set", "a b", "v"]).1.contains("invalid key"));
    }
    let (daemon, closed) = (Daemon::start(&[]), free_port().to_string());
    assert!(ducky(&closed, "", &["stats"]).1.contains(&format!("localhost:{closed}: nothing listening")));
    let port = format!(" {}\r", daemon.address().port());
    for line in ["set k v", "get k", "ttl k", "keys", "del k", "load", "stats", "set k v", "flush"] {
        assert_eq!(ducky(&port, "", &line.split(' ').collect::<Vec<_>>()).0, 0, "{line}");
    }
    assert_eq!((daemon.stat("sets"), daemon.stat("items")), (2, 0));
    let mut command = Command::new(BINARY);
    command.env("DUCKY_LISTEN", daemon.address().to_string()).env("DUCKY_PORT", &closed);
    assert!(succeed(command.arg("stats"), b"").contains("sets=2"));
    for other in [&closed, "0"] {
        assert_eq!([ducky(other, &port, &["stats"]).0, ducky(other, "", &["stats", "-s", &port]).0], [0, 0]);
    }
}

#[test]
fn a_subcommand_asks_the_daemon_that_ducky_listen_names() {
    let daemon = Daemon::spawn(Command::new(BINARY).arg("--listen=127.0.0.2:0"));
    let (port, closed) = (daemon.address().port().to_string(), free_port().to_string());
    let ducky = |listen: &str, port: &str, key| {
        let mut command = Command::new(BINARY);
        let output = run(command.env("DUCKY_LISTEN", listen).env("DUCKY_PORT", port).args(["get", key]), b"");
        (output.status.code().unwrap(), String::from_utf8(output.stderr).unwrap())
    };
    daemon.udp().ask("SET k v");
    assert_eq!(ducky("127.0.0.2", &port, "k").0, 0);
    assert_eq!(ducky(&format!("127.0.0.2:{port},::1"), &closed, "k").0, 0);
    assert!(ducky("0.0.0.0", &closed, "k").1.contains(&format!("127.0.0.1:{closed}: nothing listening")));
    assert!(ducky("none", &closed, "k").1.contains(&format!("localhost:{closed}: nothing listening")));
    assert!(ducky("127.0.0.2:0", &closed, "k").1.contains("DUCKY_LISTEN leaves the port"));
}

#[test]
fn a_misspelt_variable_gets_a_suggestion() {
    let daemon = Daemon::spawn(Command::new(BINARY).env("DUCKY_MEMROY", "1G").env("DUCKY_SERVER", "for-clients"));
    let warnings: Vec<_> = daemon.greeting.iter().filter(|line| line.contains("DUCKY_")).collect();
    assert!(matches!(warnings[..], [line] if line.contains("DUCKY_MEMROY") && line.contains("DUCKY_MEMORY")));
}

#[test]
fn signals_that_ask_for_a_reload_lose_nothing() {
    let daemon = Daemon::start(&[]);
    daemon.udp().ask("SET k v");
    for signal in ["HUP", "USR1", "USR2"] {
        daemon.process.signal(signal);
        assert!(daemon.logs("nothing to reload").contains("SIGTERM saves and stops"));
        assert_eq!(daemon.udp().ask("GET k"), "200 OK v\n");
    }
}

fn overfill(daemon: &Daemon) {
    let (mut tcp, value) = (daemon.tcp("memcached"), letters(1, 50_000));
    (0..6_000).for_each(|number| tcp.check(format!("set {number} 0 0 50000\r\n{value}\r\n"), "STORED\r\n"));
    assert!(daemon.stat("evictions") > 0 && daemon.stat("items") > 500 && daemon.stat("limit") < 128 << 20);
    assert!(daemon.client().get("5999").unwrap() == Some(value.into()));
}

#[test]
fn under_a_low_memory_limit_it_warns_and_evicts() {
    for setup in ["ulimit -v 131072", "ulimit -d 131072"] {
        let daemon = Daemon::after(setup, &["-m256", "--memcached=127.0.0.1:0"]);
        overfill(&daemon);
        assert!(daemon.greeting.concat().contains("--memory is lowered"), "{:?}", daemon.greeting);
    }
}

#[test]
fn when_the_system_refuses_memory_later_it_warns_and_evicts() {
    let daemon = Daemon::with_all_listeners(&["-m256"]);
    let limit = (daemon.process.status("VmSize") << 10) + (100 << 20);
    succeed(Command::new("prlimit").arg(format!("--as={limit}")).arg(format!("--pid={}", daemon.process.0.id())), b"");
    overfill(&daemon);
    daemon.logs("refused more memory");
}

#[test]
fn a_limit_above_the_memory_there_is_gets_a_warning() {
    let machine = std::fs::read_to_string("/proc/meminfo").unwrap();
    let kibibytes: u64 = machine.split_whitespace().nth(1).unwrap().parse().unwrap();
    let warns = |limit| Daemon::start(&["-m", limit]).greeting.concat().contains("--memory is more than");
    assert!(!warns("4M") && (warns("256G") || kibibytes >= 256 << 20));
}
