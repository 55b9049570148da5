//! Large values: in few datagrams where the path allows it, exact where it does not, and in nobody's way.

use crate::handle::{Handle, async_client};
use crate::polling::run_tasks;
use crate::proxy::Proxy;
use crate::support::*;

/// The UDP payload at an MTU of 1,280.
const NARROW: usize = 1232;
const FAULTS: Faults = Faults { drop: 10, duplicate: 5, reorder: 20 };

/// The fewest datagrams, in and out, of several tries, since a busy machine causes retries.
fn fewest_datagrams(daemon: &Daemon, mut call: impl FnMut()) -> u64 {
    let total = || daemon.stat("datagrams_in") + daemon.stat("datagrams_out");
    let count = |_| {
        let before = total();
        call();
        total() - before
    };
    (0..5).map(count).min().unwrap()
}

#[test]
fn a_megabyte_takes_few_datagrams_on_loopback() {
    let (daemon, value) = (Daemon::start(&[]), noise(1, 1_000_000));
    let mut client = daemon.client();
    let mut counts = vec![
        fewest_datagrams(&daemon, || client.set("k", &value).unwrap()),
        fewest_datagrams(&daemon, || assert!(client.get("k").unwrap().unwrap() == value)),
    ];
    for handle in Handle::both(daemon.address()) {
        counts.push(fewest_datagrams(&daemon, || handle.set("k", &value).unwrap()));
        counts.push(fewest_datagrams(&daemon, || assert!(handle.get("k").unwrap().unwrap() == value)));
    }
    // Parts of 1 KiB would take about a thousand.
    assert!(counts.iter().all(|&count| count < 100), "{counts:?}");
}

#[test]
fn values_of_every_size_cross_a_bad_link() {
    let daemon = Daemon::start(&[]);
    let around_parts = [1, 8, 31, 32, 60, 61, 62, 63, 64, 124].map(|kibibytes| kibibytes << 10);
    let sizes = around_parts.into_iter().flat_map(|size| [size, size + 1]).chain([0, 1, 1 << 20]);
    for longest in [usize::MAX, NARROW] {
        let proxy = Proxy::start(daemon.address());
        proxy.mistreat(1, FAULTS, longest);
        for (seed, handle) in (0..).zip(Handle::both(proxy.address)) {
            for size in sizes.clone() {
                let value = noise(seed + size as u64, size);
                handle.set("k", &value).unwrap();
                assert!(handle.get("k").unwrap() == Some(value), "{size} bytes, in datagrams of {longest}");
            }
        }
    }
}

#[test]
fn a_read_or_a_write_may_be_the_first_to_find_the_path_narrow() {
    let daemon = Daemon::start(&[]);
    let (proxy, mut direct) = (Proxy::start(daemon.address()), daemon.client());
    // The first would be one datagram on loopback.
    for size in [2_000, 200_000] {
        for (seed, is_write) in [(1, true), (2, false)] {
            // Large datagrams have worked for these handles, until the route changes.
            for handle in Handle::both(proxy.address) {
                let value = noise(seed, size);
                proxy.pass_all();
                handle.set("k", noise(0, size)).unwrap();
                handle.get("k").unwrap();
                proxy.mistreat(seed, FAULTS, NARROW);
                let found = if is_write {
                    handle.set("k", &value).unwrap();
                    direct.get("k")
                } else {
                    direct.set("k", &value).unwrap();
                    handle.get("k")
                };
                assert!(found.unwrap() == Some(value), "{size} bytes, is_write: {is_write}");
            }
        }
    }
}

#[test]
fn transfers_at_the_same_time_stay_apart_on_a_narrow_bad_link() {
    let daemon = Daemon::start(&[]);
    let proxy = Proxy::start(daemon.address());
    proxy.mistreat(1, FAULTS, NARROW);
    let client = async_client(proxy.address);
    run_tasks(12, |number| {
        let (client, value) = (client.clone(), noise(number, 100_000));
        async move {
            client.set(number.to_string(), &value).await.unwrap();
            assert!(client.get(number.to_string()).await.unwrap() == Some(value));
        }
    });
    assert_eq!(daemon.stat("sets"), 12);
}

#[test]
fn a_read_never_mixes_two_values() {
    const SIZE: usize = 300_000;
    let daemon = Daemon::start(&[]);
    let (proxy, mut writer) = (Proxy::start(daemon.address()), daemon.client());
    for handle in Handle::both(proxy.address) {
        writer.set("k", noise(1, SIZE)).unwrap();
        // The request, and the first part.
        proxy.hold_after(2);
        let found = std::thread::scope(|scope| {
            let read = scope.spawn(|| handle.get("k").unwrap().unwrap());
            eventually("the read is held up", || proxy.is_holding());
            writer.set("k", noise(2, SIZE)).unwrap();
            proxy.pass_all();
            read.join().unwrap()
        });
        assert!(found == noise(1, SIZE) || found == noise(2, SIZE));
        proxy.release();
    }
}

#[test]
fn small_calls_finish_while_a_large_transfer_is_held_up() {
    // Only the value's second half is held, so the transfer is well under way.
    let value = [vec![b'-'; 500_000], vec![b'~'; 500_000]].concat();
    let daemon = Daemon::start(&[]);
    for is_write in [true, false] {
        for index in 0..2 {
            let proxy = Proxy::start(daemon.address());
            let handle = &Handle::both(proxy.address)[index];
            proxy.hold_those_with(b"~~~~~~~~");
            std::thread::scope(|scope| {
                let transfer = scope.spawn(|| match is_write {
                    true => handle.set("large", &value).unwrap(),
                    false => assert!(handle.get("large").unwrap().unwrap() == value),
                });
                eventually("the transfer is held up", || proxy.is_holding());
                handle.write_and_read("small", 20);
                assert!(!transfer.is_finished());
                proxy.release();
            });
        }
    }
}
