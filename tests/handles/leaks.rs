//! Handles and dropped futures leave no thread, descriptor or memory behind.
#![allow(unsafe_code, reason = "an allocator cannot be written without it")]

use crate::handle::async_client;
use crate::polling::poll_once;
use crate::support::*;
use ducky::AsyncClient;
use futures_lite::FutureExt;
use futures_lite::future::block_on;
use std::alloc::{GlobalAlloc, Layout, System};
use std::net::UdpSocket;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Wake, Waker};
use std::time::Duration;

static BYTES_IN_USE: AtomicUsize = AtomicUsize::new(0);

struct CountingAllocator;

#[global_allocator]
static ALLOCATOR: CountingAllocator = CountingAllocator;

// SAFETY: the system's allocator does all the work.
unsafe impl GlobalAlloc for CountingAllocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        BYTES_IN_USE.fetch_add(layout.size(), Relaxed);
        // SAFETY: the caller's promises are passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        BYTES_IN_USE.fetch_sub(layout.size(), Relaxed);
        // SAFETY: the caller's promises are passed on.
        unsafe { System.dealloc(pointer, layout) }
    }
}

fn descriptors_and_threads() -> [usize; 2] {
    ["/proc/self/fd", "/proc/self/task"].map(|path| std::fs::read_dir(path).unwrap().count())
}

fn client_threads() -> usize {
    let threads = std::fs::read_dir("/proc/self/task").unwrap().flatten();
    let names = threads.filter_map(|thread| std::fs::read_to_string(thread.path().join("comm")).ok());
    names.filter(|name| name == "ducky-client\n").count()
}

/// Begins `count` calls of every kind, and drops them at whatever points they have reached.
fn begin_and_drop(client: &AsyncClient, count: usize) {
    let large = noise(1, 100_000);
    let call = async |number: usize| match number % 50 {
        0 => client.set("large", &large).await,
        1 => client.get("large").await.map(drop),
        2 => client.keys("").await.map(drop),
        3 => client.delete_prefix("none").await.map(drop),
        4 => client.stats().await.map(drop),
        5..10 => client.set_many(&[("a", "1"), ("b", "2")]).await,
        10..15 => client.get_many(&["a", "b"]).await.map(drop),
        // New keys each time, which shows anything that is kept for each key.
        15..20 => client.delete(fastrand::u64(..).to_string()).await.map(drop),
        20..35 => client.set(fastrand::u64(..).to_string(), [0; 100]).await,
        _ => client.get(fastrand::u64(..).to_string()).await.map(drop),
    };
    let mut calls: Vec<_> = (0..count).map(|number| Box::pin(call(number))).collect();
    for _ in 0..fastrand::usize(1..4) {
        calls.retain_mut(|call| poll_once(call).is_pending());
        std::thread::sleep(Duration::from_micros(fastrand::u64(..500)));
    }
    fastrand::shuffle(&mut calls);
}

#[test]
fn clones_share_one_thread_which_ends_with_the_last() {
    alone(|| {
        let daemon = Daemon::start(&[]);
        let before = descriptors_and_threads();
        let first = async_client(daemon.address());
        let mut clones = vec![first.clone(), first.with_timeout(PATIENCE)];
        block_on(first.set("k", "v")).unwrap();
        drop(first);
        while let Some(clone) = clones.pop() {
            assert_eq!(block_on(clone.get("k")).unwrap(), Some("v".into()));
            eventually("there is one thread", || client_threads() == 1);
            assert_eq!(descriptors_and_threads()[1], before[1] + 1);
        }
        eventually("nothing is left", || descriptors_and_threads() == before);
    });
}

#[test]
fn handles_with_dropped_futures_leave_nothing() {
    alone(|| {
        let (daemon, silent) = (Daemon::start(&[]), UdpSocket::bind("127.0.0.1:0").unwrap());
        let (before, bytes) = (descriptors_and_threads(), BYTES_IN_USE.load(Relaxed));
        for server in [daemon.address(), silent.local_addr().unwrap()] {
            for count in 0..50 {
                begin_and_drop(&async_client(server).with_timeout(Duration::MAX), count * 4);
            }
        }
        eventually("no descriptor or thread is left", || descriptors_and_threads() == before);
        eventually("no memory is left", || BYTES_IN_USE.load(Relaxed) < bytes + 4_096);
    });
}

#[test]
fn dropped_futures_do_not_add_up_in_a_handle_that_lives_on() {
    alone(|| {
        let (daemon, silent) = (Daemon::start(&[]), UdpSocket::bind("127.0.0.1:0").unwrap());
        for server in [daemon.address(), silent.local_addr().unwrap()] {
            // No timeout clears up after them.
            let client = async_client(server).with_timeout(Duration::MAX);
            let drop_futures = |rounds| (0..rounds).for_each(|_| begin_and_drop(&client, 500));
            // Its buffers and tables grow to their working size.
            drop_futures(20);
            let bytes = BYTES_IN_USE.load(Relaxed);
            drop_futures(200);
            // That is about ten bytes for each future.
            eventually("their memory is free", || BYTES_IN_USE.load(Relaxed) < bytes + (1 << 20));
        }
    });
}

/// A task that nothing but its waker keeps alive, as under an executor that has shut down.
struct Task {
    _client: AsyncClient,
}

impl Wake for Task {
    fn wake(self: Arc<Task>) {}
}

#[test]
fn the_last_handle_may_be_dropped_with_a_waker() {
    alone(|| {
        let daemon = Daemon::start(&[]);
        let before = descriptors_and_threads();
        for is_answered in [false, true] {
            let client = async_client(daemon.address());
            let waker = Waker::from(Arc::new(Task { _client: client.clone() }));
            daemon.process.signal("STOP");
            let mut read = async move { client.get("k").await }.boxed();
            assert!(read.poll(&mut Context::from_waker(&waker)).is_pending());
            drop(waker);
            if is_answered {
                daemon.process.signal("CONT");
                daemon.expect_idle();
            }
            drop(read);
            eventually("nothing is left", || descriptors_and_threads() == before);
        }
    });
}
