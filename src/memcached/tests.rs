use super::*;
use crate::protocol::cache::Shared;
use crate::protocol::diagnosis::Sender;
use crate::store::Time;
use std::time::Duration;

fn ask(cache: &mut Cache, request: impl AsRef<[u8]>) -> String {
    let (mut session, mut input, mut bytes) = (Memcached::default(), request.as_ref(), Vec::new());
    while !input.is_empty() {
        let step = session.step(input, cache, &mut Output { bytes: &mut bytes, limit: usize::MAX });
        let Step::Took(length) = step else { panic!("{step:?}") };
        input = &input[length..];
    }
    cache.release();
    String::from_utf8_lossy(&bytes).into()
}

#[test]
fn a_thread_whose_time_is_behind_shows_no_more_than_was_set() {
    let shared = Shared::new(64 << 20, 2, 1);
    let [mut behind, mut ahead] = [(0, 999), (1, 1000)].map(|(thread, millis)| {
        let mut cache = shared.cache(thread);
        cache.advance(Time(millis));
        cache.unix_time = Duration::from_millis(5_000_000 + millis);
        cache.sender = Sender::Network(([127, 0, 0, 1], 1).into());
        cache
    });
    ask(&mut ahead, "set k 0 60 1\r\n1\r\n");
    for (request, shown) in [
        ("mg k t\r\n", " t60\r"),
        ("ma k t\r\n", " t60\r"),
        ("me k\r\n", " exp=60 "),
        ("lru_crawler metadump all\r\n", " exp=5061 "),
        ("stats cachedump 1 0\r\n", " 5061 s]"),
        ("mg k T30 t\r\n", " t30\r"),
    ] {
        let reply = ask(&mut behind, request);
        assert!(reply.contains(shown), "{request}{reply}");
    }
}
