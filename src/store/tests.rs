use super::*;
use std::collections::{HashMap, HashSet};

fn key(number: usize) -> Vec<u8> {
    format!("key:{number:016}").into_bytes()
}

fn set(store: &mut Store, key: &[u8], value: &[u8], meta: Meta) {
    store.set(&store.key(key), Value::Bytes(value), meta).unwrap();
}

fn fill(store: &mut Store, keys: std::ops::Range<usize>, length: usize, meta: Meta) {
    let value = vec![b'v'; length];
    for number in keys {
        set(store, &key(number), &value, meta);
        assert!(store.used_bytes() <= store.limit());
    }
}

fn kept(store: &mut Store, keys: std::ops::Range<usize>) -> usize {
    keys.filter(|&number| store.get(&store.key(&key(number))).is_some()).count()
}

fn settle(store: &mut Store) {
    for _ in 0..100_000 {
        if store.maintenance_due() > store.now() {
            return;
        }
        store.maintain();
    }
    panic!("maintenance never ends");
}

fn until(expires: u64) -> Meta {
    Meta { expires: Time(expires), ..Meta::default() }
}

/// Does for one store what the first loop does for all shards. Returns whether the change has ended.
fn step_to_limit(store: &mut Store) -> bool {
    let is_done = step_to_target(store, 0) == Progress::Done;
    if is_done {
        store.end_limit_change();
        store.large.end_limit_change();
    }
    is_done
}

/// Returns how many steps met a half-finished resize. The limit changes among `limits`, if there are any.
fn follow_the_model(store: &mut Store, seed: u64, may_evict: bool, limits: &[usize]) -> usize {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut model: HashMap<Vec<u8>, (Vec<u8>, Time)> = HashMap::new();
    let mut steps_in_resize = 0;
    for step in 0..60_000 {
        let name = random.usize(..3_000).to_string().into_bytes();
        let key = store.key(&name);
        let now = store.now();
        let expires = if random.u8(..4) == 0 { Time(now.0 + random.u64(..3_000)) } else { Time::NEVER };
        let expected = model.get(&name).filter(|(_, expires)| *expires > now).map(|(value, _)| value.clone());
        let check_presence = |found: bool| assert!(found == expected.is_some() || (may_evict && !found), "seed {seed}");
        match random.u16(..1000) {
            0..450 => {
                // Phases of small and of large values make the table grow and shrink.
                let longest = if step / 6_000 % 2 == 0 { 20 } else { [300, 2_000, 15_000][random.usize(..3)] };
                let may_be_packed = store.limit() >= 64 << 20 && step % 50 == 0;
                let length = if may_be_packed { random.usize(32_000..45_000) } else { random.usize(..longest) };
                let value: Vec<u8> = (step as u32).to_le_bytes().into_iter().cycle().take(length).collect();
                set(store, &key, &value, Meta { expires, ..Meta::default() });
                assert_eq!(store.peek(&key).map(|item| item.value), (expires > now).then_some(&value[..]));
                model.insert(name, (value, expires));
            }
            450..500 => {
                let more = vec![step as u8; random.usize(..300)];
                let [before, after]: [&[u8]; 2] = if step % 2 == 0 { [b"", &more] } else { [&more, b""] };
                // Twice, since the first may move it to where the second can add in place.
                for _ in 0..2 {
                    let found = store.extend(&key, [before, after], Meta::default()).unwrap();
                    check_presence(found);
                    if let Some((value, _)) = model.get_mut(&name).filter(|_| found) {
                        *value = [before, value, after].concat();
                    }
                }
            }
            500..850 => {
                store.prefetch(&[key.hash()], |_| ());
                if step % 4 == 0 {
                    store.make_shareable(&key);
                }
                let found = store.get(&key).map(|item| item.value.to_vec());
                check_presence(found.is_some());
                assert!(found.is_none() || found == expected, "seed {seed}");
            }
            850..900 => {
                check_presence(store.delete(&key));
                model.remove(&name);
            }
            900..950 => {
                let meta = store.peek(&key).map_or(Meta::default(), |item| item.meta());
                let found = store.set_meta(&key, Meta { expires, ..meta });
                check_presence(found);
                if found {
                    model.get_mut(&name).unwrap().1 = expires;
                }
            }
            950 if random.u8(..16) == 0 => {
                store.clear();
                model.clear();
            }
            950..980 => store.set_time(Time(now.0 + random.u64(..100))),
            980 if !limits.is_empty() && random.u8(..2) == 0 => {
                let limit = limits[random.usize(..limits.len())];
                store.large.set_limit(limit);
                store.set_limit(limit);
            }
            _ => store.maintain(),
        }
        if store.limit_change.is_some() && step % 8 == 0 {
            step_to_limit(store);
        }
        // Moved items may take a whole segment, while the one that they leave is of an older and smaller size.
        let to_move = if limits.is_empty() { 0 } else { store.heap.segment_size() };
        let allowed = store.limit_change.map_or(store.limit(), |change| change.ceiling);
        assert!(store.used_bytes() <= allowed + to_move, "seed {seed}");
        assert!(store.items() * 100 <= store.slots() * 70);
        steps_in_resize += usize::from(store.table.is_resizing());
    }
    // The first round may only finish a pass that was already under way.
    for _ in 0..2 {
        store.set_time(Time(store.now().0 + 10_000));
        settle(store);
    }
    let items = store.items();
    assert_eq!(items, model.keys().filter(|key| store.peek(&store.key(key)).is_some()).count(), "seed {seed}");
    steps_in_resize
}

#[test]
fn a_tiny_heap_gives_the_last_value_or_a_miss() {
    for seed in 0..12 {
        let mut store = Store::new(64 * 1024, seed);
        assert!(follow_the_model(&mut store, seed, true, &[]) > 100);
        assert!(store.removals.evictions > 1_000 && store.removals.expirations > 100);
    }
}

#[test]
fn a_roomy_heap_loses_nothing() {
    for (seed, mib) in (0..).zip([12, 12, 12, 12, 64, 64]) {
        follow_the_model(&mut Store::new(mib << 20, seed), seed, false, &[]);
    }
}

#[test]
fn a_changing_limit_gives_the_last_value_or_a_miss() {
    for seed in 0..12 {
        let mut store = Store::new(MIN_MEMORY, seed);
        follow_the_model(&mut store, seed, true, &[128 << 10, 150 << 10, 400 << 10, 1 << 20, 64 << 20, 1 << 30]);
        assert!(store.removals.evictions > 1_000, "seed {seed}");
    }
}

#[test]
fn a_changing_limit_that_stays_roomy_loses_nothing() {
    for seed in 0..4 {
        follow_the_model(&mut Store::new(1 << 30, seed), seed, false, &[12 << 20, 13 << 20, 100 << 20, 1 << 30]);
    }
}

#[test]
fn a_limit_that_the_system_has_lowered_can_be_raised_again() {
    let mut store = Store::new(16 << 20, 1);
    fill(&mut store, 0..50_000, 100, Meta::default());
    store.lower_limit();
    assert!(store.limit() < 6 << 20);
    store.set_limit(16 << 20);
    while !step_to_limit(&mut store) {}
    fill(&mut store, 50_000..100_000, 100, Meta::default());
    assert_eq!((store.limit(), store.items()), (16 << 20, 100_000));
}

#[test]
fn overwrites_of_changing_size_leave_a_half_empty_cache_alone() {
    for longest in [100, 5_000, 200_000] {
        let mut store = Store::new(8 << 20, 1);
        let mut random = fastrand::Rng::with_seed(1);
        for round in 0..(100 << 20) / longest.max(200) {
            let hot = 1_000_000 + random.usize(..5);
            fill(&mut store, hot..hot + 1, random.usize(..longest), Meta::default());
            // The cold items lie scattered among the garbage.
            let batch = longest / 100;
            fill(&mut store, round * batch..((round + 1) * batch).min(30_000), 100, Meta::default());
        }
        assert_eq!((kept(&mut store, 0..30_000), store.removals.evictions), (30_000, 0));
    }
}

#[test]
fn large_values_take_the_memory_from_small_ones() {
    let mut store = Store::new(16 << 20, 1);
    fill(&mut store, 0..200_000, 100, Meta::default());
    assert!(kept(&mut store, 0..200_000) > 110_000);
    fill(&mut store, 200_000..200_030, 500_000, Meta::default());
    let kept = kept(&mut store, 200_000..200_030);
    assert!(kept >= 29, "{kept}");
}

#[test]
fn small_values_take_the_memory_from_large_ones() {
    let mut store = Store::new(16 << 20, 1);
    fill(&mut store, 0..100, 500_000, Meta::default());
    fill(&mut store, 100..400_000, 100, Meta::default());
    assert!(store.items() > 105_000, "{}", store.items());
}

#[test]
fn the_largest_item_fits_in_the_least_memory_among_the_smallest() {
    let mut store = Store::new(MIN_MEMORY, 1);
    for number in 0..600_000_u32 {
        set(&mut store, &number.to_le_bytes()[..3], b"", Meta::default());
        if number % 50_000 == 49_999 {
            set(&mut store, &[b'k'; MAX_KEY], &vec![1; 1 << 20], until(9));
            assert!(store.used_bytes() <= MIN_MEMORY);
            assert!(store.delete(&store.key(&[b'k'; MAX_KEY])));
        }
    }
}

#[test]
fn with_memory_to_spare_the_table_grows_exactly_at_its_load_limit() {
    let mut store = Store::new(64 << 20, 1);
    for number in 0..200_000 {
        let slots = store.slots();
        fill(&mut store, number..number + 1, 10, Meta::default());
        assert_eq!(store.slots() > slots, (number + 1) * 100 > slots * 70, "{number} items in {slots} slots");
    }
    assert_eq!(store.removals.evictions, 0);
}

#[test]
fn growing_near_the_limit_evicts_no_crowd() {
    for length in (0..120).step_by(17) {
        let mut store = Store::new(MIN_MEMORY, 1);
        for number in 0..150_000 {
            let before = store.removals.evictions;
            fill(&mut store, number..number + 1, length, Meta::default());
            assert!(store.removals.evictions - before < 250, "{length}-byte values");
        }
        assert!(store.used_bytes() > MIN_MEMORY / 100 * 85, "{length}-byte values");
    }
}

#[test]
fn popular_items_outlast_a_scan_but_not_for_ever() {
    let mut store = Store::new(MIN_MEMORY, 1);
    fill(&mut store, 0..5_000, 100, Meta::default());
    (0..3).for_each(|_| assert_eq!(kept(&mut store, 0..5_000), 5_000));
    fill(&mut store, 5_000..100_000, 100, Meta::default());
    assert_eq!(kept(&mut store, 0..5_000), 5_000);
    fill(&mut store, 100_000..600_000, 100, Meta::default());
    assert_eq!(kept(&mut store, 0..5_000), 0);
}

#[test]
fn expired_items_give_their_memory_back_unasked() {
    let mut store = Store::new(16 << 20, 1);
    for number in 0..100_000 {
        fill(&mut store, number..number + 1, 100, if number % 100 == 0 { Meta::default() } else { until(1_000) });
    }
    settle(&mut store);
    assert_eq!(store.maintenance_due(), Time(1_000));
    store.set_time(Time(1_000));
    settle(&mut store);
    assert_eq!((store.items(), store.removals.expirations), (1_000, 99_000));
    assert!(store.used_bytes() < 500_000, "{}", store.used_bytes());
    assert_eq!(store.maintenance_due(), Time::NEVER);
}

#[test]
fn expired_items_make_way_before_live_ones() {
    let mut store = Store::new(MIN_MEMORY, 1);
    fill(&mut store, 0..10_000, 100, Meta::default());
    fill(&mut store, 10_000..27_000, 100, until(1_000));
    store.set_time(Time(1_000));
    settle(&mut store);
    fill(&mut store, 27_000..44_000, 100, Meta::default());
    assert_eq!(store.removals.evictions, 0);
}

#[test]
fn clearing_spares_what_comes_after_it() {
    let mut store = Store::new(16 << 20, 1);
    fill(&mut store, 0..100_000, 100, Meta::default());
    assert_eq!(store.items(), 100_000);
    store.clear();
    fill(&mut store, 100_000..200_000, 100, Meta::default());
    assert_eq!((kept(&mut store, 0..100_000), kept(&mut store, 100_000..200_000)), (0, 100_000));
}

#[test]
fn appends_to_a_large_value_do_not_copy_it() {
    for limit in [MIN_MEMORY, 2 << 30] {
        let mut store = Store::new(limit, 1);
        fill(&mut store, 0..1, 1_000_000, Meta::default());
        for _ in 0..10_000 {
            assert_eq!(store.extend(&store.key(&key(0)), [b"", b"x"], Meta::default()), Ok(true));
        }
        assert!(store.work() < 1_100_000 && store.used_bytes() >= store.item_bytes());
        assert!(store.get(&store.key(&key(0))).unwrap().value == [vec![b'v'; 1_000_000], vec![b'x'; 10_000]].concat());
    }
}

#[test]
fn a_scan_ends_and_misses_no_lasting_key_while_the_table_grows_shrinks_and_is_rewritten() {
    let mut resizes = 0;
    for seed in 0..40 {
        let (mut store, mut random) = (Store::new(64 << 20, seed), fastrand::Rng::with_seed(seed));
        let (lasting, mut passing, mut seen) = (random.usize(1..600), 0, HashSet::new());
        fill(&mut store, 0..lasting, 10, Meta::default());
        let (mut cursor, mut steps) = (Some(ScanCursor::START), 0);
        while let Some(from) = cursor {
            let slots = store.slots();
            let next = if random.bool() { random.usize(..20_000) } else { 0 };
            if steps % 8 == 0 {
                fill(&mut store, lasting + passing..lasting + next, 10, Meta::default());
                (next..passing).for_each(|number| assert!(store.delete(&store.key(&key(lasting + number)))));
                passing = next;
            }
            fill(&mut store, 0..lasting, random.usize(..200), Meta::default());
            (0..random.usize(..30)).for_each(|_| store.maintain());
            let mut room = random.usize(1..300);
            cursor = store.scan(
                from,
                |_| (),
                |item| {
                    room -= 1;
                    if room == 0 {
                        return ScanAction::Postpone;
                    }
                    seen.insert(item.key.to_vec());
                    ScanAction::Keep
                },
            );
            (steps, resizes) = (steps + 1, resizes + usize::from(store.slots() != slots));
            assert!(steps < 2_000, "seed {seed}");
        }
        assert!((0..lasting).all(|number| seen.contains(&key(number))), "seed {seed}");
        assert!(!store.peek(&store.key(&key(0))).unwrap().fetched());
    }
    assert!(resizes > 20, "{resizes}");
}

#[test]
fn a_flush_ends_a_scan_and_any_position_is_safe() {
    let (mut store, mut random) = (Store::new(MIN_MEMORY, 1), fastrand::Rng::with_seed(1));
    fill(&mut store, 0..10_000, 10, Meta::default());
    let cursor = store.scan(ScanCursor::START, |_| (), |_| ScanAction::Keep).unwrap();
    for _ in 0..10_000 {
        store.scan(
            ScanCursor(cursor.0 ^ 1 << random.u8(..64) ^ 1 << random.u8(..64)),
            |_| (),
            |_| ScanAction::Postpone,
        );
    }
    store.clear();
    fill(&mut store, 0..10_000, 10, Meta::default());
    assert_eq!(store.scan(cursor, |_| (), |_| ScanAction::Remove), None);
    assert_eq!(store.items(), 10_000);
}

#[test]
fn a_version_changes_with_the_value_and_nothing_else() {
    let mut store = Store::new(MIN_MEMORY, 1);
    let key = store.key(b"k");
    set(&mut store, &key, b"1", Meta::default());
    let first = store.version_of(&key);
    assert!(first.is_some() && store.touch(&key, Time(5)));
    assert_eq!(store.version_of(&key), first);

    let meta = store.peek(&key).unwrap().meta();
    assert_eq!(store.rewrite(&key, b"2", meta), Ok(()));
    assert_eq!(store.peek(&key).unwrap().value, b"2");
    let second = store.version_of(&key);
    assert!(second > first);

    set(&mut store, &key, b"x", Meta::default());
    assert!(store.peek(&key).unwrap().meta().cas > second);
}

#[test]
fn items_that_are_used_but_never_read_outlast_other_writes() {
    let mut store = Store::new(MIN_MEMORY, 1);
    let [lock, counter, idle] = [&b"lock"[..], b"counter", b"idle"].map(|name| store.key(name));
    for key in [&lock, &counter, &idle] {
        set(&mut store, key, b"1", Meta::default());
    }
    store.mark_used(&lock);
    store.rewrite(&counter, b"2", Meta::default()).unwrap();
    fill(&mut store, 0..50_000, 100, Meta::default());
    let fetched = [lock, counter, idle].map(|key| store.peek(&key).map(|item| item.fetched()));
    assert_eq!(fetched, [Some(false), Some(false), None]);
}

#[test]
fn values_just_over_the_small_ones_take_no_more_memory_for_their_length() {
    let limit = 64 << 20;
    for length in [MAX_SMALL_VALUE, MAX_SMALL_VALUE + 1, 33_000, 37_000, 40_000, 45_100, 61_500] {
        let mut store = Store::new(limit, 1);
        fill(&mut store, 0..limit / length + 100, length, Meta::default());
        let percent = 100 * store.items() * length / limit;
        assert!(percent >= 94, "values of {length} bytes fill {percent} %");
    }
}

#[test]
fn a_packed_value_can_be_shared_and_stays_as_it_was() {
    let (mut store, value) = (Store::new(64 << 20, 1), [7; 33_000]);
    let [key, neighbour] = [&b"key"[..], b"neighbour"].map(|name| store.key(name));
    set(&mut store, &key, &value, Meta { flags: 3, expires: Time(5_000), ..Meta::default() });
    set(&mut store, &neighbour, &value, Meta::default());
    let before = store.peek(&key).unwrap().meta();
    assert!(matches!(store.peek(&key).unwrap().shareable_value(), Value::Bytes(_)));
    store.make_shareable(&key);
    let item = store.peek(&key).unwrap();
    assert!(matches!(item.shareable_value(), Value::Large(_)) && item.value == value && item.meta() == before);
    assert!(store.peek(&neighbour).unwrap().value == value);
    for (now, is_packed) in [(Time(900), false), (Time(1_100), true)] {
        store.set_time(now);
        set(&mut store, &neighbour, &value, Meta::default());
        assert_eq!(matches!(store.peek(&neighbour).unwrap().shareable_value(), Value::Bytes(_)), is_packed);
    }
    store.set_time(Time(60_000));
    (0..100).for_each(|_| store.maintain());
    assert_eq!(store.items(), 1);
}

#[test]
fn whole_pages_are_counted_whatever_their_size() {
    for (page, limit) in [(4 << 10, 16 << 20), (16 << 10, 16 << 20), (64 << 10, 16 << 20), (64 << 10, 5 << 20)] {
        let new_store = || Store::shard(limit, 1, LargeMemory::new(limit, 1, page));
        let (mut store, length) = (new_store(), 66_000_usize);
        fill(&mut store, 0..limit / length, length, Meta::default());
        let resident = store.items() * length.next_multiple_of(page);
        assert!((limit / 2..=limit).contains(&resident), "{resident} with pages of {page}");

        // These leave a part of each segment unused, which is given back.
        let mut store = new_store();
        fill(&mut store, 0..limit / 30_000, 30_000, Meta::default());
        assert!(store.heap.segment_size().is_multiple_of(page) && store.heap.bytes().is_multiple_of(page), "{page}");
    }
}

#[test]
fn values_that_arrive_together_take_the_buffers_that_are_yet_to_be_released() {
    let memory = LargeMemory::new(64 << 20, 1, 4096);
    let arrive = |_| {
        let mut value = LargeValue::new(100_000, &memory).unwrap();
        value.charge(100_000);
        value
    };
    for _ in 0..5 {
        let values = Vec::from_iter((0..100).map(arrive));
        assert_eq!(memory.bytes_per_shard(), 100 * 102_400);
        assert!(!memory.has_retired());
        drop(values);
    }
}
