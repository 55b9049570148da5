//! Operators' tools, unmodified.

use crate::pane::Pane;
use crate::shell;
use crate::support::*;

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
    let guides = guides();
    let step = guides.lines().find(|line| line.starts_with(TOOL)).unwrap();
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
    let daemon = Daemon::start(&[]);
    let pane = Pane::open(80, &format!("{BINARY} stats --watch 0.02 -s {}", daemon.address()));
    eventually("the hit ratio has a graph", || {
        daemon.udp().ask("SET k v\nGET k\n");
        pane.rows().get(2).is_some_and(|row| row.starts_with("hit ratio") && row.matches('█').count() > 3)
    });
}

#[test]
fn on_a_narrow_terminal_watch_keeps_its_rows_and_shows_the_newest_figures() {
    for columns in [30, 20] {
        let daemon = Daemon::start(&[]);
        let pane = Pane::open(columns, &format!("echo above; {BINARY} stats --watch 0.1 -s {}", daemon.address()));
        let (full, empty) =
            if columns == 30 { ("100.0  █████", "0  ▁▁▁▁▁") } else { ("100.0", "0") };
        for (request, heading, ratio) in [("SET a v\nGET a\n", "1 items", full), ("SET b v\nGET c\n", "2 items", empty)]
        {
            eventually("the newest figures show", || {
                daemon.udp().ask(request);
                let rows = pane.rows();
                rows.len() > 3 && rows[1] == heading && rows[3].ends_with(&format!(" {ratio}"))
            });
        }
        let rows = pane.rows();
        let starts = ["above", "2 items", "requests/", "hit ratio", "evictions", "memory", "drops/s"];
        assert!(rows.len() == 7 && rows.iter().zip(starts).all(|(row, start)| row.starts_with(start)), "{rows:?}");
    }
}

#[test]
fn on_a_terminal_dump_shows_its_progress() {
    let (daemon, scratch, value) = (Daemon::start(&[]), Scratch::new(), letters(1, 100));
    let mut client = daemon.client();
    (0..3_000).for_each(|number| client.set(format!("key{number}"), &value).unwrap());
    let (pipe, server) = (scratch.path().join("pipe").display().to_string(), daemon.address());
    shell(&format!("mkfifo {pipe}"));
    // The dump is longer than a pipe holds, so it stands still halfway until it is read.
    let pane = Pane::open(80, &format!("{BINARY} dump -s {server} >{pipe}; read line"));
    let reader = std::fs::File::open(&pipe).unwrap();
    eventually("a count shows", || {
        let count = pane.rows().concat().strip_suffix(" items").map(|count| count.parse::<u32>().unwrap());
        count.is_some_and(|count| (1..3_000).contains(&count))
    });
    let dump = std::io::read_to_string(reader).unwrap();
    eventually("the total replaces it", || pane.rows() == ["items dumped: 3000"]);
    assert_eq!(dump.matches(&value).count(), 3_000);
    assert!(!dump.contains("items") && !dump.contains('\x1b'));
}
