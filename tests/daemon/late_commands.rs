//! Every kind of command, from a client that gave up waiting: alone, and after another client's set or delete.

use crate::protocols::Protocol::{self, *};
use crate::server::*;
use crate::support::*;
use std::thread::sleep;

/// What another client does to a key that holds `5`, while a command for that key waits.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Rival {
    Nothing,
    Sets8,
    Deletes,
}

const RIVALS: [Rival; 3] = [Rival::Nothing, Rival::Sets8, Rival::Deletes];
const MISS: &str = "a miss";

/// Each command, and what its key holds if it runs after each of `RIVALS`.
fn commands(key: &str, cas: u64) -> Vec<(Protocol, Vec<u8>, [&'static str; 3])> {
    let text = |line: &str, after| (Text, line.replace('K', key).replace('#', &cas.to_string()).into(), after);
    let binary = |opcode, cas, extras: &[u8], value: &[u8], after| {
        (Binary, binary_request(opcode, cas, [extras, key.as_bytes(), value]), after)
    };
    vec![
        text("delete K\r\n", [MISS; 3]),
        text("md K\r\n", [MISS; 3]),
        text("touch K -1\r\n", [MISS; 3]),
        text("gat -1 K\r\n", [MISS; 3]),
        text("touch K 600\r\n", ["5", "8", MISS]),
        text("incr K 2\r\n", ["7", "10", MISS]),
        text("ma K\r\n", ["6", "9", MISS]),
        text("cas K 0 0 1 #\r\nv\r\n", ["v", "8", MISS]),
        text("ms K 1 C#\r\nv\r\n", ["v", "8", MISS]),
        text("ms K 1 C1 I\r\nv\r\n", ["v", MISS, MISS]),
        text("set K 0 0 1\r\nv\r\n", ["v", MISS, MISS]),
        text("replace K 0 0 1\r\nv\r\n", ["v", MISS, MISS]),
        text("append K 0 0 1\r\nv\r\n", ["5v", MISS, MISS]),
        text("prepend K 0 0 1 noreply\r\nv\r\n", ["v5", MISS, MISS]),
        text("ms K 1\r\nv\r\n", ["v", MISS, MISS]),
        text("ms K 1 MA\r\nv\r\n", ["5v", MISS, MISS]),
        text("ms K 1 MA N0\r\nv\r\n", ["5v", MISS, MISS]),
        text("add K 0 0 1\r\nv\r\n", ["5", "8", MISS]),
        text("ms K 1 ME\r\nv\r\n", ["5", "8", MISS]),
        text("add K 0 0 5\r\nv", ["5", "8", MISS]),
        // The client's own changes of the key must not hide the rival's.
        text("set K 0 0 1\r\nv\r\nset K 0 0 1\r\nw\r\nset K 0 0 1\r\nx\r\n", ["x", MISS, MISS]),
        text("delete K\r\nadd K 0 0 1\r\nv\r\nms K 1 ME\r\nv\r\nms K 1 MA N0\r\nv\r\n", ["vv", MISS, MISS]),
        binary(0x04, 0, b"", b"", [MISS; 3]),
        binary(0x05, 0, &[&1_u64.to_be_bytes()[..], &[0; 8], &[0xff; 4]].concat(), b"", ["6", "9", MISS]),
        binary(0x01, cas, &[0; 8], b"v", ["v", "8", MISS]),
        binary(0x11, 0, &[0; 8], b"v", ["v", MISS, MISS]),
        binary(0x03, 0, &[0; 8], b"v", ["v", MISS, MISS]),
        binary(0x0e, 0, b"", b"v", ["5v", MISS, MISS]),
        binary(0x0f, 0, b"", b"v", ["v5", MISS, MISS]),
        binary(0x02, 0, &[0; 8], b"v", ["5", "8", MISS]),
        (WeensyDb, WeensyDb.delete(key), [MISS; 3]),
        (WeensyDb, WeensyDb.set(key, b"v"), ["v", MISS, MISS]),
    ]
}

struct Case {
    route: Route,
    key: String,
    request: Vec<u8>,
    rival: Rival,
    after: &'static str,
}

/// Stores `5` under a key for each command, transport and rival.
fn prepare(server: &Server) -> Vec<Case> {
    let (mut cases, mut setup) = (Vec::new(), server.open((Meta, Transport::Tcp)));
    for (transport, rival) in TRANSPORTS.into_iter().flat_map(|transport| RIVALS.map(|rival| (transport, rival))) {
        for index in 0..commands("", 0).len() {
            let key = format!("{transport:?}-{rival:?}-{index}").to_lowercase();
            // The second cas number is above 1.
            setup.send(format!("ms {key} 1 c\r\n5\r\n").repeat(2));
            setup.line();
            let cas = setup.line().trim()["HD c".len()..].parse().unwrap();
            let (protocol, request, after) = commands(&key, cas).remove(index);
            if server.protocols().contains(&protocol) {
                cases.push(Case { route: (protocol, transport), key, request, rival, after: after[rival as usize] });
            }
        }
    }
    cases
}

fn send_and_close(addresses: &Addresses, cases: &[Case]) {
    cases.iter().for_each(|case| drop(addresses.send(case.route, &case.request)));
}

/// Sends all that the rivals do, on a connection that then waits for the replies.
fn send_rivals(tcp: &Tcp, cases: &[Case]) {
    let request = |case: &Case| match case.rival {
        Rival::Nothing => Vec::new(),
        Rival::Sets8 => Meta.set(&case.key, b"8"),
        Rival::Deletes => Meta.delete(&case.key),
    };
    tcp.send(cases.iter().flat_map(request).chain(*b"mn\r\n").collect::<Vec<_>>());
}

/// Unless `rivals_ran_first`, the daemon may also have run a command before its rival, as they were sent.
fn check(server: &Server, cases: &[Case], rivals_ran_first: bool, situation: &str) {
    server.expect_all_closed();
    let mut tcp = server.open((Meta, Transport::Tcp));
    for Case { route, key, request, rival, after } in cases {
        let is_hit = Meta.ask(&mut tcp, format!("mg {key} v\r\n")) != "EN";
        let found = if is_hit { Meta.reply(&mut tcp) } else { MISS.into() };
        let in_order = [*after, "8", MISS][*rival as usize];
        let is_right = found == *after || (!rivals_ran_first && found == in_order);
        assert!(is_right, "{situation}, {route:?}, {rival:?}: {} left {found}", request.escape_ascii());
    }
}

/// The rival holds the only slot while the commands wait for it, and then writes. Returns it with its connection open.
fn overtake_at_the_limit(server: &Server, cases: &[Case]) -> Tcp {
    let mut rival = server.open((Meta, Transport::Tcp));
    server.settle();
    send_and_close(server, cases);
    sleep(TOO_LONG);
    send_rivals(&rival, cases);
    rival.until("MN\r\n");
    rival
}

fn after_a_wait_for_a_slot(mode: &str) {
    let server = Server::start(&["--max-connections=1", mode]);
    let cases = prepare(&server);
    drop(overtake_at_the_limit(&server, &cases));
    check(&server, &cases, true, "at the limit");
}

fn after_a_pause(mode: &str) {
    allow_many_descriptors();
    at_once([false, true], |are_connected_first| {
        let server = Server::start(&[mode]);
        let cases = prepare(&server);
        let mut rival = server.open((Meta, Transport::Tcp));
        let clients = are_connected_first.then(|| Vec::from_iter(cases.iter().map(|case| server.open(case.route))));
        server.settle();
        server.daemon.process.signal("STOP");
        match clients {
            Some(clients) => clients.into_iter().zip(&cases).for_each(|(client, case)| client.send(&case.request)),
            None => send_and_close(&server, &cases),
        }
        sleep(TOO_LONG);
        send_rivals(&rival, &cases);
        server.daemon.process.signal("CONT");
        rival.until("MN\r\n");
        drop(rival);
        check(&server, &cases, false, if are_connected_first { "connected" } else { "in the backlog" });
    });
}

fn around_a_restart(mode: &str) {
    let at_a_stop = || {
        let unit = Unit::new(&["--max-connections=1", mode]);
        let server = unit.start();
        let cases = prepare(&server);
        let _rival = overtake_at_the_limit(&server, &cases);
        server.daemon.stop("TERM");
        check(&unit.start(), &cases, true, "at a stop");
    };
    let at_a_start = || {
        let unit = Unit::new(&[mode]);
        let server = unit.start();
        let cases = prepare(&server);
        server.daemon.stop("TERM");
        // It is first in the backlog, though it writes last.
        let mut rival = unit.send((Meta, Transport::Tcp), "");
        send_and_close(&unit, &cases);
        sleep(TOO_LONG);
        send_rivals(&rival, &cases);
        let server = unit.start();
        rival.until("MN\r\n");
        drop(rival);
        check(&server, &cases, false, "at a start");
    };
    at_once([&at_a_stop as &(dyn Fn() + Sync), &at_a_start], |case| case());
}

in_every_mode_and_with_passwords! {
    after_a_wait_for_a_slot
    after_a_pause
    around_a_restart
}
