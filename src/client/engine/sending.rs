//! Taking jobs from the queue, and sending their lines while the window and the pacer allow.

use super::datagrams::{Datagrams, REPLY_BYTES};
use super::flights::{Flight, first_replies};
use super::job::{Job, Role, Wait};
use super::order::Blocker;
use super::queue::{Class, JobId};
use super::task::{Sending, WriteId};
use super::{Engine, Slot, put, read};
use crate::wire::parts::PART_SIZE;
use std::time::Duration;

/// Transfers keep one part in this many of the window, however many small calls there are.
const WINDOW_SHARES: usize = 4;
/// The most lines of small calls in flight, besides one for each microsecond of the round trip. That keeps a daemon
/// busy. With more, all callers would move in one wave, and the two ends would take turns to work.
const SMALL_LINES: usize = 512;
/// A call is expected to take no longer than this on top of a few of the shortest round trips. The usual estimate is
/// useless just after the daemon has been paused.
const MAX_EXPECTED_DELAY: Duration = Duration::from_millis(50);
/// So much is sent before more is got ready, so that the daemon can work on it meanwhile.
const BYTES_AT_ONCE: usize = 128 * 1024;

impl Engine {
    /// Adds to `out` what may be sent now.
    pub fn transmit(&mut self, now: Duration, out: &mut Datagrams) {
        out.auth_line.clone_from(&self.auth_line);
        for hold in self.releases.drain(..) {
            read::release(hold, self.unheeded_tag, out);
        }
        self.congestion.set_datagram_size(self.path.shape(false, now).datagram_bytes);
        self.resume_at = Duration::MAX;
        let mut was_small = true;
        while self.running > 0
            && let Some(class) = self.next_class(now)
            && let Some(id) = self.queue.pop(class)
        {
            // A small call's reply would wait behind a transfer's, and be lost with a wide datagram.
            if std::mem::replace(&mut was_small, class.is_small()) != was_small {
                out.end_datagram();
            }
            self.take_turn(id, class, now, out);
            if out.bytes() >= BYTES_AT_ONCE {
                self.resume_at = now;
                break;
            }
        }
        self.retry_allowance = 0;
        if let Some(id) = self.order.names.take_confirmation() {
            put::send_empty_write(id, self.unheeded_tag, out);
        }
        // An older daemon runs nothing behind the probe in its datagram.
        if let Some(id) = self.order.names.take_probe(now) {
            put::send_empty_write(id, self.probe_tag, out);
        }
        out.end_datagram();
    }

    /// Adds a line that changes nothing, and that any daemon answers: the release of a hold that never was.
    pub fn probe(&self, out: &mut Datagrams) {
        out.auth_line.clone_from(&self.auth_line);
        read::release(self.unheeded_tag, self.unheeded_tag, out);
        out.end_datagram();
    }

    /// The class that may send now, if any.
    fn next_class(&mut self, now: Duration) -> Option<Class> {
        self.wake_jobs();
        let (window, small, large) = (self.congestion.window(), self.flights.bytes(true), self.flights.bytes(false));
        let is_retry = self.retry_allowance > 0;
        let most_lines = SMALL_LINES + self.congestion.min_rtt().map_or(0, |time| time.as_micros() as usize);
        let has_small_room = small < window && self.flights.small_lines() < most_lines;
        let next_small = self.queue.next_small();
        let class = if next_small.is_some() && (has_small_room || is_retry) {
            next_small
        } else {
            let has_room = small + large < window || large < window / WINDOW_SHARES || is_retry;
            let class = self.queue.next_transfer();
            if (next_small.is_some() && small >= window) || (class.is_some() && !has_room) {
                self.congestion.note_full_window();
            }
            class.filter(|_| has_room)
        }?;
        // A few small calls do not wait for the pacer, which a transfer keeps busy.
        let is_urgent = is_retry || (class.is_small() && small < window / WINDOW_SHARES / WINDOW_SHARES);
        if now < self.congestion.next_departure() && !is_urgent {
            self.congestion.note_pacing_delay();
            self.resume_at = self.congestion.next_departure();
            return None;
        }
        Some(class)
    }

    /// Queues the jobs whose writes have gone ahead. Of those that wait for a name, it takes one at a time.
    fn wake_jobs(&mut self) {
        while let Some(id) = self.order.take_woken() {
            let Some(Slot::Running(job)) = self.slots.get(id) else { continue };
            let (Wait::Blocked(blocker) | Wait::Until(_, Some(blocker))) = job.wait else { continue };
            let waited_for_room = matches!(blocker, Blocker::Room { .. });
            self.resume(id);
            if waited_for_room {
                break;
            }
        }
    }

    /// Has a job from the queue send one line, unless it turns out to have something else to wait for.
    fn take_turn(&mut self, id: JobId, class: Class, now: Duration, out: &mut Datagrams) {
        let Slot::Running(job) = &self.slots[id] else { return };
        let is_too_late = self.is_too_late(job, class, now);
        if job.many.is_some() && job.sent_in.is_none() {
            self.last_step = (job.deadline.at, is_too_late);
        }
        let Slot::Running(job) = &mut self.slots[id] else { return };
        if job.gives_up_at(self.heard_at) <= now {
            let error = job.timeout_error(self.busy_at);
            return self.finish(id, Err(error));
        }
        if is_too_late {
            job.wait = Wait::Deadline;
            self.too_late += 1;
            self.congestion.note_late_call();
            return self.order.end_write(job.sequence);
        }
        let admission = match job.role {
            Role::Free | Role::Renewal => Ok(WriteId::default()),
            Role::Read(key) => self.order.blocker_of_read(job.sequence, key).map_or(Ok(WriteId::default()), Err),
            Role::Write | Role::Filler => self.order.admit(job.sequence),
        };
        match admission {
            Ok(write_id) => self.send_line(id, class, write_id, now, out),
            Err(blocker) => {
                job.wait = Wait::Blocked(blocker);
                self.order.wait(blocker, job.sequence, id);
            }
        }
    }

    /// Whether a job that is about to begin has waited so long that it cannot end in time. Under overload, sending it
    /// would only make the next one late too.
    fn is_too_late(&self, job: &Job, class: Class, now: Duration) -> bool {
        let has_begun = if job.is_write() { job.sent_in.is_some() } else { job.sent_in == Some(class) };
        let left = job.deadline.at.saturating_sub(now);
        match job.many {
            _ if has_begun || job.role == Role::Filler => return false,
            // The requests of a step are worth nothing without each other.
            Some(many) if !many.is_first_step || job.sent_in.is_some() => return false,
            Some(_) if self.last_step.0 == job.deadline.at => return self.last_step.1,
            _ => {}
        }
        let Some(min_rtt) = self.congestion.min_rtt().filter(|_| job.deadline.has_waited(now)) else { return false };
        // A call that is alone holds up no other, so it is tried if it has any chance.
        if self.running - self.too_late == 1 {
            return left < min_rtt;
        }
        let size = match job.many {
            Some(many) => {
                job.task.known_size().max(self.path.mean_size() + REPLY_BYTES).saturating_mul(many.count as usize)
            }
            None if job.deadline.follows_progress_of(job.task.known_size()) => 0,
            None => job.task.known_size(),
        };
        let round_trip = self.round_trip.timeout(0).min(4 * min_rtt + MAX_EXPECTED_DELAY);
        left < round_trip + self.congestion.time_for(size, round_trip).mul_f32(1.2)
    }

    fn send_line(&mut self, id: JobId, class: Class, write_id: WriteId, now: Duration, out: &mut Datagrams) {
        let Slot::Running(job) = &mut self.slots[id] else { return };
        let (tag, window) = (self.flights.next_tag(), self.congestion.window());
        let mut sending = Sending {
            out,
            tag,
            write_id,
            shape: self.path.shape(job.is_retry, now),
            room: self.congestion.burst() / PART_SIZE,
            guess: self.path.guess(self.running == 1, window),
        };
        job.wait = Wait::Replies;
        if let Some(sent) = job.task.send(&mut sending) {
            let bytes = sent.request_bytes + sent.reply_bytes;
            self.flights.push(Flight {
                attempt: job.attempt,
                departure: self.congestion.depart(bytes, self.round_trip.smoothed(), now),
                is_small: class.is_small(),
                is_retry: job.is_retry,
                has_long_number: write_id.numbering.is_long,
                bytes,
                awaited: first_replies(sent.parts.len().div_ceil(sent.span)),
                rtt: Duration::ZERO,
                sent,
            });
            self.queue.note_sent(class, bytes);
            self.retry_allowance = self.retry_allowance.saturating_sub(bytes);
            job.lines += 1;
            job.sent_in = Some(class);
            job.unanswered_since.get_or_insert(now);
        }
        if let Role::Read(_) = job.role {
            job.role = Role::Free;
        } else if job.is_write() && !job.task.has_more_to_send() {
            self.order.note_sent(job.sequence, tag);
        }
        self.enqueue(id);
    }
}
