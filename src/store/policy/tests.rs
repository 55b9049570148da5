use crate::store::{Meta, Store, Value};

/// A store whose values are all of one size.
struct Site {
    store: Store,
    value: Vec<u8>,
}

impl Site {
    fn new(mebibytes: usize, length: usize) -> Site {
        Site { store: Store::new(mebibytes << 20, 1), value: vec![b'v'; length] }
    }

    fn set(&mut self, kind: &str, number: usize) {
        let key = self.store.hasher.key(format!("{kind}:{number:08}").into_bytes());
        self.store.set(&key, Value::Bytes(&self.value), Meta::default()).unwrap();
    }

    fn get(&mut self, kind: &str, number: usize) -> bool {
        self.store.get(&self.store.key(format!("{kind}:{number:08}").as_bytes())).is_some()
    }

    /// Returns whether it had to be stored again.
    fn refill(&mut self, kind: &str, number: usize) -> bool {
        !self.get(kind, number) && {
            self.set(kind, number);
            true
        }
    }
}

#[test]
fn sessions_outlast_pages_that_nobody_reads_any_more() {
    for (mebibytes, length) in [(64, 1_000), (8, 100), (16, 300), (32, 5_000), (128, 20_000)] {
        for has_a_past in [false, true] {
            let (mut site, mut random) = (Site::new(mebibytes, length), fastrand::Rng::with_seed(1));
            // At 64 MiB and 1,000 bytes, this is 1,000.
            let turn = (mebibytes << 20) / (length + 40) / 64;
            // A loop leaves probation as short as it gets.
            (0..usize::from(has_a_past) * 600 * turn).for_each(|step| _ = site.refill("loop", step % (75 * turn)));
            for now in 0..80 {
                (0..turn).for_each(|page| site.set("page", now * turn + page));
                for page in now.saturating_sub(4) * turn..now * turn {
                    if (page + now) % 4 > 0 {
                        site.get("page", page);
                    }
                }
                (0..usize::from(has_a_past) * turn).for_each(|_| _ = site.refill("hot", random.usize(..turn)));
            }
            (0..turn).for_each(|session| site.set("session", session));
            (0..12 * turn).for_each(|other| site.set("other", other));
            let kept = (0..turn).filter(|&session| site.get("session", session)).count();
            assert!(kept * 100 >= turn * 99, "{kept} of {turn}, at {mebibytes} MiB and {length} bytes, {has_a_past}");
        }
    }
}

#[test]
fn items_in_steady_use_outlast_five_times_the_cache_in_other_writes() {
    let (mut site, mut random) = (Site::new(64, 1_000), fastrand::Rng::with_seed(1));
    (0..4).flat_map(|_| 0..25_000).for_each(|number| _ = site.refill("steady", number));
    for round in 0..400 {
        (0..200).for_each(|_| _ = site.refill("steady", random.usize(..25_000)));
        (0..800).for_each(|number| site.set("once", round * 800 + number));
    }
    let kept = (0..25_000).filter(|&number| site.get("steady", number)).count();
    assert!(kept >= 22_000, "{kept}");
}

#[test]
fn a_loop_somewhat_longer_than_the_cache_mostly_hits() {
    let mut site = Site::new(8, 1_000);
    let misses = (0..400_000).filter(|step| site.refill("loop", step % 10_000)).count();
    assert!(misses < 180_000, "{misses}");
}
