//! Who may upload a large value now. Uploads share half of the memory, first come, first served.
//!
//! An upload is granted its whole size or nothing, so none waits while it holds what another is waiting for.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard};

pub struct UploadQuota {
    queue: Mutex<Queue>,
    /// The number of the first claim that waits, or `u64::MAX`. All before it have been granted.
    first_waiting: AtomicU64,
}

struct Queue {
    free_bytes: usize,
    /// The sizes of the claims that wait, by their numbers.
    waiting: BTreeMap<u64, usize>,
    next_number: u64,
}

/// A place in the queue, and then a part of the quota, until it is dropped.
pub struct Claim {
    quota: Arc<UploadQuota>,
    number: u64,
    size: usize,
}

impl UploadQuota {
    pub fn new(memory_limit: usize) -> Arc<UploadQuota> {
        let queue = Queue { free_bytes: memory_limit / 2, waiting: BTreeMap::new(), next_number: 0 };
        Arc::new(UploadQuota { queue: Mutex::new(queue), first_waiting: AtomicU64::new(u64::MAX) })
    }

    /// `size` must be within the quota.
    pub fn claim(self: &Arc<UploadQuota>, size: usize) -> Claim {
        let mut queue = self.queue();
        let number = queue.next_number;
        queue.next_number += 1;
        queue.waiting.insert(number, size);
        self.grant(&mut queue);
        Claim { quota: self.clone(), number, size }
    }

    pub fn has_waiters(&self) -> bool {
        self.first_waiting.load(SeqCst) != u64::MAX
    }

    fn grant(&self, queue: &mut Queue) {
        while let Some(first) = queue.waiting.first_entry().filter(|first| *first.get() <= queue.free_bytes) {
            queue.free_bytes -= first.remove();
        }
        self.first_waiting.store(queue.waiting.keys().next().copied().unwrap_or(u64::MAX), SeqCst);
    }

    fn queue(&self) -> MutexGuard<'_, Queue> {
        self.queue.lock().expect("a panic ends the daemon")
    }
}

impl Claim {
    pub fn is_granted(&self) -> bool {
        self.number < self.quota.first_waiting.load(SeqCst)
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut queue = self.quota.queue();
        if queue.waiting.remove(&self.number).is_none() {
            queue.free_bytes += self.size;
        }
        self.quota.grant(&mut queue);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn claims_are_granted_whole_and_in_order() {
        let quota = UploadQuota::new(200);
        let [first, second, large, small, last] = [50, 40, 50, 10, 10].map(|size| quota.claim(size));
        assert!(first.is_granted() && second.is_granted() && !large.is_granted() && !small.is_granted());
        drop(large);
        assert!(small.is_granted() && !last.is_granted() && quota.has_waiters());
        drop(first);
        assert!(last.is_granted() && !quota.has_waiters());
    }
}
