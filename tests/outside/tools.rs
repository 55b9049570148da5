//! Operators' tools, unmodified.

use crate::shell;
use crate::support::*;
use std::process::Command;

const TOOL: &str = "/usr/share/memcached/scripts/memcached-tool";

fn fill(mut tcp: Tcp) {
    (0..3_000).for_each(|number| {
        tcp.check(format!("ms key{number} 4 F{number} T{}\r\nv\r\nv\r\n", number % 2 * 5_000), "HD\r\n")
    });
}

#[test]
fn memcacheds_tools_see_every_item() {
    let daemon = Daemon::with_all_listeners(&[]);
    fill(daemon.tcp("memcached"));
    let (server, port) = (daemon.addresses("memcached")[0], daemon.addresses("memcached")[0].port());
    let php = format!(
        r#"php -r '$m = new Memcached; $m->addServer("127.0.0.1", {port}); echo join("\n", $m->getAllKeys());'"#
    );
    for command in
        [format!("memcdump --servers={server}"), format!("{TOOL} {server} keys"), format!("{TOOL} {server} dump"), php]
    {
        assert_eq!(
            shell(&format!("timeout 20 {command} | grep -oE 'key[0-9]+' | sort | uniq -u | wc -l")),
            "3000\n",
            "{command}"
        );
    }
    let figures = |mode: &str, program: &str| {
        shell(&format!("timeout 20 {TOOL} {server} {mode} | tr -d '\\r' | awk '{program}'"))
    };
    assert_eq!(figures("display", "NR > 1 { print $1, $5, $6 }"), "1 3000 no\n");
    assert_eq!(figures("stats", "/curr_items/ { print $2 }"), "3000\n");
    assert_eq!(figures("sizes", "NR > 1 { sum += $2 } END { print sum }"), "3000\n");
}

#[test]
fn the_documented_migration_brings_flags_and_lifetimes() {
    let (daemon, memcached) = (Daemon::with_all_listeners(&[]), Peer::memcached(&["-o", "no_lru_maintainer"]));
    fill(Tcp::connect(memcached.address));
    let step = include_str!("../../examples/README.md").lines().find(|line| line.starts_with(TOOL)).unwrap();
    let step = step.replace("OLD:11211", &memcached.address.to_string());
    shell(&step.replace("NEW 11211", &daemon.addresses("memcached")[0].to_string().replace(':', " ")));
    let mut tcp = daemon.tcp("memcached");
    for number in 0..3_000 {
        tcp.send(format!("mg key{number} v f t\r\n"));
        let left: i32 = tcp.line().trim().strip_prefix(&format!("VA 4 f{number} t")).unwrap().parse().unwrap();
        assert!(
            tcp.bytes(6) == b"v\r\nv\r\n" && if number % 2 == 0 { left == -1 } else { (4_900..5_010).contains(&left) }
        );
    }
}

#[test]
fn promtool_accepts_the_metrics() {
    let daemon = Daemon::start(&[]);
    assert_eq!(
        shell(&format!("{BINARY} stats --prometheus -s {} | promtool check metrics 2>&1", daemon.address())),
        ""
    );
}

#[test]
fn on_a_terminal_watch_draws_graphs_in_place() {
    let (daemon, scratch) = (Daemon::start(&[]), Scratch::new());
    let socket = scratch.path().join("tmux").display().to_string();
    let _server = Process::spawn(Command::new("tmux").args(["-D", "-u", "-S", &socket]));
    eventually("tmux listens", || scratch.path().join("tmux").exists());
    shell(&format!("tmux -u -S {socket} new -d -x 80 -y 10 '{BINARY} stats --watch 0.02 -s {}'", daemon.address()));
    eventually("the hit ratio has a graph", || {
        daemon.udp().ask("SET k v\nGET k\n");
        let screen = shell(&format!("tmux -u -S {socket} capture-pane -p"));
        screen.lines().nth(2).is_some_and(|row| row.starts_with("hit ratio") && row.matches('█').count() > 3)
    });
}
