//! Who may upload a large value now. Uploads share half of the memory.
//!
//! An upload is granted its whole size or nothing, so none waits while it holds what another is waiting for.
//! Each transport has a queue, and the two take turns, since the client of a `PUT` soon gives up.
//!
//! A queue goes in order of arrival, but it must not make a client wait while stalled uploads are found out, which
//! takes a second each. So those whose client has nothing more to send for now come last. And an upload that ends
//! unfinished suggests that those which came with it have stalled too, so then the newest goes first.

use crate::store::Time;
use crate::sys::socket::Transport;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

/// The place of the claim that has been moved to the front of its queue. The others are numbered from 1.
const FRONT: u64 = 0;
/// Added to the place of a claim whose client is silent.
const SILENT: u64 = 1 << 63;
/// The queues are moving if an upload has finished within this time.
const MOVING_FOR: Duration = Duration::from_millis(500);
/// With less than this free the quota is nearly full. It is the longest value that a connection can store without it.
const SPARE_BYTES: usize = 256 * 1024;

pub struct UploadQuota {
    queues: Mutex<Queues>,
    has_waiters: AtomicBool,
    is_nearly_full: AtomicBool,
    /// More is granted than a lowered quota allows.
    is_exceeded: AtomicBool,
    /// When an upload last came to its end.
    finished_at: AtomicU64,
}

struct Queues {
    quota_bytes: usize,
    /// More than the quota only if that has been lowered.
    granted_bytes: usize,
    /// By transport: the claims that wait, by their places.
    waiting: [BTreeMap<u64, Arc<Reservation>>; 2],
    /// The index of the queue that goes next.
    turn: usize,
    next_number: u64,
}

struct Reservation {
    size: usize,
    is_granted: AtomicBool,
}

/// A place in a queue, and then a part of the quota, until it is dropped.
pub struct Claim {
    quota: Arc<UploadQuota>,
    transport: Transport,
    /// Its place, unless it has been moved to the front.
    number: u64,
    reservation: Arc<Reservation>,
    is_finished: bool,
}

impl UploadQuota {
    pub fn new(memory_limit: usize) -> Arc<UploadQuota> {
        let queues = Queues {
            quota_bytes: memory_limit / 2,
            granted_bytes: 0,
            waiting: Default::default(),
            turn: 0,
            next_number: 1,
        };
        Arc::new(UploadQuota {
            queues: Mutex::new(queues),
            has_waiters: false.into(),
            is_nearly_full: false.into(),
            is_exceeded: false.into(),
            finished_at: 0.into(),
        })
    }

    /// Follows a new memory limit. What has been granted stays granted, unless it stalls.
    pub fn set_memory_limit(&self, memory_limit: usize) {
        let mut queues = self.queues();
        queues.quota_bytes = memory_limit / 2;
        self.grant(&mut queues);
    }

    /// `size` must be within the quota.
    pub fn claim(self: &Arc<UploadQuota>, size: usize, transport: Transport) -> Claim {
        let (mut queues, reservation) = (self.queues(), Arc::new(Reservation { size, is_granted: false.into() }));
        let number = queues.next_number;
        queues.next_number += 1;
        queues.waiting[transport as usize].insert(number, reservation.clone());
        self.grant(&mut queues);
        Claim { quota: self.clone(), transport, number, reservation, is_finished: false }
    }

    pub fn has_waiters(&self) -> bool {
        self.has_waiters.load(SeqCst)
    }

    /// Whether even a short upload might have to wait.
    #[inline]
    pub fn is_busy(&self) -> bool {
        self.has_waiters() || self.is_nearly_full.load(SeqCst)
    }

    /// Whether stalled uploads must give way. While others finish they need not, since an upload that seems stalled may
    /// only be waiting to send a lost packet again.
    pub fn is_wanted(&self, now: Time) -> bool {
        (self.has_waiters() || self.is_exceeded.load(SeqCst))
            && now.since(Time(self.finished_at.load(SeqCst))) >= MOVING_FOR
    }

    fn grant(&self, Queues { quota_bytes, granted_bytes, waiting, turn, .. }: &mut Queues) {
        loop {
            let next = if waiting[*turn].is_empty() { 1 - *turn } else { *turn };
            let free_bytes = quota_bytes.saturating_sub(*granted_bytes);
            let Some(first) = waiting[next].first_entry().filter(|first| first.get().size <= free_bytes) else {
                break;
            };
            let reservation = first.remove();
            *granted_bytes += reservation.size;
            reservation.is_granted.store(true, SeqCst);
            *turn = 1 - next;
        }
        self.is_nearly_full.store(*granted_bytes + SPARE_BYTES > *quota_bytes, SeqCst);
        self.is_exceeded.store(granted_bytes > quota_bytes, SeqCst);
        self.has_waiters.store(waiting.iter().any(|queue| !queue.is_empty()), SeqCst);
    }

    fn queues(&self) -> MutexGuard<'_, Queues> {
        self.queues.lock().expect("a panic ends the daemon")
    }
}

impl Claim {
    /// Lets the others go first for as long as its client is silent.
    pub fn set_silent(&mut self, is_silent: bool) {
        let number = if is_silent { self.number | SILENT } else { self.number & !SILENT };
        if number != self.number {
            let queues = &mut *self.quota.queues();
            if !self.is_granted() {
                self.leave(queues);
                queues.waiting[self.transport as usize].insert(number, self.reservation.clone());
                self.quota.grant(queues);
            }
            self.number = number;
        }
    }

    fn leave(&self, queues: &mut Queues) {
        let queue = &mut queues.waiting[self.transport as usize];
        if queue.remove(&self.number).is_none() {
            queue.remove(&FRONT);
        }
    }

    /// Notes that the whole value has come.
    pub fn note_finished(&mut self, now: Time) {
        self.is_finished = true;
        self.quota.finished_at.fetch_max(now.0, SeqCst);
    }

    pub fn is_granted(&self) -> bool {
        self.reservation.is_granted.load(SeqCst)
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let queues = &mut *self.quota.queues();
        let queue = &mut queues.waiting[self.transport as usize];
        if self.is_granted() {
            queues.granted_bytes -= self.reservation.size;
            let newest = queue.range(..SILENT).next_back().map(|(&number, _)| number);
            if !self.is_finished
                && !queue.contains_key(&FRONT)
                && let Some(reservation) = newest.and_then(|number| queue.remove(&number))
            {
                queue.insert(FRONT, reservation);
            }
        } else {
            self.leave(queues);
        }
        self.quota.grant(queues);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn finish(mut claim: Claim) {
        claim.note_finished(Time(1_000));
    }

    #[test]
    fn claims_are_granted_whole_and_in_order() {
        let quota = UploadQuota::new(200);
        let [first, second, large, small, last] = [50, 40, 50, 10, 10].map(|size| quota.claim(size, Transport::Stream));
        assert!(first.is_granted() && second.is_granted() && !large.is_granted() && !small.is_granted());
        drop(large);
        assert!(small.is_granted() && !last.is_granted() && quota.has_waiters());
        finish(first);
        assert!(last.is_granted() && !quota.has_waiters());
        let _waiter = quota.claim(100, Transport::Stream);
        assert!(!quota.is_wanted(Time(1_499)) && quota.is_wanted(Time(1_500)));
    }

    #[test]
    fn a_new_limit_takes_nothing_back_and_holds_for_the_next_claim() {
        let quota = UploadQuota::new(200);
        let [first, second] = [10, 10].map(|size| quota.claim(size, Transport::Stream));
        quota.set_memory_limit(20);
        let third = quota.claim(10, Transport::Stream);
        finish(first);
        assert!(second.is_granted() && !third.is_granted());
        quota.set_memory_limit(40);
        assert!(third.is_granted() && !quota.has_waiters());
    }

    #[test]
    fn the_transports_take_turns() {
        let quota = UploadQuota::new(20);
        let [first, second, third] = [(); 3].map(|()| quota.claim(10, Transport::Stream));
        let [put, next_put] = [(); 2].map(|()| quota.claim(10, Transport::Datagram));
        let mut claims = vec![third, next_put, second, put, first];
        while let Some(claim) = claims.pop() {
            assert!(claim.is_granted() && !claims.iter().any(Claim::is_granted));
            finish(claim);
        }
    }

    #[test]
    fn a_silent_client_lets_others_pass_and_gets_its_place_back() {
        let quota = UploadQuota::new(20);
        let [holder, mut resumes, good, mut silent, mut newest] = [(); 5].map(|()| quota.claim(10, Transport::Stream));
        for claim in [&mut resumes, &mut silent, &mut newest] {
            claim.set_silent(true);
        }
        drop(holder);
        assert!(good.is_granted());
        let later = quota.claim(10, Transport::Stream);
        resumes.set_silent(false);
        finish(good);
        assert!(resumes.is_granted() && !later.is_granted());
    }

    #[test]
    fn unfinished_uploads_make_room_for_the_newest_however_large_it_is() {
        let quota = UploadQuota::new(60);
        let mut stalled = Vec::from_iter((0..100).map(|_| quota.claim(10, Transport::Stream)));
        let [newest, given_up] = [30, 30].map(|size| quota.claim(size, Transport::Stream));
        stalled.remove(0);
        drop(given_up);
        stalled.drain(..3);
        assert!(newest.is_granted() && !stalled.iter().any(Claim::is_granted));
    }
}
