//! A store's statistics.

/// What has happened to the store.
// The commonest come first: see `Store`.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Counters {
    /// Reads that found a value.
    pub hits: u64,
    /// Reads that found none.
    pub misses: u64,
    /// Values stored.
    pub sets: u64,
    /// Live items dropped for room.
    pub evictions: u64,
    /// Items dropped at the end of their lifetime.
    pub expirations: u64,
    /// The evictions of values that nobody had read.
    pub evicted_unfetched: u64,
    /// The expirations that a lookup came upon. The rest were swept.
    pub expired_lookups: u64,
    /// The swept values that nobody had read.
    pub swept_unfetched: u64,
    /// The hits, misses and sets that a caller leaves out of its own report.
    /// They are kept here so that one lock covers both sides of the subtraction.
    pub excluded_hits: u64,
    pub excluded_misses: u64,
    pub excluded_sets: u64,
}

impl std::ops::AddAssign for Counters {
    fn add_assign(&mut self, other: Counters) {
        self.hits += other.hits;
        self.misses += other.misses;
        self.sets += other.sets;
        self.evictions += other.evictions;
        self.expirations += other.expirations;
        self.evicted_unfetched += other.evicted_unfetched;
        self.expired_lookups += other.expired_lookups;
        self.swept_unfetched += other.swept_unfetched;
        self.excluded_hits += other.excluded_hits;
        self.excluded_misses += other.excluded_misses;
        self.excluded_sets += other.excluded_sets;
    }
}
