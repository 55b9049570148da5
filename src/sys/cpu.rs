//! Processor instructions that safe Rust cannot reach: prefetching, and carry-less multiplication.

/// Asks an x86-64 processor to bring `address` into its cache, without waiting for it.
#[inline]
pub fn prefetch(_address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has the instruction, which is harmless at any address.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(_address.cast());
    }
}

/// Like [`prefetch`], but it also takes the cache line from any other core, so that a write need not wait either.
#[inline]
pub fn prefetch_to_write(_address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: the instruction is harmless at any address, and does nothing on a processor that lacks it.
    unsafe {
        std::arch::asm!("prefetchw [{}]", in(reg) _address, options(nostack, readonly, preserves_flags));
    }
}

/// Folds `rows` into one with the same CRC. Before a chunk is added to its column, the two halves of the sum so far are
/// multiplied by the two `factors`. That is many times faster than tables are. `None` if the processor cannot do it.
pub fn fold_crc(_first: [u128; 4], _rows: &[[[u8; 16]; 4]], _factors: [u64; 2]) -> Option<[u128; 4]> {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("pclmulqdq") {
        // SAFETY: the processor has the instruction, as just checked.
        return Some(unsafe { fold_with_pclmulqdq(_first, _rows, _factors) });
    }
    None
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "pclmulqdq")]
fn fold_with_pclmulqdq(first: [u128; 4], rows: &[[[u8; 16]; 4]], [low, high]: [u64; 2]) -> [u128; 4] {
    use std::arch::x86_64::*;
    let vector = |number: u128| _mm_set_epi64x((number >> 64) as i64, number as i64);
    let (mut sums, factors) = (first.map(vector), _mm_set_epi64x(high as i64, low as i64));
    for row in rows {
        for (sum, chunk) in sums.iter_mut().zip(row) {
            let low = _mm_xor_si128(_mm_clmulepi64_si128::<0x00>(*sum, factors), vector(u128::from_le_bytes(*chunk)));
            *sum = _mm_xor_si128(low, _mm_clmulepi64_si128::<0x11>(*sum, factors));
        }
    }
    sums.map(|sum| {
        let [low, high] = [sum, _mm_unpackhi_epi64(sum, sum)].map(|half| _mm_cvtsi128_si64(half) as u64);
        u128::from(high) << 64 | u128::from(low)
    })
}
