use super::age::Timestamp;
use super::format::{Loaded, load, save};
use crate::cache::tests::TestCache;
use crate::cache::writers::{Effect, Outcome, WriteId};
use crate::cache::{LeaseKind, Mode, Shared, Write};
use crate::store::{Meta, ScanCursor, Time, Value};
use crate::wire::numbering::Numbering;
use crate::wire::{Failure, Status};
use std::io::Cursor;
use std::ops::Range;
use std::time::Duration;

const SAVED_AT: Time = Time(5_000);

fn item(number: usize) -> (Vec<u8>, Vec<u8>, Meta) {
    let on = |bit: usize| number >> bit & 1 == 1;
    let meta = Meta {
        expires: if on(0) { Time(100_000 + number as u64) } else { Time::NEVER },
        grace_seconds: if on(8) { 9 } else { 0 },
        flags: if on(1) { number as u32 } else { 0 },
        cas: on(2).then_some(number as u64),
        explicit_cas: on(3).then_some(7),
        accessed: on(4).then_some(Time(77)),
        stale: on(5),
        win_sent: on(6),
        is_one_line: on(7),
    };
    (number.to_string().into(), format!("{number} ").repeat(number % 40).into(), meta)
}

fn filled(memory: usize, threads: usize, numbers: Range<usize>) -> Shared {
    let shared = Shared::new(memory, threads, 1);
    let mut cache = TestCache::of(&shared, 0);
    for (key, value, meta) in numbers.map(item) {
        cache.executor().set(&shared.key(key), Value::Bytes(&value), meta).unwrap();
    }
    drop(cache);
    shared
}

fn saved(shared: &Shared) -> Vec<u8> {
    let mut file = Cursor::new(Vec::new());
    save(&mut file, shared, SAVED_AT, Timestamp::default()).unwrap();
    file.into_inner()
}

fn loaded(mut file: &[u8], memory: usize, threads: usize, seconds_later: u64) -> (Shared, Loaded) {
    let (mut shared, now) = (
        Shared::new(memory, threads, 2),
        Timestamp { since_1970: Duration::from_secs(seconds_later), ..Timestamp::default() },
    );
    let loaded = load(&mut file, &mut shared, now, Duration::from_secs(300)).unwrap();
    (shared, loaded)
}

/// How many of the items are there. Each must be exact.
fn present(shared: &Shared, numbers: Range<usize>) -> usize {
    let mut cache = TestCache::of(shared, 0);
    let is_there = |(key, value, meta): &(Vec<u8>, Vec<u8>, Meta)| {
        cache
            .executor()
            .peek(&shared.key(key))
            .inspect(|found| assert_eq!((found.value, found.meta()), (&value[..], *meta)))
            .is_some()
    };
    numbers.map(item).filter(is_there).count()
}

#[test]
fn everything_about_an_item_comes_back_under_any_number_of_threads() {
    for (before, after) in [(1, 1), (1, 4), (4, 1), (4, 3)] {
        let (shared, outcome) = loaded(&saved(&filled(32 << 20, before, 0..20_000)), 64 << 20, after, 10);
        assert_eq!(outcome, Loaded::Items { saved: 20_000, lost: 0, lost_writers: 0, too_large: 0, kept: 20_000 });
        assert_eq!((present(&shared, 0..20_000), shared.started), (20_000, Time(15_000)));
    }
}

#[test]
fn a_full_cache_loses_hardly_anything_at_the_same_limit() {
    let full = filled(16 << 20, 1, 0..300_000);
    let (before, after) = (present(&full, 0..300_000), present(&loaded(&saved(&full), 16 << 20, 1, 0).0, 0..300_000));
    assert!(after * 100 >= before * 99, "{after} of {before}");
}

#[test]
fn the_time_stopped_counts_against_lifetimes_and_flushes() {
    let shared = filled(4 << 20, 1, 0..1_000);
    assert_eq!(present(&loaded(&saved(&shared), 4 << 20, 1, 200).0, 0..1_000), 500);
    assert_eq!(loaded(&saved(&shared), 4 << 20, 1, 301).1, Loaded::TooOld(Duration::from_secs(301)));
    TestCache::of(&shared, 0).executor().flush(SAVED_AT + Duration::from_secs(20));
    assert_eq!(present(&loaded(&saved(&shared), 4 << 20, 1, 20).0, 0..1_000), 0);
    let (mut waiting, _) = loaded(&saved(&shared), 4 << 20, 1, 19);
    assert_eq!(present(&waiting, 0..1_000), 1_000);
    waiting.started = waiting.started + Duration::from_secs(1);
    assert_eq!(present(&waiting, 0..1_000), 0);
}

#[test]
fn with_less_memory_the_items_in_use_stay_and_then_the_newest() {
    let shared = filled(64 << 20, 4, 0..200_000);
    let mut cache = TestCache::of(&shared, 0);
    for (key, ..) in (0..3).flat_map(|_| 0..10_000).map(item) {
        cache.context.now = Time(77);
        cache.executor().get(&shared.key(key)).unwrap();
    }
    drop(cache);
    let (smaller, _) = loaded(&saved(&shared), 4 << 20, 1, 0);
    assert_eq!(
        [0..10_000, 10_000..150_000, 195_000..200_000].map(|numbers| present(&smaller, numbers)),
        [10_000, 0, 5_000]
    );
}

#[test]
fn truncation_and_flipped_bits_lose_items_and_say_how_many() {
    let (file, mut random) = (saved(&filled(8 << 20, 1, 0..8_000)), fastrand::Rng::with_seed(1));
    for round in 0..500 {
        let (mut damaged, at) = (file.clone(), if round < 250 { round } else { random.usize(..file.len()) });
        if random.bool() {
            damaged.truncate(at)
        } else {
            damaged[at] ^= 1 << random.u8(..8)
        }
        let (shared, outcome) = loaded(&damaged, 8 << 20, 1, 0);
        let missing = 8_000 - present(&shared, 0..8_000) as u64;
        assert!(missing > 0, "round {round}");
        match outcome {
            Loaded::Items { lost, .. } => assert_eq!(lost, missing),
            Loaded::Foreign | Loaded::Newer(_) => assert!(at < 12 && damaged.len() == file.len()),
            _ => assert_eq!(missing, 8_000),
        }
    }
}

#[test]
fn a_save_that_is_cut_short_cannot_be_loaded() {
    let shared = filled(8 << 20, 1, 0..8_000);
    let mut disk = vec![0; saved(&shared).len() - 1];
    assert!(save(&mut Cursor::new(&mut disk[..]), &shared, SAVED_AT, Timestamp::default()).is_err());
    assert_eq!(loaded(&disk, 8 << 20, 1, 0).1, Loaded::Unreadable);
}

#[test]
fn a_clock_that_was_restored_at_boot_is_not_trusted() {
    let at = |wall, uptime, boot| Timestamp {
        since_1970: Duration::from_secs(wall),
        since_boot: Duration::from_secs(uptime),
        boot,
    };
    let mut file = Cursor::new(Vec::new());
    save(&mut file, &filled(4 << 20, 1, 0..10), SAVED_AT, at(9_000, 500, 1)).unwrap();
    let load_at = |now, max_age| load(&mut &file.get_ref()[..], &mut Shared::new(4 << 20, 1, 1), now, max_age).unwrap();
    let (limit, whole) =
        (Duration::from_secs(300), Loaded::Items { saved: 10, lost: 0, lost_writers: 0, too_large: 0, kept: 10 });
    for boot in [2, 0] {
        assert_eq!(load_at(at(9_015, 20, boot), limit), Loaded::OfUnknownAge);
        assert_eq!(load_at(at(9_015, 20, boot), Duration::MAX), whole);
        assert_eq!(load_at(at(9_040, 20, boot), limit), whole);
    }
    assert_eq!(load_at(at(9_015, 8_000, 2), limit), whole, "another machine's clock is trusted");
}

#[test]
fn a_long_value_comes_back_whole_or_is_counted_as_lost_or_skipped() {
    let (shared, mut random) = (filled(32 << 20, 2, 0..100), fastrand::Rng::with_seed(1));
    let values = [b"a", b"b"].map(|key| (key, Vec::from_iter((0..1_100_000).map(|_| random.u8(..)))));
    assert_eq!(saved(&shared)[8], 1);
    for (key, value) in &values {
        TestCache::of(&shared, 0).set(*key, value);
    }
    let file = saved(&shared);
    assert_eq!(file[8], 2);
    let skipped = Loaded::Items { saved: 102, lost: 0, lost_writers: 0, too_large: 2, kept: 100 };
    assert_eq!(loaded(&file, 4 << 20, 1, 0).1, skipped);
    for round in 0..20 {
        let (mut damaged, mut shared) = (file.clone(), Shared::new(16 << 20, 2, 2));
        damaged[random.usize(300..file.len())] ^= u8::from(round > 0);
        shared.settings.max_value = 2 << 20;
        let outcome = load(&mut &damaged[..], &mut shared, Timestamp::default(), Duration::MAX).unwrap();
        let mut found = present(&shared, 0..100) as u64;
        for (key, value) in &values {
            let is_exact = TestCache::of(&shared, 0).value(*key).map(|found| found == *value);
            assert_ne!(is_exact, Some(false));
            found += u64::from(is_exact.is_some());
        }
        assert_eq!(
            outcome,
            Loaded::Items { saved: 102, lost: 102 - found, lost_writers: 0, too_large: 0, kept: found }
        );
        assert_eq!(found == 102, round == 0);
    }
}

#[test]
fn every_kind_of_answer_to_a_numbered_write_is_kept() {
    let outcomes = [
        Outcome::Number(u64::MAX),
        Outcome::Number(0),
        Outcome::Removed(7),
        Outcome::RemovedSoFar(8, ScanCursor::START),
        Status::Exists.into(),
        Status::NotANumber.into(),
    ];
    let id = |index: usize| WriteId { client: [b'a' + index as u8; 16], numbering: Numbering::plain(9) };
    let shared = filled(16 << 20, 1, 0..0);
    for (index, outcome) in outcomes.into_iter().enumerate() {
        let mut cache = TestCache::of(&shared, 0);
        cache.context.now = SAVED_AT;
        cache.executor().write_once(id(index), Effect::Changes, |_| outcome);
    }
    let (shared, result) = loaded(&saved(&shared), 16 << 20, 2, 1);
    assert!(matches!(result, Loaded::Items { lost_writers: 0, .. }));
    for (index, outcome) in outcomes.into_iter().enumerate() {
        let mut cache = TestCache::of(&shared, 0);
        assert_eq!(cache.executor().write_once(id(index), Effect::Changes, |_| panic!("it ran again")), outcome);
    }
}

#[test]
fn a_clients_writes_in_progress_are_all_kept() {
    let id = |word: &str| WriteId { client: [b'c'; 16], numbering: Numbering::parse(word.as_bytes()).unwrap() };
    let done = [("12:2:0", Outcome::Number(7)), ("13:3:1", Status::Created.into()), ("15:5:0", Outcome::Number(8))];
    let shared = filled(16 << 20, 1, 0..0);
    for (number, outcome) in done {
        let mut cache = TestCache::of(&shared, 0);
        cache.context.now = SAVED_AT;
        cache.executor().write_once(id(number), Effect::Changes, |_| outcome);
    }
    let (shared, result) = loaded(&saved(&shared), 16 << 20, 2, 1);
    assert!(matches!(result, Loaded::Items { lost_writers: 0, .. }));
    let mut cache = TestCache::of(&shared, 0);
    let mut retry = |number| cache.executor().write_once(id(number), Effect::Changes, |_| Outcome::Removed(0));
    assert!(done.into_iter().all(|(number, outcome)| retry(number) == outcome));
    let expected = [Status::Failed(Failure::Superseded).into(), Status::TooEarly.into(), Outcome::Removed(0)];
    assert_eq!(["9", "11:1:1", "10"].map(retry), expected);
}

#[test]
fn locks_and_their_tokens_come_back_with_the_time_that_is_left_even_from_a_file_that_is_too_old() {
    let (shared, minute, far_future) =
        (Shared::new(32 << 20, 4, 1), Duration::from_secs(60), Duration::from_secs(1 << 32));
    let keys = Vec::from_iter((0..16_384).map(|key| format!("{key:0250}")));
    let mut cache = TestCache::of(&shared, 0);
    cache.context.now = SAVED_AT;
    let mut grant = |key: &str, clock| {
        cache.context.unix_time = clock;
        cache.executor().grant_lock(&shared.key(key.as_bytes()), minute).unwrap()
    };
    let mut tokens = Vec::from_iter(keys[1..].iter().map(|key| grant(key, minute)));
    tokens.insert(0, grant(&keys[0], far_future));
    assert!(cache.executor().renew_lease(LeaseKind::Lock, &shared.key(keys[0].as_bytes()), tokens[0], Duration::ZERO));
    drop(cache);
    let file = saved(&shared);
    assert_eq!(file[8], 1, "earlier releases skip the locks, and load the rest");

    for (age, max_age) in [(0, 300), (59, 300), (60, 300), (59, 1), (400, 300)] {
        let now = Timestamp { since_1970: Duration::from_secs(age), since_boot: Duration::from_secs(age), boot: 0 };
        let mut shared = Shared::new(32 << 20, 3, 2);
        load(&mut &file[..], &mut shared, now, Duration::from_secs(max_age)).unwrap();
        let mut cache = TestCache::of(&shared, 0);
        let mut holders = |now| {
            cache.context.now = now;
            Vec::from_iter(
                keys.iter().map(|key| cache.executor().lease_token(LeaseKind::Lock, &shared.key(key.as_bytes()))),
            )
        };
        let expected =
            Vec::from_iter(tokens.iter().map(|&token| Some(token).filter(|&token| age < 60 && token != tokens[0])));
        assert!(holders(shared.started) == expected, "{age} of {max_age}");
        assert!(holders(shared.started + minute.saturating_sub(Duration::from_secs(age))).iter().all(Option::is_none));
        let next = cache.executor().grant_lock(&shared.key(keys[0].as_bytes()), minute);
        assert!(next.unwrap() > tokens[0], "the clock has gone back");
    }
}

#[test]
fn a_value_within_its_grace_period_comes_back_in_a_file_of_version_3() {
    let shared = Shared::new(32 << 20, 1, 1);
    let meta = Meta { expires: SAVED_AT - Duration::from_secs(1), grace_seconds: 10, ..Meta::default() };
    let values = [vec![1; 10], vec![2; 100_000]];
    for value in &values {
        TestCache::of(&shared, 0).executor().set(&shared.key(&value[..1]), Value::Bytes(value), meta).unwrap();
    }
    let file = saved(&shared);
    assert_eq!(file[8], 3);
    for (age, is_kept) in [(8, true), (9, false)] {
        let (shared, _) = loaded(&file, 32 << 20, 2, age);
        let mut cache = TestCache::of(&shared, 0);
        for value in &values {
            let key = shared.key(&value[..1]);
            assert_eq!(cache.value(&key), None);
            assert_eq!(cache.executor().get_within_grace(&key, true).is_some_and(|item| item.value == value), is_kept);
            assert!(cache.executor().write(&key, Write::new(Mode::Replace, Value::Bytes(b""), meta)).is_err());
            assert!(cache.executor().get_within_grace(&key, true).is_none());
        }
    }
}
