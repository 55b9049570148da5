use super::super::hash::Hasher;
use super::*;
use std::collections::HashMap;

/// A location here is a key in the high bits and a version in the low byte.
fn hash_of(location: Location) -> Hash {
    Hasher::new(1).hash(&(location.0 >> 8).to_le_bytes())
}

fn start_resize(table: &mut Table, slots: usize) {
    table.plan(slots);
    while table.is_preparing() {
        table.prepare();
    }
    table.start_resize();
}

#[test]
fn agrees_with_a_hash_map_across_resizes() {
    let mut random = fastrand::Rng::with_seed(1);
    let (mut table, mut model, mut resizes) = (Table::new(), HashMap::new(), 0);
    for round in 0..400_000 {
        let key = random.u64(..5_000);
        let fresh = Location(key << 8 | random.u64(..256));
        let hash = hash_of(fresh);
        let found = table.find(hash, |location| location.0 >> 8 == key);
        assert_eq!(found, model.get(&key).copied());

        let filling = round / 40_000 % 2 == 0;
        match found {
            Some(old) if !filling || random.u8(..8) == 0 => {
                table.remove(hash, old);
                model.remove(&key);
            }
            Some(old) => {
                table.relocate(hash, old, fresh);
                model.insert(key, fresh);
            }
            None if filling => {
                table.insert(hash, fresh, VacatedSlot::default());
                model.insert(key, fresh);
            }
            None => {}
        }
        let sparse = table.len() * 16 < table.slots() && table.slots() > MIN_SLOTS;
        if !table.is_resizing() && (table.is_full() || sparse) {
            let slots = if sparse { table.slots() / 4 } else { table.slots() * 2 };
            start_resize(&mut table, slots);
            resizes += 1;
        }
        if table.is_resizing() {
            table.rehash(4, hash_of);
        }
        assert_eq!(table.len(), model.len());
        assert!(table.len() * 100 <= table.slots() * MAX_LOAD_PERCENT);
    }
    assert!(resizes > 40, "{resizes}");
}

#[test]
fn probes_stay_short_after_long_churn_at_the_load_limit() {
    let mut table = Table::new();
    start_resize(&mut table, 10_000);
    while table.is_resizing() {
        table.rehash(MIN_SLOTS, hash_of);
    }
    let (mut oldest, mut next) = (0, 0);
    while next < 2_000_000 {
        if table.is_full() {
            table.remove(hash_of(Location(oldest << 8)), Location(oldest << 8));
            oldest += 1;
        }
        table.insert(hash_of(Location(next << 8)), Location(next << 8), VacatedSlot::default());
        next += 1;
    }
    let slots = &table.current.0;
    let mean_probes = |keys: std::ops::Range<u64>| {
        let lengths = keys.clone().map(|key| {
            let ends = |index: usize| slots[index] & LOCATION == key << 8 || slots[index] & PASSES == 0;
            1 + probes(hash_of(Location(key << 8)), slots.len()).position(ends).unwrap()
        });
        lengths.sum::<usize>() as f64 / keys.count() as f64
    };
    assert!(mean_probes(oldest..next) < 3.6, "hits: {}", mean_probes(oldest..next));
    assert!(mean_probes(0..10_000) < 6.0, "misses: {}", mean_probes(0..10_000));
}

#[test]
fn keys_with_one_hash_are_all_found() {
    let mut table = Table::new();
    start_resize(&mut table, 200);
    (0..100).for_each(|key| table.insert(Hash(7), Location(key), VacatedSlot::default()));
    (0..99).for_each(|key| _ = table.remove(Hash(7), Location(key)));
    assert_eq!(table.find(Hash(7), |_| true), Some(Location(99)));
}
