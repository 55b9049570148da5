//! Which of many descriptors are ready, for a loop that sleeps in select(2).
//!
//! select(2) takes time for every descriptor, ready or not. So on Linux they sit behind one epoll descriptor.

use super::linux;
use super::select::{FdSet, Interest};
use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};

/// Descriptors, each known by a number of its owner's choosing. Closing one needs [`Poller::forget`].
pub enum Poller {
    Epoll(OwnedFd, linux::EpollEvents),
    Select(BTreeMap<RawFd, (usize, Interest)>),
}

impl Poller {
    /// One that uses epoll, if that is wanted and the system has it.
    pub fn new(wants_epoll: bool) -> io::Result<Poller> {
        let epoll = if wants_epoll { linux::epoll_create()? } else { None };
        Ok(epoll.map_or(Poller::Select(BTreeMap::new()), |epoll| Poller::Epoll(epoll, Default::default())))
    }

    pub fn change(&mut self, fd: &impl AsRawFd, token: usize, from: Interest, to: Interest) -> io::Result<()> {
        match self {
            _ if from == to => {}
            Poller::Epoll(epoll, _) => linux::epoll_change(epoll, fd.as_raw_fd(), token, from, to)?,
            Poller::Select(watched) => {
                watched.insert(fd.as_raw_fd(), (token, to));
            }
        }
        Ok(())
    }

    /// Lets go of a descriptor that is about to be closed. epoll does so by itself.
    pub fn forget(&mut self, fd: &impl AsRawFd) {
        if let Poller::Select(watched) = self {
            watched.remove(&fd.as_raw_fd());
        }
    }

    /// Adds to the sets of the next select(2).
    pub fn watch(&self, readable: &mut FdSet, writable: &mut FdSet) {
        match self {
            Poller::Epoll(epoll, _) => readable.insert(epoll),
            Poller::Select(watched) => {
                for (fd, (_, interest)) in watched {
                    if interest.read {
                        readable.insert(fd);
                    }
                    if interest.write {
                        writable.insert(fd);
                    }
                }
            }
        }
    }

    /// Reports all that are ready of the `count` descriptors, given what select(2) left in the sets.
    /// One that has hung up may be reported for more than it is watched for.
    pub fn collect(
        &mut self,
        [readable, writable]: [&FdSet; 2],
        count: usize,
        mut report: impl FnMut(usize, Interest),
    ) -> io::Result<()> {
        match self {
            Poller::Epoll(epoll, _) if !readable.contains(epoll) => {}
            Poller::Epoll(epoll, events) => linux::epoll_collect(epoll, events, count, report)?,
            Poller::Select(watched) => {
                for (fd, &mut (token, _)) in watched {
                    let ready = Interest { read: readable.contains(fd), write: writable.contains(fd) };
                    if ready != Interest::NONE {
                        report(token, ready);
                    }
                }
            }
        }
        Ok(())
    }
}
