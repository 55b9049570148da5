//! An allocator that maps large blocks itself.
//!
//! malloc keeps freed blocks for reuse, so memory passing from items to the table would be resident
//! twice. A block mapped on its own is gone when it is freed, and can ask for huge pages.
//!
//! The first touch of a huge page can take milliseconds. So memory starts in small pages, and the kernel's
//! khugepaged joins them later. The exception is [`fill_in_bulk`].

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::ptr::null_mut;

/// Smaller blocks come and go too often to be worth two system calls each.
const LARGE_BLOCK: usize = 64 * 1024;
const HUGE_PAGE: usize = 2 << 20;
/// No system has smaller pages, so every mapping is aligned to this.
pub const MIN_PAGE: usize = 4096;

/// The system's allocator for small blocks, and mmap(2) for those of `MAPPED_FROM` bytes or more.
pub struct Allocator<const MAPPED_FROM: usize = LARGE_BLOCK>;

thread_local! {
    static IS_FILLING_IN_BULK: Cell<bool> = const { Cell::new(false) };
}

/// Runs `fill`, which writes all the memory that it allocates, and may pause for that. It gets huge pages at once, and
/// the small pages of a segment in one call, which saves most of its page faults.
pub fn fill_in_bulk<T>(fill: impl FnOnce() -> T) -> T {
    let before = IS_FILLING_IN_BULK.replace(true);
    let result = fill();
    IS_FILLING_IN_BULK.set(before);
    result
}

/// Lets the kernel move the memory at these addresses into huge pages, when it gets round to it.
pub fn advise_huge_pages(addresses: std::ops::Range<usize>) {
    // SAFETY: this advice changes no contents, and fails harmlessly for addresses that are not a mapping's.
    unsafe { libc::madvise(std::ptr::without_provenance_mut(addresses.start), addresses.len(), libc::MADV_HUGEPAGE) };
}

impl<const MAPPED_FROM: usize> Allocator<MAPPED_FROM> {
    fn maps(size: usize, align: usize) -> bool {
        size >= MAPPED_FROM && align <= MIN_PAGE
    }
}

fn map(size: usize) -> *mut u8 {
    let access = libc::PROT_READ | libc::PROT_WRITE;
    let kind = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
    // SAFETY: a new anonymous mapping touches nothing that exists.
    let block = unsafe { libc::mmap(null_mut(), size, access, kind, -1, 0) };
    if block == libc::MAP_FAILED {
        return null_mut();
    }
    // Those are the sizes of segments, which are about to be filled. Neighbours can share a huge page.
    let is_segment = size.is_power_of_two() && size <= HUGE_PAGE;
    let is_bulk = IS_FILLING_IN_BULK.get();
    if size == HUGE_PAGE && !is_bulk {
        // SAFETY: the mapping is new, writable and zero. With one small page in place, no fault brings a huge one.
        unsafe { block.cast::<u8>().write_volatile(0) };
    }
    if is_segment || is_bulk {
        advise_huge_pages(block.addr()..block.addr() + size);
    }
    if is_segment && is_bulk {
        // SAFETY: this changes no contents. If it fails, as before Linux 5.14, the pages come as they are touched.
        unsafe { libc::madvise(block, size, libc::MADV_POPULATE_WRITE) };
    }
    block.cast()
}

// SAFETY: a block's layout alone decides who owns it, so it always goes back where it came from.
// Mappings are page-aligned, zeroed, and overlap nothing.
unsafe impl<const MAPPED_FROM: usize> GlobalAlloc for Allocator<MAPPED_FROM> {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises about `layout` are passed on.
        if Self::maps(layout.size(), layout.align()) { map(layout.size()) } else { unsafe { System.alloc(layout) } }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        if Self::maps(layout.size(), layout.align()) {
            return map(layout.size());
        }
        // SAFETY: the caller's promises about `layout` are passed on.
        unsafe { System.alloc_zeroed(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        if Self::maps(layout.size(), layout.align()) {
            // SAFETY: `block` is a mapping of this size, and the caller is done with it.
            unsafe { libc::munmap(block.cast(), layout.size()) };
        } else {
            // SAFETY: `block` came from `System` with this layout.
            unsafe { System.dealloc(block, layout) }
        }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        match (Self::maps(layout.size(), layout.align()), Self::maps(size, layout.align())) {
            // SAFETY: `block` came from `System` with this layout.
            (false, false) => unsafe { System.realloc(block, layout, size) },
            (true, true) => {
                // SAFETY: `block` is a mapping of this size, and the caller expects that it may move.
                let moved = unsafe { libc::mremap(block.cast(), layout.size(), size, libc::MREMAP_MAYMOVE) };
                if moved == libc::MAP_FAILED { null_mut() } else { moved.cast() }
            }
            // SAFETY: the caller promises that `size` suits the alignment; the two blocks are
            // distinct, and each holds at least the bytes copied.
            _ => unsafe {
                let moved = self.alloc(Layout::from_size_align_unchecked(size, layout.align()));
                if !moved.is_null() {
                    moved.copy_from_nonoverlapping(block, size.min(layout.size()));
                    self.dealloc(block, layout);
                }
                moved
            },
        }
    }
}
