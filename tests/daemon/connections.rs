//! TCP connections: their number, their memory, and fairness between them.

use crate::support::*;
use std::time::Duration;

const MIB: usize = 1 << 20;

fn with_large_value(arguments: &[&str]) -> (Daemon, String) {
    let (daemon, value) = (Daemon::with_all_listeners(arguments), letters(1, MIB));
    daemon.client().set("large", &value).unwrap();
    (daemon, format!("VALUE large 0 {MIB}\r\n{value}\r\nEND\r\n"))
}

fn two_thousand_connections_are_served_beside_udp(mode: &str) {
    // The limit on descriptors is for a whole process.
    alone(|| {
        assert!(ducky::internals::raise_descriptor_limit(4096).unwrap() >= 4096, "this test needs 4,096 descriptors");
        let daemon = Daemon::after("ulimit -Sn 1024", &["--memcached=127.0.0.1:0", "--max-connections=4096", mode]);
        let (udp, mut connections) = (daemon.udp(), (0..2000).map(|_| daemon.tcp("memcached")).collect::<Vec<_>>());
        for (number, tcp) in connections.iter().enumerate() {
            tcp.send(format!("set k{number} 0 0 1\r\nv\r\n"));
        }
        for (number, tcp) in connections.iter_mut().enumerate() {
            assert_eq!(tcp.line(), "STORED\r\n");
            assert_eq!(udp.ask(format!("GET k{number}")), "200 OK v\n");
        }
        assert_eq!(daemon.stat("connections"), 2000);
    });
}

fn a_client_past_the_limit_waits_for_a_place(mode: &str) {
    let daemon = Daemon::with_all_listeners(&["--max-connections=1", mode]);
    let mut first = daemon.tcp("memcached");
    first.check("mn\r\n", "MN\r\n");
    let mut second = daemon.tcp("memcached");
    second.send("set k 0 0 1\r\nv\r\n");
    first.check("get k\r\n", "END\r\n");
    drop(first);
    assert_eq!(second.line(), "STORED\r\n");
}

#[test]
fn too_few_descriptors_cause_a_warning_and_no_spinning() {
    // The descriptors that it inherits are ones it does not know of, so accept(2) runs out all the same.
    for setup in ["ulimit -n 32", "ulimit -n 32; exec 20</dev/null 21</dev/null"] {
        let daemon = Daemon::after(setup, &["--memcached=127.0.0.1:0"]);
        assert!(daemon.greeting.concat().contains("--max-connections is lowered from 1024"));
        let mut connections: Vec<_> = (0..50).map(|_| daemon.tcp("memcached")).collect();
        assert_eq!(daemon.udp().ask("SET k v"), "201 STATUS_CREATED\n");
        let before = daemon.process.cpu_time();
        std::thread::sleep(Duration::from_millis(500));
        assert!(daemon.process.cpu_time() - before < Duration::from_millis(50));
        connections.drain(..).for_each(|mut tcp| tcp.check("mn\r\n", "MN\r\n"));
    }
}

fn an_idle_connection_is_closed(mode: &str) {
    let daemon = Daemon::with_all_listeners(&["--idle-timeout=1", mode]);
    let mut tcp = daemon.tcp("memcached");
    tcp.check("mn\r\n", "MN\r\n");
    assert_eq!(tcp.rest(), b"");
    assert_eq!(daemon.stat("connections_timed_out"), 1);
}

fn a_get_of_200_000_keys_takes_bounded_memory_and_gives_it_back(mode: &str) {
    let daemon = Daemon::with_all_listeners(&[mode]);
    let (mut tcp, key, value) = (daemon.tcp("memcached"), letters(1, 30), letters(2, 500));
    tcp.check(format!("set {key} 0 0 500\r\n{value}\r\n"), "STORED\r\n");
    let before = daemon.process.status("VmRSS");
    tcp.check(
        format!("get{}\r\n", format!(" {key}").repeat(200_000)),
        &(format!("VALUE {key} 0 500\r\n{value}\r\n").repeat(200_000) + "END\r\n"),
    );
    assert!(daemon.process.status("VmHWM") < before + 20 * 1024);
    assert!(daemon.process.status("VmRSS") < before + 2 * 1024);
}

fn megabytes_of_quiet_gets_may_be_written_before_any_read(mode: &str) {
    let daemon = Daemon::with_all_listeners(&[mode]);
    daemon.client().set("key", letters(1, 200)).unwrap();
    let mut tcp = daemon.tcp("memcached");
    tcp.send([binary_request(0x0d, 0, [b"", b"key", b""]).repeat(250_000), binary_request(0x0a, 0, [b""; 3])].concat());
    (0..250_000).for_each(|_| assert_eq!(tcp.packet().len(), 24 + 4 + 3 + 200));
    assert_eq!(tcp.packet()[1], 0x0a);
}

fn clients_that_wrote_ahead_and_vanished_give_way_to_one_that_needs_to(mode: &str) {
    let (daemon, _) = with_large_value(&[mode]);
    let gets = "get large\r\n".repeat(700_000);
    let hogs = [(); 2].map(|()| daemon.tcp("memcached"));
    hogs.iter().for_each(|hog| hog.send(&gets));
    daemon.client().set("key", letters(1, 200)).unwrap();
    let mut tcp = daemon.tcp("memcached");
    tcp.send("mg key v\r\n".repeat(800_000));
    (0..800_000).for_each(|_| assert_eq!(tcp.line().len() + tcp.line().len(), 210));
}

fn clients_that_never_read_or_never_finish_stop_nobody(mode: &str) {
    let (daemon, reply) = with_large_value(&[mode]);
    let hogs: Vec<_> = (0..80).map(|_| daemon.tcp("memcached")).collect();
    for (number, hog) in hogs.iter().enumerate() {
        hog.send(if number % 2 == 0 {
            "get large\r\n".repeat(100)
        } else {
            // More than one read takes, so that the daemon sets room aside for the whole value.
            format!("set k 0 0 {MIB}\r\n{}", letters(1, 300_000))
        });
    }
    let mut tcp = daemon.tcp("memcached");
    tcp.check("set small 0 0 1\r\nv\r\nmg small v\r\n", "STORED\r\nVA 1\r\nv\r\n");
    assert_eq!(daemon.udp().ask("GET small"), "200 OK v\n");
    eventually("the hogs have used up the buffers", || daemon.stat("connections_timed_out") > 0);
    tcp.check("get large\r\n", &reply);
    tcp.check(format!("set k 0 0 {MIB}\r\n{}\r\n", letters(1, MIB)), "STORED\r\n");
    assert!(daemon.process.status("VmHWM") < 48 * 1024);
    drop(hogs);
    eventually("the buffers are given back", || daemon.process.status("VmRSS") < 14 * 1024);
}

fn more_large_values_at_once_than_the_buffers_hold_all_get_through(mode: &str) {
    let (daemon, reply) = with_large_value(&[mode]);
    let request = format!("set k 0 0 {MIB}\r\n{}\r\n", letters(1, MIB));
    let connections: Vec<_> = (0..60).map(|_| daemon.tcp("memcached")).collect();
    std::thread::scope(|scope| {
        for mut tcp in connections {
            let (request, reply) = (&request, &reply);
            scope.spawn(move || {
                tcp.check(request, "STORED\r\n");
                tcp.check("get large\r\n", reply);
            });
        }
    });
}

in_every_mode! {
    two_thousand_connections_are_served_beside_udp
    a_client_past_the_limit_waits_for_a_place
    an_idle_connection_is_closed
    a_get_of_200_000_keys_takes_bounded_memory_and_gives_it_back
    megabytes_of_quiet_gets_may_be_written_before_any_read
    clients_that_wrote_ahead_and_vanished_give_way_to_one_that_needs_to
    clients_that_never_read_or_never_finish_stop_nobody
    more_large_values_at_once_than_the_buffers_hold_all_get_through
}
