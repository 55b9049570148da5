//! What the fuzzer runs: one function for each parser, which panics if the parser breaks a promise.

use ducky::internals::*;
use std::time::Duration;

/// Feeds the parser called `name`.
pub fn run(name: &str, input: &[u8]) {
    match name {
        "ducky" => {
            let mut parser = Parser::new(Dialect::Standard, 0);
            datagrams(input, |request, cache, replies| {
                parser.serve(request, cache, replies);
                while parser.time_out(cache, &mut Replies::default()).is_some() {}
            });
        }
        "memcached-udp" => datagrams(input, |request, cache, replies| {
            serve_memcached_datagram(request, cache, &mut Vec::new(), replies)
        }),
        "memcached-text" => stream::<Memcached>(&[b"mn\r\n", input].concat()),
        "memcached-binary" => stream::<Memcached>(&[&[0x80], input].concat()),
        "weensydb" => stream::<WeensyDb>(input),
        "client" => client(input),
        "state" => state(input),
        _ => panic!("there is no parser called {name}"),
    }
}

/// The least memory, with a value in it that is large enough to use up budgets.
fn shared() -> Shared {
    let shared = Shared::new(4 << 20, 1, 1);
    shared.cache(0).store(b"L").set(b"L", &[b'x'; 40_000], Meta::default());
    shared
}

/// 0xff ends a datagram, and 0xfe stands for 512 bytes, so that short inputs reach long lines and whole parts.
fn pieces(input: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    let expand = |piece: &[u8]| piece.split(|&byte| byte == 0xfe).take(120).collect::<Vec<_>>().join(&[b'x'; 512][..]);
    input.split(|&byte| byte == 0xff).map(expand)
}

/// The first byte of each datagram chooses its sender, a loss, and a step of the clock.
fn datagrams(input: &[u8], mut serve: impl FnMut(&Request, &mut Cache, &mut Replies)) {
    let shared = shared();
    let mut cache = shared.cache(0);
    for piece in pieces(input) {
        let Some((&choice, bytes)) = piece.split_first() else { continue };
        cache.advance(cache.now() + Duration::from_millis([0, 0, 700, 61_000][usize::from(choice >> 2 & 3)]));
        let peer =
            Peer { address: ([if choice & 1 == 0 { 127 } else { 10 }, 0, 0, 1], 1).into(), socket: 0, local: None };
        let request = Request {
            bytes,
            peer,
            loss_mark: (choice & 2).into(),
            room: if choice & 16 == 0 { usize::MAX } else { 8192 },
        };
        let mut replies = Replies::default();
        serve(&request, &mut cache, &mut replies);
        assert!(replies.bytes.len() <= request.budget() && replies.filled() == 0);
        assert!(replies.datagrams.iter().all(|range| (1..=65_507).contains(&range.len())));
        cache.upkeep();
    }
}

/// The replies must not depend on how the input is cut.
fn stream<S: Session + Default>(input: &[u8]) {
    let input = input.split(|&byte| byte == 0xfe).take(40).collect::<Vec<_>>().join(&[b'x'; 250][..]);
    let [whole, trickled] = [input.len(), 1].map(|arrival| {
        let shared = shared();
        let (mut session, mut cache, mut replies) = (S::default(), shared.cache(0), Vec::new());
        let (mut taken, mut arrived, mut idle_steps) = (0, arrival.min(input.len()), 0);
        while taken < input.len() && replies.len() < 1 << 20 {
            arrived = arrived.max(taken + 1);
            match session.step(
                &input[taken..arrived],
                &mut cache,
                &mut Output { bytes: &mut replies, limit: usize::MAX, is_discarded: false },
            ) {
                Step::Took(length) => {
                    (taken, idle_steps) = (taken + length, if length == 0 { idle_steps + 1 } else { 0 })
                }
                Step::Needs(length) => {
                    assert!(length > arrived - taken && length < (1 << 20) + 9_000);
                    arrived = taken + length;
                }
                Step::NoRoom | Step::Confirm => panic!("there is no limit, and the client is prompt"),
                Step::Close => break,
            }
            // A dump takes no input until its scan has ended.
            assert!(idle_steps < 2_000, "it makes no progress");
            if arrived > input.len() {
                break;
            }
        }
        replies
    });
    // Statistics include the CPU time.
    assert!(whole == trickled || whole.windows(6).any(|word| word == b"rusage"));
}

/// Loads the input as it is, and then as blocks with right checksums, each of which starts with its kind.
fn state(input: &[u8]) {
    let mut blocks = b"\x89DUCKY\r\n\x01\0\0\0".to_vec();
    for piece in pieces(input) {
        let Some((&kind, body)) = piece.split_first() else { continue };
        let mut body = body.to_vec();
        if kind == b'S' {
            body.resize(200, 0);
        }
        blocks.extend([block_head(kind, &body, 0), body].concat());
    }
    for mut file in [input, &blocks] {
        let mut shared = Shared::new(4 << 20, 1, 1);
        load_state(&mut file, &mut shared, Moment::default(), Duration::MAX).unwrap();
        let mut cache = shared.cache(0);
        cache.store(b"k").set(b"k", &[1; 2_000], Meta::default());
        assert!(cache.store(b"k").get(b"k").is_some() && cache.store(b"k").used_bytes() <= 4 << 20);
    }
}

/// A server that sends the input's datagrams, whatever it is asked.
struct Liar<I> {
    datagrams: I,
    now: Duration,
}

impl<I: Iterator<Item = Vec<u8>>> Link for Liar<I> {
    fn now(&self) -> Duration {
        self.now
    }

    fn send(&mut self, datagram: &[u8]) -> std::io::Result<()> {
        assert!(datagram.len() <= 1232);
        Ok(())
    }

    fn receive(&mut self, buffer: &mut [u8], deadline: Duration) -> std::io::Result<Option<usize>> {
        let Some(datagram) = self.datagrams.next().filter(|datagram| (1..=buffer.len()).contains(&datagram.len()))
        else {
            self.now = deadline.max(self.now);
            return Ok(None);
        };
        buffer[..datagram.len()].copy_from_slice(&datagram);
        Ok(Some(datagram.len()))
    }
}

fn client(input: &[u8]) {
    let calls = || ClientCalls::new(Liar { datagrams: pieces(input), now: Duration::ZERO }, 0);
    let values = calls().get_many(&["a", "b"]).unwrap_or_default();
    assert!(values.iter().flatten().all(|value| value.len() <= 1 << 20));
    let _ = (calls().set(b"a", &[0; 2_000], 0), calls().delete(b"a"), calls().ttl(b"a"), calls().delete_prefix(b"a"));
    let _ = calls().stats().map(|stats| stats.iter().count());
}
