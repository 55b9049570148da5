//! Which of a server's addresses is in use. A pool's clients share this, as each address may be another daemon.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

#[derive(Debug)]
pub struct Addresses {
    pub all: Vec<SocketAddr>,
    /// A packed [`Selection`]. A mutex could be left locked by a fork.
    selection: AtomicU64,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub struct Selection {
    /// How often the next address has been taken.
    pub failovers: u32,
    /// Datagrams heard since the last failover. It never wraps to zero.
    pub replies: u32,
}

impl Selection {
    fn pack(self) -> u64 {
        u64::from(self.failovers) << 32 | u64::from(self.replies)
    }

    fn unpack(bits: u64) -> Selection {
        Selection { failovers: (bits >> 32) as u32, replies: bits as u32 }
    }
}

impl Addresses {
    pub fn new(all: Vec<SocketAddr>) -> Addresses {
        Addresses { all, selection: AtomicU64::new(0) }
    }

    pub fn selection(&self) -> Selection {
        Selection::unpack(self.selection.load(SeqCst))
    }

    /// Where in `all` the selected address is.
    pub fn index(&self, selection: Selection) -> usize {
        selection.failovers as usize % self.all.len()
    }

    /// Counts a reply from the address at `index`. Returns false if that is no longer in use.
    pub fn note_reply(&self, index: usize) -> bool {
        self.update(|now| {
            (self.index(now) == index).then_some(Selection { replies: now.replies.wrapping_add(1).max(1), ..now })
        })
    }

    /// Takes the next address if `condition` holds, which lets clients that fail together move only one step.
    pub fn fail_over_if(&self, condition: impl Fn(Selection) -> bool) {
        self.update(|now| condition(now).then_some(Selection { failovers: now.failovers.wrapping_add(1), replies: 0 }));
    }

    fn update(&self, change: impl Fn(Selection) -> Option<Selection>) -> bool {
        self.selection.fetch_update(SeqCst, SeqCst, |bits| change(Selection::unpack(bits)).map(Selection::pack)).is_ok()
    }
}
