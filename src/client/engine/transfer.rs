//! How far the parts of one value have come, in either direction.

use crate::wire::parts::{Layout, MissingParts};
use std::ops::Range;

/// It goes through the missing parts in order. After a loss it goes back to the first that is still missing.
pub struct Transfer {
    pub layout: Layout,
    missing: MissingParts,
    /// The missing parts before this one have been sent, or asked for.
    next: usize,
    /// How many those are.
    awaited: usize,
}

impl Transfer {
    pub fn new(layout: Layout) -> Transfer {
        Transfer { layout, missing: MissingParts::all(layout), next: 0, awaited: 0 }
    }

    pub fn wanted(&self) -> usize {
        self.missing.count() - self.awaited
    }

    pub fn awaited(&self) -> usize {
        self.awaited
    }

    pub fn is_complete(&self) -> bool {
        self.missing.count() == 0
    }

    /// The next run of up to `most` parts, which are awaited from now on.
    pub fn take_run(&mut self, most: usize) -> Option<Range<usize>> {
        let run = self.missing.next_run(self.next, most).filter(|run| !run.is_empty())?;
        self.next = run.end;
        self.awaited += run.len();
        Some(run)
    }

    /// Notes that `parts` are through. Returns whether any of them was missing.
    pub fn note_arrival(&mut self, parts: Range<usize>) -> bool {
        let end = parts.end.min(self.layout.part_count());
        let awaited = self.missing.remove(parts.start..end.min(self.next));
        self.awaited -= awaited;
        awaited + self.missing.remove(parts.start.max(self.next)..end) > 0
    }

    pub fn rewind(&mut self) {
        self.next = 0;
        self.awaited = 0;
    }

    /// Bytes moved, and bytes in all.
    pub fn progress(&self) -> (usize, usize) {
        let Layout { size, part_size } = self.layout;
        (size.saturating_sub(self.missing.count() * part_size), size)
    }
}
