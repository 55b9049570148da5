//! Running a future to its end though nobody awaits it.
//!
//! It is polled by whoever wakes it, which is the thread of an async handle's driver. The future of a blocking handle
//! ends in its first poll.

use std::pin::Pin;
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Context, Wake, Waker};

pub type BoxFuture<T> = Pin<Box<dyn Future<Output = T> + Send>>;

/// Polls `future` now, and whenever it is woken. Its output is dropped.
pub fn spawn<T: 'static>(future: BoxFuture<T>) {
    Arc::new(Task(Mutex::new(Some(future)))).wake();
}

/// Awaits `future`, and spawns the rest of it if this is dropped first.
pub async fn finish_even_if_dropped<T: 'static>(future: BoxFuture<T>) -> T {
    let mut unfinished = SpawnOnDrop(Some(future));
    let output = unfinished.0.as_mut().expect("it has just been set").await;
    unfinished.0 = None;
    output
}

struct Task<T>(Mutex<Option<BoxFuture<T>>>);

impl<T: 'static> Wake for Task<T> {
    fn wake(self: Arc<Self>) {
        let waker = Waker::from(self.clone());
        let mut future = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        future.take_if(|future| future.as_mut().poll(&mut Context::from_waker(&waker)).is_ready());
    }
}

struct SpawnOnDrop<T: 'static>(Option<BoxFuture<T>>);

impl<T> Drop for SpawnOnDrop<T> {
    fn drop(&mut self) {
        // The panic may be the future's own, and then it must not be polled again.
        if let Some(future) = self.0.take().filter(|_| !std::thread::panicking()) {
            spawn(future);
        }
    }
}
