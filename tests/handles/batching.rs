//! Waiting requests share datagrams, and what is in flight is bounded.

use crate::handle::{async_client, pool};
use crate::polling::run_tasks;
use crate::proxy::Proxy;
use crate::support::*;

const CALLS_EACH: u64 = 50;

fn datagrams_during(daemon: &Daemon, work: impl FnOnce()) -> u64 {
    let before = daemon.stat("datagrams_in");
    work();
    daemon.stat("datagrams_in") - before
}

#[test]
fn tasks_share_datagrams() {
    const TASKS: u64 = 500;
    let daemon = Daemon::start(&[]);
    let client = async_client(daemon.address());
    for is_write in [true, false] {
        let task = |number: u64| {
            let (client, key, value) = (client.clone(), number.to_string(), noise(number, 64));
            async move {
                for _ in 0..CALLS_EACH {
                    if is_write {
                        client.set(&key, &value).await.unwrap();
                    } else {
                        assert_eq!(client.get(&key).await.unwrap().unwrap(), value);
                    }
                }
            }
        };
        let datagrams = datagrams_during(&daemon, || run_tasks(TASKS, task));
        assert!(datagrams < TASKS * CALLS_EACH / 4, "{datagrams} datagrams, is_write: {is_write}");
    }
    assert_eq!(daemon.stat("sets"), TASKS * CALLS_EACH);
}

#[test]
fn threads_share_datagrams() {
    const THREADS: u64 = 64;
    let daemon = Daemon::start(&[]);
    let pool = pool(daemon.address());
    for is_write in [true, false] {
        let barrier = std::sync::Barrier::new(THREADS as usize);
        let work = |number: u64| {
            let (key, value) = (number.to_string(), noise(number, 64));
            barrier.wait();
            for _ in 0..CALLS_EACH {
                if is_write {
                    pool.set(&key, &value).unwrap();
                } else {
                    assert_eq!(pool.get(&key).unwrap().unwrap(), value);
                }
            }
        };
        let datagrams = datagrams_during(&daemon, || {
            std::thread::scope(|scope| {
                for number in 0..THREADS {
                    scope.spawn(move || work(number));
                }
            });
        });
        assert!(datagrams < THREADS * CALLS_EACH / 2, "{datagrams} datagrams, is_write: {is_write}");
    }
    assert_eq!(daemon.stat("sets"), THREADS * CALLS_EACH);
}

/// Each task stores a value of its own, reads it and deletes it.
fn set_get_and_delete(client: &ducky::AsyncClient, tasks: u64, size: impl Fn(u64) -> usize) {
    run_tasks(tasks, |number| {
        let (client, key, value) = (client.clone(), number.to_string(), noise(number, size(number)));
        async move {
            client.set(&key, &value).await.unwrap();
            assert!(client.get(&key).await.unwrap() == Some(value), "{key}");
            assert!(client.delete(&key).await.unwrap(), "{key}");
        }
    });
}

#[test]
fn ten_thousand_tasks_do_not_overflow_the_socket() {
    let daemon = Daemon::start(&[]);
    let size = |number| if number % 100 == 0 { 200_000 } else { number as usize % 2_000 };
    set_get_and_delete(&async_client(daemon.address()), 10_000, size);
    assert_eq!((daemon.stat("sets"), daemon.stat("datagrams_dropped")), (10_000, 0));
}

#[test]
fn shared_datagrams_cross_a_bad_link_and_each_write_runs_once() {
    for longest in [usize::MAX, 1232] {
        let daemon = Daemon::start(&[]);
        let proxy = Proxy::start(daemon.address());
        proxy.mistreat(1, Faults { drop: 10, duplicate: 10, reorder: 20 }, longest);
        set_get_and_delete(&async_client(proxy.address), 500, |number| number as usize % 200);
        assert_eq!((daemon.stat("sets"), daemon.stat("items")), (500, 0));
    }
}

#[test]
fn a_listing_takes_wide_replies_and_still_ends_where_those_are_dropped() {
    let daemon = Daemon::start(&[]);
    let pairs: Vec<_> = (0..20_000).map(|number| (format!("key:{number:06}"), "v")).collect();
    daemon.client().set_many(&pairs).unwrap();
    let [wide, narrow] = [usize::MAX, 1232].map(|longest| {
        let proxy = Proxy::start(daemon.address());
        proxy.mistreat(1, Faults::default(), longest);
        datagrams_during(&daemon, || assert_eq!(pool(proxy.address).keys("").unwrap().len(), pairs.len()))
    });
    assert!(2 * wide < narrow, "{wide} and {narrow} steps");
}

#[test]
fn long_keys_are_written_together_and_each_in_order() {
    let daemon = Daemon::start(&[]);
    let keys: Vec<_> = (0..300).map(|number| format!("{number:0101}")).collect();
    let pairs: Vec<_> = keys.iter().flat_map(|key| [(key, "old"), (key, "new")]).collect();
    let mut client = daemon.client();
    let datagrams = datagrams_during(&daemon, || client.set_many(&pairs).unwrap());
    assert!(datagrams < 300, "{datagrams} datagrams for 600 sets");
    let datagrams = datagrams_during(&daemon, || assert_eq!(client.delete_many(&keys).unwrap(), 300));
    assert!(datagrams < 150, "{datagrams} datagrams for 300 deletes");

    let proxy = Proxy::start(daemon.address());
    proxy.mistreat(1, Faults { drop: 10, duplicate: 10, reorder: 20 }, 1232);
    let pool = pool(proxy.address);
    pool.set_many(&pairs).unwrap();
    assert_eq!(client.get_many(&keys).unwrap(), vec![Some(b"new".to_vec()); 300]);
    assert_eq!(pool.delete_many(&[&keys[0], &keys[0], &keys[1]]).unwrap(), 2);
}
