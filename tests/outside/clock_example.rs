//! The clock example, with rdate, netcat and a real chronyd.

use crate::clocks::with_faketime;
use crate::support::*;
use crate::{example, shell};
use std::net::UdpSocket;
use std::process::Command;

#[test]
fn rdate_and_netcat_read_the_servers_and_other_servers_get_no_answer() {
    let (daytime, time) = (free_port(), free_port());
    let flags = ["serve", "--daytime", &format!("127.0.0.1:{daytime}"), "--time", &format!("127.0.0.1:{time}")];
    let _server = Peer::start(example("clock").args(flags), daytime);
    for command in
        [format!("echo hello | nc.openbsd 127.0.0.1 {daytime} | tr -d '\\r'"), format!("rdate -pu -o {time} 127.0.0.1")]
    {
        let error =
            shell(&format!(r#"told=$({command}); [ -n "$told" ]; echo $(($(date +%s) - $(date +%s -d "$told")))"#));
        assert!((-1..20).contains(&error.trim().parse().unwrap()), "{command}: {error}");
    }
    let servers = [("127.0.0.2", time), ("127.0.0.2", 37)].map(|address| Udp(UdpSocket::bind(address).unwrap()));
    servers.iter().for_each(|server| assert_eq!(server.0.send_to(b"time", ("127.0.0.1", time)).unwrap(), 4));
    let client = Udp::connect(([127, 0, 0, 1], time).into());
    for request in [0, 2_000] {
        client.send(vec![0; request]);
        assert_eq!(client.receive().len(), 4);
    }
    assert!(servers.iter().all(Udp::has_nothing_waiting));
}

/// A chronyd that never sets the clock and has no source but `setting`. It is unpacked, since installing starts one.
fn chronyd(scratch: &Scratch, setting: &str) -> (Process, String) {
    let (directory, port) = (scratch.path().display(), free_port());
    shell(&format!("cd {directory}; apt-get download -qq chrony; dpkg -x chrony_*.deb ."));
    let settings = format!(
        "port {port}\nbindaddress 127.0.0.1\nallow 127.0.0.1\ncmdport 0\nbindcmdaddress /\npidfile {directory}/pid\n{setting}\n"
    );
    let mut command = Command::new(scratch.path().join("usr/sbin/chronyd"));
    let process = Process::spawn(
        command.args(["-x", "-4", "-d", "-L", "2", "-u", "root", "-f"]).arg(scratch.write("settings", settings)),
    );
    eventually("it listens", || shell("ss -Huln").contains(&format!(":{port} ")));
    (process, format!("127.0.0.1:{port}"))
}

#[test]
fn the_client_agrees_with_chronyd_and_check_notices_a_wrong_clock() {
    let scratch = Scratch::new();
    let (_chronyd, server) = chronyd(&scratch, "local stratum 8");
    let report = succeed(example("clock").args(["ntp", &server]), b"");
    let offset: f64 = report.split_once("offset:").unwrap().1.split_whitespace().next().unwrap().parse().unwrap();
    assert!(offset.abs() < 0.5 && report.contains("8 (secondary)") && report.contains("127.127.1.1"), "{report}");
    for (offset, code, verdict) in [("+0", 0, "right"), ("+4", 1, "ahead of"), ("-1h", 1, "behind")] {
        let daemon = Daemon::spawn(with_faketime().env("FAKETIME", offset).args(ALL_LISTENERS));
        let cache = daemon.addresses("memcached")[0].to_string();
        let output = run(example("clock").args(["check", "--memcached", &cache, "--ntp", &server]), b"");
        assert!(
            output.status.code() == Some(code) && String::from_utf8_lossy(&output.stdout).contains(verdict),
            "{output:?}"
        );
    }
}

#[test]
fn a_chronyd_with_no_source_is_unsynchronised() {
    let scratch = Scratch::new();
    let (_chronyd, server) = chronyd(&scratch, "");
    let output = run(example("clock").args(["ntp", &server]), b"");
    assert!(
        output.status.code() == Some(2) && String::from_utf8_lossy(&output.stderr).contains("unsynchronised"),
        "{output:?}"
    );
}
