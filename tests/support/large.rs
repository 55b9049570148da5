//! Large values in memcached's text protocol, and a key that never stops changing.

use super::{Daemon, eventually, noise};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

pub const MIB: usize = 1 << 20;

pub fn set_request(key: &str, value: &[u8]) -> Vec<u8> {
    [format!("set {key} 0 0 {}\r\n", value.len()).as_bytes(), value, b"\r\n"].concat()
}

pub fn get_reply(key: &str, value: &[u8]) -> Vec<u8> {
    [format!("VALUE {key} 0 {}\r\n", value.len()).as_bytes(), value, b"\r\nEND\r\n"].concat()
}

/// `base` with `number` in every part, so that a mix of two versions is neither.
fn version(base: &[u8], number: u64) -> Vec<u8> {
    let mut value = base.to_vec();
    value.chunks_exact_mut(512).for_each(|chunk| chunk[..8].copy_from_slice(&number.to_le_bytes()));
    value
}

/// Overwrites the key `k` without pause. Each `read` must give one whole version that was current during that call.
pub fn read_while_overwritten(daemon: &Daemon, size: usize, reads: usize, mut read: impl FnMut() -> Vec<u8> + Send) {
    let (base, stored, mut tcp) = (noise(1, size), AtomicU64::new(0), daemon.tcp("memcached"));
    std::thread::scope(|scope| {
        let reader = scope.spawn(|| {
            eventually("there is a value", || stored.load(SeqCst) > 0);
            for _ in 0..reads {
                let (oldest, value, newest) = (stored.load(SeqCst), read(), stored.load(SeqCst) + 1);
                let number = u64::from_le_bytes(*value.first_chunk().expect("a value"));
                assert!(value == version(&base, number), "version {number} is not whole");
                assert!((oldest..=newest).contains(&number), "version {number} is outside {oldest} to {newest}");
            }
        });
        while !reader.is_finished() {
            tcp.check(set_request("k", &version(&base, stored.load(SeqCst) + 1)), "STORED\r\n");
            stored.fetch_add(1, SeqCst);
        }
    });
}
