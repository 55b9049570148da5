//! How far the parts of one value have come, in either direction.

use crate::wire::parts::{Layout, MissingParts};
use std::collections::VecDeque;
use std::ops::Range;

/// It goes through the parts in order, and takes lost ones first.
pub struct Transfer {
    /// The parts that have never been sent, or asked for.
    unsent: Range<usize>,
    /// Most calls are answered at their first try, and never need this.
    gaps: Option<Box<Gaps>>,
}

#[derive(Default)]
struct Gaps {
    lost: VecDeque<Range<usize>>,
    /// `None` until a part is through. For a read, only that tells how many there are.
    missing: Option<MissingParts>,
}

impl Gaps {
    fn take_lost_run(&mut self, most: usize) -> Option<Range<usize>> {
        let is_missing = |part: &usize| self.missing.as_ref().is_none_or(|missing| missing.contains(*part));
        while let Some(lost) = self.lost.pop_front() {
            let Some(start) = lost.clone().find(is_missing) else { continue };
            let end = start + (start..lost.end).take(most).take_while(is_missing).count();
            if end < lost.end {
                self.lost.push_front(end..lost.end);
            }
            return Some(start..end);
        }
        None
    }
}

impl Transfer {
    pub fn new(part_count: usize) -> Transfer {
        Transfer { unsent: 0..part_count, gaps: None }
    }

    /// The first part of the next run.
    pub fn next_part(&self) -> Option<usize> {
        let lost = self.gaps.as_ref().and_then(|gaps| gaps.lost.front());
        lost.or(Some(&self.unsent).filter(|unsent| !unsent.is_empty())).map(|run| run.start)
    }

    /// The next run of up to `most` parts that are not through.
    pub fn take_run(&mut self, most: usize) -> Option<Range<usize>> {
        if let Some(run) = self.gaps.as_mut().and_then(|gaps| gaps.take_lost_run(most)) {
            return Some(run);
        }
        let run = self.unsent.start..self.unsent.end.min(self.unsent.start + most);
        self.unsent.start = self.unsent.start.max(run.end);
        Some(run).filter(|run| !run.is_empty())
    }

    pub fn note_loss(&mut self, parts: Range<usize>) {
        self.gaps.get_or_insert_default().lost.push_back(parts);
    }

    /// Notes that `parts` are through. Returns whether any of them was missing.
    pub fn note_arrival(&mut self, parts: Range<usize>, layout: Layout) -> bool {
        self.unsent.end = layout.part_count();
        self.gaps.get_or_insert_default().missing.get_or_insert_with(|| MissingParts::all(layout)).remove(parts) > 0
    }

    pub fn is_complete(&self) -> bool {
        self.missing().is_some_and(|missing| missing.count() == 0)
    }

    fn missing(&self) -> Option<&MissingParts> {
        self.gaps.as_ref()?.missing.as_ref()
    }

    /// Bytes moved, and bytes in all.
    #[cfg(feature = "cli")]
    pub fn progress(&self, layout: Layout) -> (usize, usize) {
        let missing = self.missing().map_or(layout.part_count(), MissingParts::count);
        (layout.size.saturating_sub(missing * layout.part_size), layout.size)
    }
}
