//! The client against the real parser, on a simulated `network`.
//!
//! | file | tests |
//! |---|---|
//! | this file | one call at a time |
//! | `sharing` | many calls at once, some of which are dropped |
//! | `updates` | counters, conditions, dumps and passwords |
//! | `runs` | writes that overlap |
//! | `links` | long paths, bottlenecks, overload and NATs |
//! | `mixed` | every kind of call and of mishap at once; `MIXED_SEEDS=N` runs more seeds |

mod links;
mod mixed;
mod network;
mod runs;
mod sharing;
mod updates;

use super::caller::block_on;
use super::calls::{self, load};
use super::{Error, Lifetime};
use crate::parser::Parser;
use crate::wire::{DEFAULT_MAX_VALUE, Dialect, MAX_DATAGRAM, MAX_LINE_DATA, MAX_TRANSFER_DATAGRAM};
use network::{MAX_VALUE, Network, Release, Simulation, new_cache};
use std::io;
use std::time::Duration;

impl Simulation {
    fn get(&self, key: &str) -> Result<Option<Vec<u8>>, Error> {
        block_on(calls::get(self, key.as_bytes()))
    }

    fn get_many(&self, keys: &[impl AsRef<[u8]>]) -> Result<Vec<Option<Vec<u8>>>, Error> {
        block_on(calls::get_many(self, keys.iter().map(AsRef::as_ref).collect()))
    }

    fn set(&self, key: &[u8], value: &[u8], seconds: u32) -> Result<(), Error> {
        block_on(calls::set(self, key, value, (seconds > 0).then(|| Duration::from_secs(seconds.into()))))
    }

    fn delete(&self, key: &[u8]) -> Result<bool, Error> {
        block_on(calls::delete(self, key))
    }

    fn ttl(&self, key: &[u8]) -> Result<Option<Lifetime>, Error> {
        block_on(calls::ttl(self, key))
    }

    fn load(&self, input: impl io::Read, on_bad_line: impl FnMut(u64, &str)) -> Result<u64, Error> {
        load(self, input, on_bad_line, |_| ())
    }
}

#[test]
fn values_of_every_size_survive_a_bad_link_of_any_width() {
    // What the route claims, and what gets through.
    let widths = [[MAX_TRANSFER_DATAGRAM; 2], [8_952; 2], [MAX_DATAGRAM; 2], [MAX_DATAGRAM, MAX_TRANSFER_DATAGRAM]];
    for (seed, [claimed, real]) in (0..).zip(widths.repeat(2)) {
        let client = Simulation::on(Network::new(seed, 20, claimed));
        client.network().longest_datagram = real;
        client.network().release = if seed >= 4 { Release::WithoutSpans } else { Release::Current };
        for size in [0, 1, 1023, 1024, 1025, 2048, 50_000, DEFAULT_MAX_VALUE - 1, DEFAULT_MAX_VALUE + 1, MAX_VALUE] {
            let mut value = vec![0; size];
            fastrand::Rng::with_seed(seed).fill(&mut value);
            client.set(&[b'k'; 100], &value, u32::MAX).unwrap();
            assert!(client.get(&"k".repeat(100)).unwrap() == Some(value), "seed {seed}, size {size}");
        }
        assert!(matches!(client.set(b"k", &vec![0; MAX_VALUE + 1], 0), Err(Error::ValueTooLarge)));
    }
}

#[test]
fn a_read_finishes_though_every_datagram_finds_a_new_version() {
    for (seed, max_datagram) in (0..).zip([MAX_TRANSFER_DATAGRAM, MAX_DATAGRAM]) {
        let client = Simulation::on(Network::new(seed, 20, max_datagram));
        client.network().meanwhile = |network| {
            for (key, size) in [(b"s", 20_000), (b"l", 300_000)] {
                network.cache.set(key, &vec![network.random.u8(..); size]);
            }
        };
        for key in ["s", "l"].repeat(20) {
            let value = client.get(key).unwrap().unwrap();
            assert!(value.iter().all(|&byte| byte == value[0]));
        }
    }
}

#[test]
fn a_distant_server_is_not_flooded_with_retries() {
    let client = Simulation::new(1, 0);
    client.network().latency = Duration::from_millis(40);
    client.set(b"k", &vec![1; DEFAULT_MAX_VALUE], 0).unwrap();
    let for_the_write = std::mem::take(&mut client.network().sent).len();
    assert_eq!(client.get("k").unwrap().map(|value| value.len()), Some(DEFAULT_MAX_VALUE));
    // The value has 1,024 parts.
    let for_the_read = client.network().sent.len();
    assert!(for_the_write < 1_130 && for_the_read < 260, "{for_the_write} and {for_the_read}");
}

#[test]
fn many_keys_come_back_in_order() {
    let client = Simulation::new(1, 20);
    let keys: Vec<String> = (0..1_000).map(|number| (number % 700).to_string()).collect();
    let value_of = |key: &String| (!key.ends_with('7')).then(|| key.repeat(key.parse().unwrap()).into_bytes());
    for (key, value) in keys.iter().filter_map(|key| Some((key, value_of(key)?))) {
        client.network().cache.set(key.as_bytes(), &value);
    }
    assert!(client.get_many(&keys).unwrap() == keys.iter().map(value_of).collect::<Vec<_>>());
}

#[test]
fn a_reader_racing_a_writer_sees_whole_versions() {
    let client = Simulation::new(1, 10);
    client.network().meanwhile = |link| {
        if link.random.u8(..12) == 0 {
            // Most versions have one size, so that only the version number tells them apart.
            let size = [100_000, 100_000, 100_000, 30_000, 10][link.random.usize(..5)];
            link.cache.set(b"k", &vec![link.random.u8(..); size]);
        }
    };
    let values: Vec<_> = (0..1_000).filter_map(|_| client.get("k").unwrap()).collect();
    assert!(values.iter().all(|value| value.iter().all(|&byte| byte == value[0])));
    assert!(values.iter().filter(|value| value.len() == 100_000).count() > 100);
}

#[test]
fn a_value_being_uploaded_is_never_visible_in_part() {
    let client = Simulation::new(1, 20);
    client.network().meanwhile = |link| {
        let value = link.cache.value(b"k").unwrap_or_default();
        assert!(value.iter().all(|&byte| byte == value[0]));
    };
    (1..40).for_each(|version| client.set(b"k", &[version; 20_000], 0).unwrap());
}

#[test]
fn a_delayed_duplicate_never_undoes_a_later_write() {
    let client = Simulation::new(1, 20);
    let mut random = fastrand::Rng::with_seed(2);
    let mut expected = None;
    for round in 0..300 {
        if random.u8(..3) == 0 {
            assert_eq!(client.delete(b"k").unwrap(), expected.take().is_some(), "a retry reports the first outcome");
        } else {
            client.set(b"k", expected.insert(vec![round as u8; random.usize(..3_000)]), 0).unwrap();
        }
        let mut link = client.network();
        for datagram in random.choose_multiple(link.sent.clone(), 20) {
            link.serve(&datagram);
        }
        drop(link);
        assert!(client.get("k").unwrap() == expected, "round {round}");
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
                let (client, mut bad) = (Simulation::new(1, 20), Vec::new());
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
        let (client, mut bad) = (Simulation::new(1, 5), Vec::new());
        let [longest, endless] = [MAX_LINE_DATA, 3 * MAX_LINE_DATA].map(|length| "x".repeat(length));
        let file = format!("SET a {longest}{end}SET b {longest}x{end}SET c {endless}{end}SET d v{end}SET e {endless}");
        assert_eq!((client.load(file.as_bytes(), |number, _| bad.push(number)).unwrap(), bad), (2, vec![2, 3, 5]));
        assert!(client.get_many(&["a", "d"]).unwrap() == [Some(longest.into()), Some(b"v".into())]);
    }
    let client = Simulation::new(1, 0);
    assert_eq!(client.load(&b"SET a 1\r2\nSET b 3\rSET c 4\n"[..], |_, fault| panic!("{fault}")).unwrap(), 3);
    assert_eq!(client.get_many(&["a", "b"]).unwrap(), [Some(b"1\r2".into()), Some(b"3".into())]);
}

#[test]
fn abandoned_uploads_give_way() {
    let client = Simulation::new(1, 5);
    let mut link = client.network();
    let mut accepted = 0;
    for number in 0..10_000 {
        let replies =
            link.serve(format!("#t PUT gone{number} 1 k 0 {DEFAULT_MAX_VALUE} 0\n{}\n", "x".repeat(1024)).as_bytes());
        accepted += usize::from(replies.bytes == b"#t 204 RECEIVED 0\n");
    }
    assert_eq!(accepted, 8);
    drop(link);
    client.set(b"k", &vec![7; DEFAULT_MAX_VALUE], 0).unwrap();
    assert!(client.get("k").unwrap() == Some(vec![7; DEFAULT_MAX_VALUE]));
}

#[test]
fn an_upload_outlasts_a_restart_of_the_server() {
    let client = Simulation::new(1, 5);
    client.network().meanwhile = |link| {
        if link.sent.len() > 100 {
            (link.parser, link.cache) = (Parser::new(Dialect::Standard, 99), new_cache(99));
            link.meanwhile = |_| {};
        }
    };
    client.set(b"k", &vec![7; 300_000], 0).unwrap();
    assert!(client.get("k").unwrap() == Some(vec![7; 300_000]));
}

#[test]
fn a_write_is_not_taken_up_again_after_a_suspend() {
    let client = Simulation::new(1, 0);
    client.network().timeout = Duration::MAX;
    // Its first reply arrives five minutes late.
    client.network().meanwhile = |network| network.now += Duration::from_secs(300);
    assert!(matches!(client.set(b"k", &[0; 50_000], 0), Err(Error::TimedOut)));
    assert_eq!(client.network().sent.len(), 50_000_usize.div_ceil(1024), "each part left once, before the suspend");
}

#[test]
fn lifetimes_run_out() {
    let client = Simulation::new(1, 0);
    client.set(b"brief", b"", 10).unwrap();
    client.set(b"lasting", b"", 0).unwrap();
    client.network().now += Duration::from_secs(11);
    assert_eq!((client.ttl(b"brief").unwrap(), client.ttl(b"lasting").unwrap()), (None, Some(Lifetime::Unlimited)));
}

#[test]
fn silence_ends_at_the_deadline_after_backing_off() {
    let client = Simulation::new(1, 0);
    client.network().latency = Duration::from_secs(3_600);
    assert!(matches!(client.delete(b"k"), Err(Error::TimedOut)));
    assert_eq!(client.network().now, Duration::from_secs(5));
    assert!((20..35).contains(&client.network().sent.len()));
}

#[test]
fn a_key_cannot_carry_a_command() {
    let client = Simulation::new(1, 0);
    for key in ["", "a b", "a\tb", "a\nSET", "a\r", &"k".repeat(251)] {
        assert!(matches!(client.set(key.as_bytes(), b"v", 0), Err(Error::InvalidKey)));
        assert!(matches!(client.get_many(&["fine", key]), Err(Error::InvalidKey)));
        assert!(matches!(client.delete(key.as_bytes()), Err(Error::InvalidKey)));
        assert!(matches!(client.ttl(key.as_bytes()), Err(Error::InvalidKey)));
    }
    assert!(client.network().sent.is_empty());
}
