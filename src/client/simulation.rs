//! The client against the real parser, over a seeded link that loses, repeats and delays datagrams.

use super::link::Link;
use super::operations::Operations;
use super::{Error, Lifetime};
use crate::cache::Cache;
use crate::parser::Parser;
use crate::protocol::datagram::{Peer, Replies, Request};
use crate::store::{Meta, Time};
use crate::wire::DEFAULT_MAX_VALUE;
use crate::wire::{Dialect, MAX_TRANSFER_DATAGRAM};
use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

struct SimulatedLink {
    now: Duration,
    random: fastrand::Rng,
    parser: Parser,
    cache: Cache<'static>,
    /// By time of arrival; the flag is set on the way to the server.
    in_flight: BTreeMap<(Duration, u64), (bool, Vec<u8>)>,
    loss_percent: u8,
    latency: Duration,
    /// Everything the client has sent.
    sent: Vec<Vec<u8>>,
    /// What else happens at the server before each datagram.
    meanwhile: fn(&mut SimulatedLink),
}

fn client(seed: u64, loss_percent: u8) -> Operations<SimulatedLink> {
    let link = SimulatedLink {
        now: Duration::ZERO,
        random: fastrand::Rng::with_seed(seed),
        parser: Parser::new(Dialect::Draft, seed),
        cache: Cache::for_tests(seed),
        in_flight: BTreeMap::new(),
        loss_percent,
        latency: Duration::from_micros(200),
        sent: Vec::new(),
        meanwhile: |_| {},
    };
    Operations::new(link, seed)
}

impl SimulatedLink {
    fn launch(&mut self, to_server: bool, datagram: &[u8]) {
        assert!(datagram.len() <= MAX_TRANSFER_DATAGRAM);
        let copies = usize::from(self.random.u8(..100) >= self.loss_percent) + usize::from(self.random.u8(..100) < 5);
        for _ in 0..copies {
            let straggles = self.random.u8(..100) < 2;
            let delay =
                self.latency + Duration::from_micros(self.random.u64(..if straggles { 2_000_000 } else { 300 }));
            self.in_flight.insert((self.now + delay, self.random.u64(..)), (to_server, datagram.to_vec()));
        }
    }

    /// The sender is remote, so the tighter limits apply.
    fn serve(&mut self, bytes: &[u8]) -> Replies {
        let (peer, mut replies) =
            (Peer { address: ([10, 0, 0, 1], 1).into(), socket: 0, local: None }, Replies::default());
        self.cache.set_time(Time(self.now.as_millis() as u64));
        self.cache.maintain();
        self.parser.serve(
            &Request { bytes, peer, drop_count: 0, reply_capacity: usize::MAX },
            &mut self.cache,
            &mut replies,
        );
        replies
    }
}

impl Link for SimulatedLink {
    fn now(&self) -> Duration {
        self.now
    }

    fn send(&mut self, datagram: &[u8]) -> io::Result<()> {
        self.sent.push(datagram.to_vec());
        self.launch(true, datagram);
        Ok(())
    }

    fn receive(&mut self, buffer: &mut [u8], deadline: Duration) -> io::Result<Option<usize>> {
        while let Some(next) = self.in_flight.first_entry().filter(|next| next.key().0 <= deadline) {
            let ((time, _), (to_server, datagram)) = next.remove_entry();
            self.now = self.now.max(time);
            if !to_server {
                buffer[..datagram.len()].copy_from_slice(&datagram);
                return Ok(Some(datagram.len()));
            }
            (self.meanwhile)(self);
            let replies = self.serve(&datagram);
            replies.datagrams.iter().for_each(|range| self.launch(false, &replies.bytes[range.clone()]));
        }
        self.now = self.now.max(deadline);
        Ok(None)
    }
}

fn get(client: &mut Operations<SimulatedLink>, key: &str) -> Result<Option<Vec<u8>>, Error> {
    Ok(client.get_many(&[key])?.remove(0))
}

#[test]
fn values_of_every_size_survive_a_bad_link() {
    for seed in 0..5 {
        let mut client = client(seed, 20);
        for size in [0, 1, 1023, 1024, 1025, 2048, 50_000, DEFAULT_MAX_VALUE - 1, DEFAULT_MAX_VALUE] {
            let mut value = vec![0; size];
            fastrand::Rng::with_seed(seed).fill(&mut value);
            client.set(&[b'k'; 100], &value, u32::MAX).unwrap();
            assert!(get(&mut client, &"k".repeat(100)).unwrap() == Some(value), "seed {seed}, size {size}");
        }
    }
}

#[test]
fn a_distant_server_is_not_flooded_with_retries() {
    let mut client = client(1, 0);
    client.exchange.link.latency = Duration::from_millis(40);
    client.set(b"k", &vec![1; DEFAULT_MAX_VALUE], 0).unwrap();
    assert_eq!(get(&mut client, "k").unwrap().map(|value| value.len()), Some(DEFAULT_MAX_VALUE));
    assert!(client.exchange.link.sent.len() < 1_200, "{}", client.exchange.link.sent.len());
}

#[test]
fn many_keys_come_back_in_order() {
    let mut client = client(1, 20);
    let keys: Vec<String> = (0..1_000).map(|number| (number % 700).to_string()).collect();
    let value_of = |key: &String| (!key.ends_with('7')).then(|| key.repeat(key.parse().unwrap()).into_bytes());
    for (key, value) in keys.iter().filter_map(|key| Some((key, value_of(key)?))) {
        client.exchange.link.cache.shard_for(key.as_bytes()).set(key.as_bytes(), &value, Meta::default());
    }
    assert!(client.get_many(&keys).unwrap() == keys.iter().map(value_of).collect::<Vec<_>>());
}

#[test]
fn a_reader_racing_a_writer_sees_whole_versions() {
    let mut client = client(1, 10);
    client.exchange.link.meanwhile = |link| {
        if link.random.u8(..12) == 0 {
            // Most versions have one size, so that only the version number tells them apart.
            let size = [100_000, 100_000, 100_000, 30_000, 10][link.random.usize(..5)];
            link.cache.shard_for(b"k").set(b"k", &vec![link.random.u8(..); size], Meta::default());
        }
    };
    let values: Vec<_> = (0..1_000).filter_map(|_| get(&mut client, "k").unwrap()).collect();
    assert!(values.iter().all(|value| value.iter().all(|&byte| byte == value[0])));
    assert!(values.iter().filter(|value| value.len() == 100_000).count() > 100);
}

#[test]
fn a_value_being_uploaded_is_never_visible_in_part() {
    let mut client = client(1, 20);
    client.exchange.link.meanwhile = |link| {
        let value = link.cache.shard_for(b"k").peek(b"k").map(|item| item.value).unwrap_or_default();
        assert!(value.iter().all(|&byte| byte == value[0]));
    };
    (1..40).for_each(|version| client.set(b"k", &[version; 20_000], 0).unwrap());
}

#[test]
fn a_delayed_duplicate_never_undoes_a_later_write() {
    let mut client = client(1, 20);
    let mut random = fastrand::Rng::with_seed(2);
    let mut expected = None;
    for round in 0..300 {
        if random.u8(..3) == 0 {
            assert_eq!(client.delete(b"k").unwrap(), expected.take().is_some(), "a retry reports the first outcome");
        } else {
            client.set(b"k", expected.insert(vec![round as u8; random.usize(..3_000)]), 0).unwrap();
        }
        let link = &mut client.exchange.link;
        for datagram in random.choose_multiple(link.sent.clone(), 20) {
            link.serve(&datagram);
        }
        assert!(get(&mut client, "k").unwrap() == expected, "round {round}");
    }
}

/// Gives one byte at a time, so that every line end and character is cut somewhere.
struct Trickle<'a>(&'a [u8]);

impl io::Read for Trickle<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(&mut buffer[..1])
    }
}

#[test]
fn a_file_loads_the_same_however_it_was_saved() {
    let lines = ["SET a old", "", " set b  é 🦆 ", "GET a", "#t SETEX c 60 v", "SETEX d soon v", "SET e", "SET a new"];
    for (end, last) in [("\n", "\n"), ("\r\n", ""), ("\r", "\r"), ("\r", ""), ("\r\n", "\r\n\x1a")] {
        let text = lines.join(end) + last;
        let marked = format!("\u{feff}{text}");
        let utf16 = [u16::to_le_bytes, u16::to_be_bytes].map(|order| marked.encode_utf16().flat_map(order).collect());
        for file in [text.into_bytes(), marked.into_bytes()].into_iter().chain(utf16) {
            for input in [&mut &file[..] as &mut dyn io::Read, &mut Trickle(&file)] {
                let (mut client, mut bad) = (client(1, 20), Vec::new());
                assert_eq!((client.load(input, |number, _| bad.push(number)).unwrap(), bad), (4, vec![4, 6, 7]));
                let values = ["new", " é 🦆 ", "v"].map(|value| Some(value.as_bytes().to_vec()));
                assert_eq!(client.get_many(&["a", "b", "c"]).unwrap(), values);
                assert!(matches!(client.ttl(b"c").unwrap(), Some(Lifetime::Remaining(_))));
            }
        }
    }
}

#[test]
fn a_load_keeps_a_cr_that_is_data_and_survives_a_line_of_any_length() {
    for end in ["\n", "\r", "\r\n"] {
        let (mut client, mut bad) = (client(1, 5), Vec::new());
        let [longest, endless] = [DEFAULT_MAX_VALUE, 3 * DEFAULT_MAX_VALUE].map(|length| "x".repeat(length));
        let file = format!("SET a {longest}{end}SET b {longest}x{end}SET c {endless}{end}SET d v{end}SET e {endless}");
        assert_eq!((client.load(file.as_bytes(), |number, _| bad.push(number)).unwrap(), bad), (2, vec![2, 3, 5]));
        assert!(client.get_many(&["a", "d"]).unwrap() == [Some(longest.into()), Some(b"v".into())]);
    }
    let mut client = client(1, 0);
    assert_eq!(client.load(&b"SET a 1\r2\nSET b 3\rSET c 4\n"[..], |_, fault| panic!("{fault}")).unwrap(), 3);
    assert_eq!(client.get_many(&["a", "b"]).unwrap(), [Some(b"1\r2".into()), Some(b"3".into())]);
}

#[test]
fn abandoned_uploads_give_way() {
    let mut client = client(1, 5);
    let link = &mut client.exchange.link;
    let mut accepted = 0;
    for number in 0..10_000 {
        let replies =
            link.serve(format!("#t PUT gone{number} 1 k 0 {DEFAULT_MAX_VALUE} 0\n{}\n", "x".repeat(1024)).as_bytes());
        accepted += usize::from(replies.bytes == b"#t 204 RECEIVED 0\n");
    }
    assert_eq!(accepted, 8);
    client.set(b"k", &vec![7; DEFAULT_MAX_VALUE], 0).unwrap();
    assert!(get(&mut client, "k").unwrap() == Some(vec![7; DEFAULT_MAX_VALUE]));
}

#[test]
fn an_upload_outlasts_a_restart_of_the_server() {
    let mut client = client(1, 5);
    client.exchange.link.meanwhile = |link| {
        if link.sent.len() > 100 {
            (link.parser, link.cache) = (Parser::new(Dialect::Standard, 99), Cache::for_tests(99));
            link.meanwhile = |_| {};
        }
    };
    client.set(b"k", &vec![7; 300_000], 0).unwrap();
    assert!(get(&mut client, "k").unwrap() == Some(vec![7; 300_000]));
}

#[test]
fn a_write_is_not_taken_up_again_after_a_suspend() {
    /// Is suspended for five minutes while the first reply is on its way in.
    struct Sleeper(SimulatedLink);
    impl Link for Sleeper {
        fn now(&self) -> Duration {
            self.0.now
        }

        fn send(&mut self, datagram: &[u8]) -> io::Result<()> {
            self.0.send(datagram)
        }

        fn receive(&mut self, buffer: &mut [u8], deadline: Duration) -> io::Result<Option<usize>> {
            self.0.receive(buffer, deadline).inspect(|_| self.0.now += Duration::from_secs(300))
        }
    }
    let mut client = Operations::new(Sleeper(client(1, 0).exchange.link), 1);
    client.exchange.timeout = Duration::MAX;
    assert!(matches!(client.set(b"k", &[0; 5_000], 0), Err(Error::TimedOut)));
    assert_eq!(client.exchange.link.0.sent.len(), 1);
}

#[test]
fn lifetimes_run_out() {
    let mut client = client(1, 0);
    client.set(b"brief", b"", 10).unwrap();
    client.set(b"lasting", b"", 0).unwrap();
    client.exchange.link.now += Duration::from_secs(11);
    assert_eq!((client.ttl(b"brief").unwrap(), client.ttl(b"lasting").unwrap()), (None, Some(Lifetime::Unlimited)));
}

#[test]
fn silence_ends_at_the_deadline_after_backing_off() {
    let mut client = client(1, 0);
    client.exchange.link.latency = Duration::from_secs(3_600);
    assert!(matches!(client.delete(b"k"), Err(Error::TimedOut)));
    assert_eq!(client.exchange.link.now, Duration::from_secs(5));
    assert!((20..35).contains(&client.exchange.link.sent.len()));
}

#[test]
fn a_key_cannot_carry_a_command() {
    let mut client = client(1, 0);
    for key in ["", "a b", "a\tb", "a\nSET", "a\r", &"k".repeat(101)] {
        assert!(matches!(client.set(key.as_bytes(), b"v", 0), Err(Error::InvalidKey)));
        assert!(matches!(client.get_many(&["fine", key]), Err(Error::InvalidKey)));
        assert!(matches!(client.delete(key.as_bytes()), Err(Error::InvalidKey)));
        assert!(matches!(client.ttl(key.as_bytes()), Err(Error::InvalidKey)));
    }
    assert!(client.exchange.link.sent.is_empty());
}
