//! `ducky::Client` against the real daemon.

use crate::support::*;
use ducky::{Client, Error};
use std::net::UdpSocket;
use std::time::Duration;

#[test]
fn values_cross_a_relay_that_drops_repeats_and_reorders() {
    let daemon = Daemon::start(&[]);
    let relay = Relay::start(daemon.address(), 1, Faults { drop: 20, duplicate: 5, reorder: 20 });
    let mut client = Client::connect(relay.address).unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    for size in [0, 1, 1024, 1025, 1 << 20].into_iter().chain((0..12).map(|power| random.usize(..512 << power))) {
        let (key, value) = (letters(size as u64, 100), noise(size as u64, size));
        client.set(&key, &value).unwrap();
        assert!(client.get(&key).unwrap() == Some(value), "{size} bytes");
        assert!(client.delete(&key).unwrap());
    }
    assert_eq!(client.stats().unwrap().get("sets"), Some("17"));
    relay.stop();
}

#[test]
fn many_writes_keep_their_order_across_a_bad_link() {
    let daemon = Daemon::start(&[]);
    let relay = Relay::start(daemon.address(), 1, Faults { drop: 20, duplicate: 5, reorder: 20 });
    let mut client = Client::connect(relay.address).unwrap();
    let size = |number| if number % 501 == 0 { 40_000 } else { number as usize % 90 };
    let pairs: Vec<_> = (0..3_000).map(|number| ((number % 1_000).to_string(), noise(number, size(number)))).collect();
    client.set_many(&pairs).unwrap();
    let (keys, values): (Vec<_>, Vec<_>) = pairs[2_000..].iter().map(|(key, value)| (key, Some(value.clone()))).unzip();
    assert!(client.get_many(&keys).unwrap() == values && daemon.stat("sets") == 3_000);
    assert!(matches!(client.delete_many(&["0", "a b"]), Err(Error::InvalidKey)));
    assert_eq!((client.delete_many(&[&keys[..], &keys].concat()).unwrap(), daemon.stat("items")), (1_000, 0));
    relay.stop();
}

#[test]
fn many_threads_share_a_pool_and_a_wait_counts_against_the_timeout() {
    let daemon = Daemon::start(&[]);
    let pool = ducky::Pool::connect(daemon.address(), 2).unwrap().with_timeout(Duration::MAX);
    let work = |name: u64| {
        let pool = pool.clone();
        std::thread::spawn(move || {
            (0..200).all(|round| {
                pool.set(name.to_string(), noise(name * round, 100)).unwrap();
                pool.get(name.to_string()).unwrap() == Some(noise(name * round, 100))
            })
        })
    };
    assert!((0..16).map(work).collect::<Vec<_>>().into_iter().all(|thread| thread.join().unwrap()));
    daemon.process.signal("STOP");
    std::thread::scope(|scope| {
        let stuck = [(); 2].map(|()| scope.spawn(|| pool.keys("").unwrap().len()));
        (0..3).for_each(|_| {
            assert!(matches!(pool.with_timeout(Duration::from_millis(30)).get("k"), Err(Error::TimedOut)))
        });
        daemon.process.signal("CONT");
        assert_eq!(stuck.map(|thread| thread.join().unwrap()), [16; 2]);
    });
}

#[test]
fn each_address_is_tried() {
    let daemon = Daemon::start(&[]);
    let silent = UdpSocket::bind("127.0.0.1:0").unwrap();
    let closed = ([127, 0, 0, 1], free_port()).into();
    let mut client = Client::connect(&[closed, silent.local_addr().unwrap(), daemon.address()][..]).unwrap();
    client.set("k", "v").unwrap();
    assert_eq!(client.get("k").unwrap(), Some(b"v".into()));
}

#[test]
fn a_pool_uses_one_address_and_moves_together() {
    let daemons = [(); 2].map(|()| Daemon::start(&[]));
    let pool = ducky::Pool::connect(&daemons.each_ref().map(Daemon::address)[..], 8).unwrap();
    let all_read = |value: &str| {
        std::thread::scope(|scope| {
            for _ in 0..8 {
                scope.spawn(|| (0..200).for_each(|_| assert_eq!(pool.get("k").unwrap(), Some(value.into()))));
            }
        });
    };
    // A busy machine may have it start at either.
    pool.set("k", "old").unwrap();
    let first = &daemons[usize::from(daemons[0].stat("items") == 0)];
    all_read("old");
    // A call that had no time to be answered moves nothing.
    assert!(pool.with_timeout(Duration::ZERO).get("k").is_err());
    all_read("old");
    first.process.signal("STOP");
    // Nor does a short silence, however many calls time out in it.
    let get_within = |millis| pool.with_timeout(Duration::from_millis(millis)).get("k");
    assert!((0..7).all(|_| matches!(get_within(100), Err(Error::TimedOut))));
    first.process.signal("CONT");
    all_read("old");
    first.process.signal("STOP");
    assert!(matches!(get_within(2_500), Err(Error::TimedOut)));
    pool.set("k", "new").unwrap();
    first.process.signal("CONT");
    all_read("new");
}

#[test]
fn a_busy_pool_passes_a_closed_address_and_a_silent_one() {
    let (daemon, silent) = (Daemon::start(&[]), UdpSocket::bind("127.0.0.1:0").unwrap());
    let closed = [free_port(), free_port()].map(|port| ([127, 0, 0, 1], port).into());
    let served = ducky::Pool::connect(&[closed[0], silent.local_addr().unwrap(), daemon.address()][..], 8).unwrap();
    let unserved = ducky::Pool::connect(&closed[..], 8).unwrap();
    std::thread::scope(|scope| {
        for _ in 0..8 {
            scope.spawn(|| (0..50).for_each(|_| served.set("k", "v").unwrap()));
            scope.spawn(|| (0..50).for_each(|_| assert!(matches!(unserved.get("k"), Err(Error::NothingListening)))));
        }
    });
}

#[test]
fn one_lost_datagram_does_not_pick_the_next_address() {
    let (first, second) = (UdpSocket::bind("127.0.0.1:0").unwrap(), Daemon::start(&[]));
    let mut client = Client::connect(&[first.local_addr().unwrap(), second.address()][..]).unwrap();
    client.get("k").unwrap();
    first.set_nonblocking(true).unwrap();
    assert!((0..2).all(|_| first.recv(&mut [0; 64]).is_ok()));
}

#[test]
fn a_closed_port_and_a_silent_one_are_told_apart() {
    let closed = [free_port(), free_port()].map(|port| ([127, 0, 0, 1], port).into());
    assert!(matches!(Client::connect(&closed[..]).unwrap().get("k"), Err(Error::NothingListening)));
    let silent = UdpSocket::bind("127.0.0.1:0").unwrap();
    let mut client = Client::connect(silent.local_addr().unwrap()).unwrap();
    client.set_timeout(Duration::from_millis(50));
    assert!(matches!(client.get("k"), Err(Error::TimedOut)));
}

#[test]
fn a_late_reply_is_not_taken_for_the_next_answer() {
    let daemon = Daemon::start(&[]);
    let mut client = daemon.client();
    client.set("first", "1").unwrap();
    daemon.process.signal("STOP");
    client.set_timeout(Duration::from_millis(50));
    assert!(matches!(client.get("first"), Err(Error::TimedOut)));
    daemon.process.signal("CONT");
    client.set_timeout(Duration::MAX);
    assert_eq!(client.get("second").unwrap(), None);
}

#[test]
fn ten_thousand_abandoned_uploads_leave_memory_bounded() {
    let daemon = Daemon::start(&[]);
    let (udp, part) = (daemon.udp(), letters(1, 1024));
    for client in 0..10_000 {
        let reply = udp.ask(format!("#t PUT c{client} 1 k 0 1048576 {}\n{part}\n", client % 1024));
        assert!(reply.starts_with("#t 204") || reply == "#t 510 ERR_BUSY\n", "{reply}");
    }
    daemon.client().set("k", noise(1, 1 << 20)).unwrap();
    assert!(daemon.process.status("VmHWM") < 24 * 1024);
}

#[test]
fn an_embedded_server_stops_when_dropped() {
    let address = ([127, 0, 0, 1], free_port()).into();
    assert!(ducky::Server::start(address, 1024).is_err());
    let server = ducky::Server::start(address, 4 << 20).unwrap();
    let mut client = Client::connect(server.address()).unwrap();
    client.set("k", "v").unwrap();
    assert!(matches!(client.set_with_lifetime("k", "v", Duration::ZERO), Err(Error::InvalidLifetime)));
    drop(server);
    assert!(matches!(client.get("k"), Err(Error::NothingListening)));
}

#[test]
fn the_handles_cross_threads_and_unwinding() {
    fn check<T: Send + Sync + Unpin + std::panic::UnwindSafe + std::panic::RefUnwindSafe>(handle: T) -> T {
        std::thread::scope(|scope| scope.spawn(|| handle).join().unwrap())
    }
    let daemon = Daemon::start(&[]);
    check(daemon.client()).set("k", "v").unwrap();
    assert!(check(ducky::Pool::connect(daemon.address(), 1).unwrap()).delete("k").unwrap());
}
