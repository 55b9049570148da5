//! Who may upload a large value now. Uploads share half of the memory.
//!
//! An upload is granted its whole size or nothing, so none waits while it holds what another is waiting for.
//! Each transport has a queue, and the two take turns. So a `PUT`, whose client soon gives up, never waits for a long
//! line of stalled connections to be closed.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard};

#[derive(Clone, Copy)]
pub enum Transport {
    Stream,
    Datagram,
}

pub struct UploadQuota {
    queues: Mutex<Queues>,
    /// By transport: the number of the first claim that waits, or `u64::MAX`. All before it have been granted.
    first_waiting: [AtomicU64; 2],
}

struct Queues {
    free_bytes: usize,
    /// By transport: the sizes of the claims that wait, by their numbers.
    waiting: [BTreeMap<u64, usize>; 2],
    /// The index of the queue that goes next.
    turn: usize,
    next_number: u64,
}

/// A place in a queue, and then a part of the quota, until it is dropped.
pub struct Claim {
    quota: Arc<UploadQuota>,
    transport: Transport,
    number: u64,
    size: usize,
}

impl UploadQuota {
    pub fn new(memory_limit: usize) -> Arc<UploadQuota> {
        let queues = Queues { free_bytes: memory_limit / 2, waiting: Default::default(), turn: 0, next_number: 0 };
        Arc::new(UploadQuota { queues: Mutex::new(queues), first_waiting: [u64::MAX; 2].map(AtomicU64::new) })
    }

    /// `size` must be within the quota.
    pub fn claim(self: &Arc<UploadQuota>, size: usize, transport: Transport) -> Claim {
        let mut queues = self.queues();
        let number = queues.next_number;
        queues.next_number += 1;
        queues.waiting[transport as usize].insert(number, size);
        self.grant(&mut queues);
        Claim { quota: self.clone(), transport, number, size }
    }

    pub fn has_waiters(&self) -> bool {
        self.first_waiting.iter().any(|first| first.load(SeqCst) != u64::MAX)
    }

    fn grant(&self, Queues { free_bytes, waiting, turn, .. }: &mut Queues) {
        loop {
            let next = if waiting[*turn].is_empty() { 1 - *turn } else { *turn };
            let Some(first) = waiting[next].first_entry().filter(|first| first.get() <= free_bytes) else { break };
            *free_bytes -= first.remove();
            *turn = 1 - next;
        }
        for (first, queue) in self.first_waiting.iter().zip(waiting) {
            first.store(queue.keys().next().copied().unwrap_or(u64::MAX), SeqCst);
        }
    }

    fn queues(&self) -> MutexGuard<'_, Queues> {
        self.queues.lock().expect("a panic ends the daemon")
    }
}

impl Claim {
    pub fn is_granted(&self) -> bool {
        self.number < self.quota.first_waiting[self.transport as usize].load(SeqCst)
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut queues = self.quota.queues();
        if queues.waiting[self.transport as usize].remove(&self.number).is_none() {
            queues.free_bytes += self.size;
        }
        self.quota.grant(&mut queues);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn claims_are_granted_whole_and_in_order() {
        let quota = UploadQuota::new(200);
        let [first, second, large, small, last] = [50, 40, 50, 10, 10].map(|size| quota.claim(size, Transport::Stream));
        assert!(first.is_granted() && second.is_granted() && !large.is_granted() && !small.is_granted());
        drop(large);
        assert!(small.is_granted() && !last.is_granted() && quota.has_waiters());
        drop(first);
        assert!(last.is_granted() && !quota.has_waiters());
    }

    #[test]
    fn the_transports_take_turns() {
        let quota = UploadQuota::new(20);
        let [first, second, third] = [(); 3].map(|()| quota.claim(10, Transport::Stream));
        let [put, next_put] = [(); 2].map(|()| quota.claim(10, Transport::Datagram));
        let mut claims = vec![third, next_put, second, put, first];
        while let Some(claim) = claims.pop() {
            assert!(claim.is_granted() && !claims.iter().any(Claim::is_granted));
        }
    }
}
