//! Driving futures: a step at a time, or as many tasks.

use crate::support::PATIENCE;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};
use tokio::runtime::Runtime;

/// Polls with a waker that wakes nobody, so whoever awaits the future later brings another.
pub fn poll_once<F: Future + Unpin>(future: &mut F) -> Poll<F::Output> {
    Pin::new(future).poll(&mut Context::from_waker(Waker::noop()))
}

/// Polls until the future is ready or `condition` holds.
#[track_caller]
pub fn poll_until<F: Future + Unpin>(future: &mut F, condition: impl Fn() -> bool) -> Poll<F::Output> {
    let start = Instant::now();
    loop {
        let result = poll_once(future);
        if result.is_ready() || condition() {
            return result;
        }
        assert!(start.elapsed() < PATIENCE, "gave up polling");
        std::thread::sleep(Duration::from_micros(200));
    }
}

/// Runs `count` tasks at once under tokio, to their end.
pub fn run_tasks<F: Future<Output = ()> + Send + 'static>(count: u64, task: impl Fn(u64) -> F) {
    let runtime = Runtime::new().unwrap();
    let tasks: Vec<_> = (0..count).map(|number| runtime.spawn(task(number))).collect();
    for task in tasks {
        runtime.block_on(task).unwrap();
    }
}
