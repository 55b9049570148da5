//! Noticing that this process is the child of a fork(2).

use std::marker::PhantomData;
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU64, Ordering};

/// A number that is greater in a child than in any of its ancestors. A pid would not do: it can be reused,
/// and a child in a new pid namespace can have its parent's.
pub fn generation() -> u64 {
    static GENERATION: AtomicU64 = AtomicU64::new(0);
    static IS_REGISTERED: AtomicBool = AtomicBool::new(false);
    extern "C" fn in_child() {
        GENERATION.fetch_add(1, Ordering::Relaxed);
    }
    // Not a `Once`, which a fork could leave locked. Registering twice does no harm.
    if !IS_REGISTERED.load(Ordering::Acquire) {
        // SAFETY: the handler only adds to an atomic, which the child of a threaded process may do.
        if unsafe { libc::pthread_atfork(None, None, Some(in_child)) } == 0 {
            IS_REGISTERED.store(true, Ordering::Release);
        }
    }
    GENERATION.load(Ordering::Relaxed)
}

/// A value that each process makes anew. It takes no lock, since a child has no thread to release one.
#[derive(Debug)]
pub struct PerProcess<T> {
    /// A boxed value and its generation. One that is replaced is leaked, as other threads may still refer to it.
    current: AtomicPtr<(u64, T)>,
    /// Makes this `Send` and `Sync` only where threads may share and drop a `T`.
    owns: PhantomData<std::sync::Arc<T>>,
}

impl<T> PerProcess<T> {
    pub fn new(value: T) -> PerProcess<T> {
        PerProcess { current: AtomicPtr::new(Box::into_raw(Box::new((generation(), value)))), owns: PhantomData }
    }

    /// This process's value. If there is none yet, `renew` makes it, and is shown the inherited one.
    pub fn get<E>(&self, renew: impl Fn(&T) -> Result<T, E>) -> Result<&T, E> {
        loop {
            let current = self.current.load(Ordering::Acquire);
            // SAFETY: it came from a box, and no box that was stored is freed before `self` is dropped.
            let (made_in, value) = unsafe { &*current };
            if *made_in == generation() {
                return Ok(value);
            }
            let new = Box::into_raw(Box::new((generation(), renew(value)?)));
            if self.current.compare_exchange(current, new, Ordering::AcqRel, Ordering::Acquire).is_err() {
                // SAFETY: another thread was first, so this box was never shared.
                drop(unsafe { Box::from_raw(new) });
            }
        }
    }
}

impl<T> Drop for PerProcess<T> {
    fn drop(&mut self) {
        // SAFETY: it came from a box, and nothing borrows from `self` any more.
        drop(unsafe { Box::from_raw(*self.current.get_mut()) });
    }
}
