//! Writes take effect in order, also when one is dropped or times out and its datagrams arrive late.

use crate::handle::{Handle, async_client};
use crate::polling::{poll_once, poll_until};
use crate::proxy::Proxy;
use crate::support::*;
use ducky::{AsyncClient, Error, Pool};
use futures_lite::future::{block_on, zip};
use std::pin::Pin;
use std::task::Poll;
use std::time::Duration;

const KEY: &str = "key";
/// Several parts on any path.
const LARGE: usize = 150_000;

#[derive(Clone, Copy, Debug)]
enum Write {
    Set(usize),
    SetMany,
    SetAnotherKey,
    Delete,
    DeleteMany,
    DeletePrefix,
    Flush,
}

const WRITES: [Write; 8] = [
    Write::Set(10),
    Write::Set(LARGE),
    Write::SetMany,
    Write::SetAnotherKey,
    Write::Delete,
    Write::DeleteMany,
    Write::DeletePrefix,
    Write::Flush,
];

impl Write {
    /// What it stores. The seed tells one write's value from another's.
    fn value(self, seed: u64) -> Option<Vec<u8>> {
        match self {
            Write::Set(size) => Some(noise(seed, size)),
            Write::SetMany | Write::SetAnotherKey => Some(noise(seed, 10)),
            _ => None,
        }
    }

    async fn by_client(self, client: &AsyncClient, seed: u64) -> Result<(), Error> {
        let value = self.value(seed).unwrap_or_default();
        match self {
            Write::Set(_) => client.set(KEY, value).await,
            Write::SetMany => client.set_many(&[("other", &value), (KEY, &value)]).await,
            Write::SetAnotherKey => client.set("other", value).await,
            Write::Delete => client.delete(KEY).await.map(drop),
            Write::DeleteMany => client.delete_many(&["other", KEY]).await.map(drop),
            Write::DeletePrefix => client.delete_prefix(&KEY[..1]).await.map(drop),
            Write::Flush => client.flush().await,
        }
    }

    fn by_pool(self, pool: &Pool, seed: u64) -> Result<(), Error> {
        let value = self.value(seed).unwrap_or_default();
        match self {
            Write::Set(_) => pool.set(KEY, value),
            Write::SetMany => pool.set_many(&[("other", &value), (KEY, &value)]),
            Write::SetAnotherKey => pool.set("other", value),
            Write::Delete => pool.delete(KEY).map(drop),
            Write::DeleteMany => pool.delete_many(&["other", KEY]).map(drop),
            Write::DeletePrefix => pool.delete_prefix(&KEY[..1]).map(drop),
            Write::Flush => pool.flush(),
        }
    }

    fn by(self, handle: &Handle, seed: u64) -> Result<(), Error> {
        match handle {
            Handle::Async(client) => block_on(self.by_client(client, seed)),
            Handle::Pool(pool) => self.by_pool(pool, seed),
        }
    }
}

fn pairs_of_writes() -> impl Iterator<Item = (Write, Write)> {
    WRITES.into_iter().flat_map(|first| WRITES.map(|later| (first, later)))
}

/// Carries out `later`, and checks that what the proxy holds changes nothing when it arrives after that.
fn overtake(daemon: &Daemon, proxy: &Proxy, handle: &Handle, later: Write, case: &str) {
    proxy.pass_all();
    later.by(handle, 2).unwrap();
    let mut observer = daemon.client();
    let before = observer.get_many(&[KEY, "other"]).unwrap();
    let written = &before[usize::from(matches!(later, Write::SetAnotherKey))];
    assert!(*written == later.value(2), "{case}: {later:?} did not last");
    proxy.release();
    // The daemon has one queue, so this read comes after all that was released.
    assert!(observer.get_many(&[KEY, "other"]).unwrap() == before, "{case}: it landed after {later:?}");
    assert!(handle.get(KEY).unwrap() == before[0], "{case}: a late reply was taken for an answer");
}

#[test]
fn a_write_dropped_at_any_point_never_lands_after_a_later_one() {
    let daemon = Daemon::start(&[]);
    let proxy = Proxy::start(daemon.address());
    let client = async_client(proxy.address);
    let handle = Handle::Async(client.clone());
    for (first, later) in pairs_of_writes() {
        // Each of the first points, and then ever fewer, until the write is done before it is reached.
        for passed in std::iter::successors(Some(0), |passed| Some(passed + 1 + passed / 8)) {
            handle.set(KEY, "old").unwrap();
            proxy.hold_after(passed);
            let result = poll_until(&mut Box::pin(first.by_client(&client, 1)), || proxy.is_holding());
            overtake(&daemon, &proxy, &handle, later, &format!("{first:?}, dropped after {passed} datagrams"));
            if let Poll::Ready(result) = result {
                result.unwrap();
                break;
            }
        }
    }
}

#[test]
fn a_write_that_timed_out_never_lands_after_a_later_one() {
    let daemon = Daemon::start(&[]);
    let proxy = Proxy::start(daemon.address());
    for (name, handle) in ["AsyncClient", "Pool"].into_iter().zip(Handle::both(proxy.address)) {
        for (first, later) in pairs_of_writes() {
            handle.set(KEY, "old").unwrap();
            // A large value has begun to arrive.
            proxy.hold_after(if matches!(first, Write::Set(LARGE)) { 2 } else { 0 });
            assert!(matches!(first.by(&handle.with_timeout(Duration::from_millis(5)), 1), Err(Error::TimedOut)));
            overtake(&daemon, &proxy, &handle, later, &format!("{first:?}, timed out in {name}"));
        }
    }
}

#[test]
fn a_dropped_write_does_not_take_its_neighbours_with_it() {
    let daemon = Daemon::start(&[]);
    let proxy = Proxy::start(daemon.address());
    let client = async_client(proxy.address);
    proxy.hold_after(0);
    let mut writes: Vec<_> = (0..300).map(|number| (number, Box::pin(client.set(number.to_string(), "v")))).collect();
    for (_, write) in &mut writes {
        assert!(poll_once(write).is_pending());
    }
    eventually("a datagram is held", || proxy.is_holding());
    writes.retain(|(number, _)| number % 3 != 0);
    proxy.pass_all();
    for (number, write) in writes {
        block_on(write).unwrap();
        assert_eq!(block_on(client.get(number.to_string())).unwrap(), Some("v".into()));
    }
}

#[test]
fn the_reply_to_a_dropped_read_is_not_taken_for_the_next_answer() {
    let daemon = Daemon::start(&[]);
    let proxy = Proxy::start(daemon.address());
    let (client, mut writer) = (async_client(proxy.address), daemon.client());
    for size in [10, LARGE] {
        writer.set(KEY, noise(1, size)).unwrap();
        proxy.hold_after(1);
        assert!(poll_until(&mut Box::pin(client.get(KEY)), || proxy.is_holding()).is_pending());
        writer.set(KEY, noise(2, size)).unwrap();
        let mut read = Box::pin(client.get(KEY));
        assert!(poll_once(&mut read).is_pending());
        proxy.release();
        assert!(block_on(read).unwrap() == Some(noise(2, size)));
    }
}

#[test]
fn writes_to_one_key_take_effect_in_the_order_in_which_they_began() {
    let daemon = Daemon::start(&[]);
    let proxy = Proxy::start(daemon.address());
    let (client, mut observer) = (async_client(proxy.address), daemon.client());
    let clone = client.clone();
    proxy.mistreat(1, Faults { drop: 10, duplicate: 10, reorder: 30 }, usize::MAX);
    for (first, later) in pairs_of_writes().filter(|(_, later)| !matches!(later, Write::SetAnotherKey)) {
        let (mut one, mut other) = (Box::pin(first.by_client(&client, 1)), Box::pin(later.by_client(&clone, 2)));
        let begun = [poll_once(&mut one), poll_once(&mut other)];
        let finish = async |begun, write: Pin<Box<_>>| match begun {
            Poll::Ready(result) => result,
            Poll::Pending => write.await,
        };
        let [one_begun, other_begun] = begun;
        let results = block_on(zip(finish(other_begun, other), finish(one_begun, one)));
        assert!(matches!(results, (Ok(()), Ok(()))), "{results:?}");
        assert!(observer.get(KEY).unwrap() == later.value(2), "{first:?} landed after {later:?}");
    }
}
