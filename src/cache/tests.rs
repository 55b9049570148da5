//! Large values in a cache of many shards.

use super::counters::Count;
use super::large_upload::NoMemory;
use super::{Cache, Shared, operations};
use crate::store::{LargeValue, Meta, Mode, Refusal, Time, Value};
use std::sync::Arc;

const MIB: usize = 1 << 20;

fn key(number: usize) -> Vec<u8> {
    format!("key:{number}").into()
}

fn upload(cache: &mut Cache, number: usize, size: usize) -> Result<(), NoMemory> {
    let mut upload = cache.shared.begin_upload(size, super::upload_quota::Transport::Stream);
    for start in (0..size).step_by(65_536) {
        upload.place_for(start..size.min(start + 65_536), cache)?.fill(number as u8);
    }
    operations::set(cache, &key(number), Value::Large(&upload.finish(Time(0)).value), Meta::default()).unwrap();
    cache.unlock_if_shared();
    Ok(())
}

fn set(cache: &mut Cache, number: usize, size: usize) -> Result<(), Refusal> {
    let result = operations::set(cache, &key(number), Value::Bytes(&vec![number as u8; size]), Meta::default());
    cache.unlock_if_shared();
    result
}

fn kept(cache: &mut Cache, numbers: std::ops::Range<usize>) -> usize {
    numbers.filter(|&number| cache.peek(&key(number)).is_some_and(|item| item.value[0] == number as u8)).count()
}

fn hold(cache: &mut Cache, number: usize) -> Option<Arc<LargeValue>> {
    if let Value::Large(value) = cache.get(&key(number))?.shareable_value() { Some(value.clone()) } else { None }
}

#[test]
fn the_oldest_large_values_go_whichever_shard_they_are_in() {
    for (threads, size, fitting) in [(1, MIB, 60), (4, MIB, 60), (4, 16 * MIB, 3), (4, 40_000, 1_500)] {
        let shared = Shared::new(64 * MIB, threads, 1);
        let cache = &mut shared.cache(0);
        for number in 0..3 * fitting {
            assert!(upload(cache, number, size).is_ok());
            set(cache, 1_000_000 + number, 100).unwrap();
        }
        assert_eq!(kept(cache, 2 * fitting..3 * fitting), fitting, "{threads} threads, {size} bytes");
        assert!(cache.store_stats().used_bytes <= 64 << 20);
    }
}

#[test]
fn any_mix_of_sizes_stays_within_the_limit_and_leaves_nothing_charged() {
    for seed in 0..4 {
        let shared = Shared::new(32 * MIB, 1 + seed as usize, seed);
        let (cache, mut random, mut held) = (&mut shared.cache(0), fastrand::Rng::with_seed(seed), Vec::new());
        for _ in 0..4_000 {
            let (number, size) = (random.usize(..2_000), 1 + (random.usize(..8 * MIB) >> random.u8(..20)));
            match random.u8(..20) {
                0..8 if size > 32_768 => _ = upload(cache, number, size),
                0..14 => _ = set(cache, number, size.min(MIB)),
                14..16 => {
                    let (key, more) = (key(number), vec![number as u8; size % 50_000]);
                    let _ = cache.shard_for(&key).update(
                        Mode::Append,
                        None,
                        &key,
                        Value::Bytes(&more),
                        Meta::default(),
                        MIB,
                    );
                }
                16 => _ = cache.shard_for(&key(number)).touch(&key(number), Time(1 << 40)),
                _ => held.extend(hold(cache, number).map(|value| (number, value))),
            }
            cache.unlock_if_shared();
            if let Some((number, value)) = (held.len() > 4).then(|| held.remove(0)) {
                assert!(value.bytes().iter().all(|&byte| byte == number as u8), "seed {seed}");
            }
            assert!(cache.store_stats().used_bytes <= 33 << 20, "seed {seed}");
        }
        drop(held);
        cache.flush(cache.now());
        while cache.maintenance_due() <= cache.now() {
            cache.maintain();
        }
        assert!(cache.store_stats().used_bytes < 10_000, "seed {seed}");
    }
}

#[test]
fn writes_evict_beside_readers_until_those_hold_too_much_and_the_cache_is_not_emptied() {
    let shared = Shared::new(64 * MIB, 4, 1);
    let (cache, memory) = (&mut shared.cache(0), &shared.shards.large_memory);
    for number in 0..60 {
        assert!(upload(cache, number, MIB).is_ok());
    }
    let held = Vec::from_iter((0..49).map(|number| hold(cache, number).unwrap()));
    for number in 0..49 {
        assert!(!memory.are_orphans_wanted() && set(cache, 1_000 + number, 100_000).is_ok());
        operations::remove(cache, &key(number));
    }
    assert!(upload(cache, 70, 2 * MIB) == Err(NoMemory::Yet) && memory.are_orphans_wanted());
    let refused = (1_040..1_045).find(|&number| set(cache, number, MIB) == Err(Refusal::NoMemory)).unwrap();
    assert!(cache.peek(&key(refused)).is_none() && cache.counters.get(Count::SetsWithNoMemory) == 1);
    assert!(cache.store_stats().item_bytes > 12 << 20);
    drop(held);
    assert!(!memory.are_orphans_wanted() && upload(cache, 70, MIB).is_ok());
}
