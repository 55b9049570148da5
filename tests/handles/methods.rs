//! Every method of `AsyncClient`, under each executor.

use crate::handle::async_client;
use crate::polling::poll_once;
use crate::proxy::Proxy;
use crate::support::*;
use ducky::{AsyncClient, Error, Lifetime};
use futures_lite::future::{block_on, zip};
use std::fmt::Debug;
use std::time::Duration;
use tokio::runtime::{Builder, Runtime};

const HOUR: Duration = Duration::from_secs(3_600);

async fn call_every_method(client: AsyncClient) {
    let expires = |lifetime| matches!(lifetime, Some(Lifetime::Remaining(left)) if left > HOUR / 2 && left <= HOUR);
    assert_eq!(client.get("plain").await.unwrap(), None);
    assert_eq!(client.ttl("plain").await.unwrap(), None);
    for value in [vec![], b"two\r\nlines\n".to_vec(), noise(1, 1 << 20), noise(2, 64)] {
        client.set("plain", &value).await.unwrap();
        assert!(client.get(b"plain").await.unwrap() == Some(value));
    }
    assert_eq!(client.ttl("plain").await.unwrap(), Some(Lifetime::Unlimited));
    client.set_with_lifetime(String::from("brief"), vec![1], HOUR).await.unwrap();
    assert!(expires(client.ttl("brief").await.unwrap()));

    client.set_many(&[("a:1", "old"), ("a:2", "22"), ("a:1", "1")]).await.unwrap();
    client.set_many_with_lifetime(&[("b:1", "3"), ("b:2", "4")], HOUR).await.unwrap();
    assert!(expires(client.ttl("b:2").await.unwrap()));
    let values = client.get_many(&["b:1", "none", "a:1", "b:1"]).await.unwrap();
    assert_eq!(values, [Some("3".into()), None, Some("1".into()), Some("3".into())]);
    let keys = client.keys("a:").await.unwrap();
    let mut keys: Vec<_> = keys.iter().map(|found| (&found.key[..], found.size)).collect();
    keys.sort();
    assert_eq!(keys, [(&b"a:1"[..], 1), (b"a:2", 2)]);

    assert_eq!(client.increment("count", 5, HOUR).await.unwrap(), 5);
    assert_eq!(client.decrement("count", 2, None).await.unwrap(), 3);
    assert!(expires(client.ttl("count").await.unwrap()));
    assert!(client.touch("count", None).await.unwrap() && !client.touch("none", HOUR).await.unwrap());
    assert_eq!(client.ttl("count").await.unwrap(), Some(Lifetime::Unlimited));
    assert!(matches!(client.increment("plain", 1, None).await, Err(Error::NotANumber)));
    assert!(!client.add("count", "x", None).await.unwrap() && client.add("lock", "mine", HOUR).await.unwrap());
    assert!(!client.compare_and_set("count", "4", "x", None).await.unwrap());
    assert!(client.compare_and_set("count", "3", "done", HOUR).await.unwrap());
    assert!(!client.compare_and_delete("lock", "theirs").await.unwrap());
    assert!(client.compare_and_delete("lock", "mine").await.unwrap());
    assert!(client.compare_and_delete("count", "done").await.unwrap());
    for computed in ["first", "second"] {
        let value = client.get_or_compute("b:3", HOUR, || async move { Ok::<_, Error>(computed) }).await;
        assert!(value.unwrap() == b"first" && expires(client.ttl("b:3").await.unwrap()));
    }

    assert!(client.delete("plain").await.unwrap());
    assert!(!client.delete("plain").await.unwrap());
    assert_eq!(client.delete_many(&["a:1", "none", "a:2"]).await.unwrap(), 2);
    assert_eq!(client.delete_prefix("b:").await.unwrap(), 3);
    assert_eq!(client.stats().await.unwrap().get("items"), Some("1"));
    client.flush().await.unwrap();
    assert_eq!(client.keys("").await.unwrap(), []);
}

#[test]
fn under_tokio() {
    let daemon = Daemon::start(&[]);
    // The second has neither timers nor I/O.
    for runtime in [Runtime::new().unwrap(), Builder::new_current_thread().build().unwrap()] {
        // Spawning it shows that every method's future is `Send`.
        runtime.block_on(runtime.spawn(call_every_method(async_client(daemon.address())))).unwrap();
    }
}

#[test]
fn under_futures_lite() {
    let daemon = Daemon::start(&[]);
    block_on(call_every_method(async_client(daemon.address())));
}

#[test]
fn the_handle_can_be_shared() {
    fn check<T: Clone + Send + Sync + Debug + 'static>() {}
    check::<AsyncClient>();
}

#[test]
fn a_handle_outlives_the_runtime_that_made_it() {
    let daemon = Daemon::start(&[]);
    let client = Runtime::new().unwrap().block_on(async {
        let client = async_client(daemon.address());
        client.set("k", "v").await.unwrap();
        client
    });
    assert_eq!(block_on(client.get("k")).unwrap(), Some("v".into()));
}

#[test]
fn a_pending_future_can_move_to_another_thread() {
    let daemon = Daemon::start(&[]);
    let proxy = Proxy::start(daemon.address());
    let client = async_client(proxy.address);
    proxy.hold_after(0);
    let mut write = Box::pin(client.set("k", "v"));
    assert!(poll_once(&mut write).is_pending());
    std::thread::scope(|scope| {
        // The reply is let through only after the future has had its new waker.
        scope.spawn(|| block_on(zip(write, async { proxy.release() })).0.unwrap());
    });
}

#[test]
fn calls_on_many_keys_span_many_datagrams_or_none() {
    let daemon = Daemon::start(&[]);
    let client = async_client(daemon.address());
    for count in [0, 5_000] {
        let size = |number| if number % 1_000 == 1 { 100_000 } else { number as usize % 90 };
        let pairs: Vec<_> = (0..count).map(|number| (format!("k{number}"), noise(number, size(number)))).collect();
        block_on(client.set_many(&pairs)).unwrap();
        let (keys, values): (Vec<_>, Vec<_>) = pairs.into_iter().map(|(key, value)| (key, Some(value))).unzip();
        assert!(block_on(client.get_many(&keys)).unwrap() == values);
        assert_eq!(block_on(client.keys("k")).unwrap().len(), keys.len());
        assert_eq!(block_on(client.delete_many(&keys[..keys.len() / 2])).unwrap(), keys.len() / 2);
        assert_eq!(block_on(client.delete_prefix("k")).unwrap(), count / 2);
    }
}

#[test]
fn invalid_arguments_send_nothing() {
    let daemon = Daemon::start(&[]);
    let client = async_client(daemon.address());
    block_on(async {
        assert!(matches!(client.get("").await, Err(Error::InvalidKey)));
        assert!(matches!(client.get_many(&["k", "a b"]).await, Err(Error::InvalidKey)));
        assert!(matches!(client.ttl("a\nb").await, Err(Error::InvalidKey)));
        assert!(matches!(client.delete(letters(1, 251)).await, Err(Error::InvalidKey)));
        assert!(matches!(client.delete_many(&["k", ""]).await, Err(Error::InvalidKey)));
        assert!(matches!(client.set_many(&[("k", "v"), ("a b", "v")]).await, Err(Error::InvalidKey)));
        assert!(matches!(client.set("k", vec![0; (1 << 20) + 1]).await, Err(Error::ValueTooLarge)));
        assert!(matches!(client.set_with_lifetime("k", "v", Duration::ZERO).await, Err(Error::InvalidLifetime)));
        assert!(matches!(client.delete_prefix("").await, Err(Error::InvalidPrefix)));
        assert!(matches!(client.keys(letters(1, 251)).await, Err(Error::InvalidPrefix)));
        assert_eq!(client.get("k").await.unwrap(), None);
    });
    assert_eq!(daemon.stat("sets"), 0);
}

#[test]
fn nothing_is_sent_until_the_first_poll() {
    let daemon = Daemon::start(&[]);
    let client = async_client(daemon.address());
    let unpolled = client.set("k", "made first");
    drop(client.set("dropped", "v"));
    block_on(client.set("k", "polled first")).unwrap();
    assert_eq!(daemon.stat("sets"), 1);
    block_on(unpolled).unwrap();
    assert_eq!(block_on(client.get_many(&["k", "dropped"])).unwrap(), [Some("made first".into()), None]);
}
