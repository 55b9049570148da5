//! The WeensyDB listener.

use crate::support::*;
use std::net::Shutdown;

#[test]
fn a_client_may_write_everything_shut_down_and_then_read() {
    let daemon = Daemon::with_all_listeners(&[]);
    let (mut tcp, value) = (daemon.tcp("weensydb"), noise(1, 1 << 20));
    tcp.send(
        [b"SET k 1048576\n", &value[..], b"\n", &b"Get k\r\n".repeat(20), b"delete k\nget k\nget unfinished"].concat(),
    );
    tcp.stream().shutdown(Shutdown::Write).unwrap();
    let hit = [b"VALUE k 1048576 ducky\r\n", &value[..], b"\r\nEND\r\n"].concat();
    assert!(tcp.rest() == [&b"STORED ducky\r\n"[..], &hit.repeat(20), b"DELETED ducky\r\nEND\r\n"].concat());
}

#[test]
fn anything_else_is_one_error_and_changes_nothing() {
    let daemon = Daemon::with_all_listeners(&[]);
    let mut tcp = daemon.tcp("weensydb");
    tcp.check("set k 0\r\n\r\n", "STORED ducky\r\n");
    let huge = "delete k\r\n".repeat(110_000);
    let refused_values = [format!("set k {}\r\n{huge}", huge.len()), format!("set {} 8\r\ndelete k", "k".repeat(251))];
    let malformed = ["", "get", "get k k", "delete", "set k", "set k -1", "stats", "set k 2\r\nabdelete k"];
    for request in refused_values.iter().map(String::as_str).chain(malformed) {
        tcp.check(format!("{request}\r\nget k\r\n"), "ERROR\r\nVALUE k 0 ducky\r\n\r\nEND\r\n");
    }
}
