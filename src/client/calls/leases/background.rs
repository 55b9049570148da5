//! Running a future to its end though nobody awaits it.
//!
//! It is polled by whoever wakes it, which is the thread of an async handle's driver. The future of a blocking handle
//! ends in its first poll.

use std::pin::Pin;
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Context, Poll, Wake, Waker};

type BoxFuture<T> = Pin<Box<dyn Future<Output = T> + Send>>;

/// A future that is finished in the background if it is dropped first, even before it has begun. Its output is then
/// dropped. The mutex only makes it `Sync`.
pub struct FinishOnDrop<T: 'static>(Mutex<Option<BoxFuture<T>>>);

impl<T> FinishOnDrop<T> {
    pub fn new(future: impl Future<Output = T> + Send + 'static) -> FinishOnDrop<T> {
        FinishOnDrop(Mutex::new(Some(Box::pin(future))))
    }

    /// Drops the future after all. It must not be polled afterwards.
    pub fn cancel(&mut self) {
        *self.future() = None;
    }

    fn future(&mut self) -> &mut Option<BoxFuture<T>> {
        self.0.get_mut().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<T> Future for FinishOnDrop<T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<T> {
        // It is taken out, so that one that panics is not polled again.
        let mut future = self.future().take().expect("it has neither ended nor been cancelled");
        let result = future.as_mut().poll(context);
        *self.future() = result.is_pending().then_some(future);
        result
    }
}

impl<T> Drop for FinishOnDrop<T> {
    fn drop(&mut self) {
        if let Some(future) = self.future().take() {
            Arc::new(Task(Mutex::new(Some(future)))).wake();
        }
    }
}

struct Task<T>(Mutex<Option<BoxFuture<T>>>);

impl<T: 'static> Wake for Task<T> {
    fn wake(self: Arc<Self>) {
        let waker = Waker::from(self.clone());
        let mut future = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        future.take_if(|future| future.as_mut().poll(&mut Context::from_waker(&waker)).is_ready());
    }
}
