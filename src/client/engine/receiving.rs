//! Handing replies to their jobs, and acting on the replies that do not come.

use super::flights::{Arrival, Flight};
use super::job::{Job, Wait};
use super::queue::JobId;
use super::reply::{Reply, Tag};
use super::request::Task;
use super::task::Event;
use super::{Engine, Slot, job_of};
use crate::client::error::Error;
use crate::wire::{Failure, MAX_TRANSFER_DATAGRAM, Status, WRITE_WINDOW};
use std::time::Duration;

/// A timeout takes lines for lost until they come to this many bytes. Silence may also mean a full queue.
const BYTES_PER_TIMEOUT: usize = 4 * MAX_TRANSFER_DATAGRAM;

impl Engine {
    /// Takes a datagram from the daemon.
    pub fn receive(&mut self, now: Duration, mut datagram: &[u8]) {
        self.heard_at = now;
        if datagram.len() > MAX_TRANSFER_DATAGRAM {
            self.path.note_wide_delivery();
        }
        let (mut bytes, mut latest) = (0, None);
        while let Some(reply) = Reply::take(&mut datagram) {
            if reply.tag == self.probe_tag {
                self.on_probe_reply(&reply, now);
            } else if let Some(Arrival { flight, delivered, lateness }) = self.flights.note_reply(&reply, now) {
                (bytes, latest) = (bytes + delivered, Some(flight.departure));
                if let Some(lateness) = lateness {
                    self.round_trip.note_reordering(lateness);
                }
                self.on_reply(&reply, &flight, now);
            }
        }
        if let Some(departure) = latest.filter(|departure| now < departure.at + WRITE_WINDOW / 2) {
            self.round_trip.note(now.saturating_sub(departure.at));
            self.congestion.note_delivery(bytes, departure, now);
        }
    }

    fn on_probe_reply(&mut self, reply: &Reply, now: Duration) {
        match reply.status {
            Some(Status::Ok) => self.order.names.note_daemon(true, now),
            Some(Status::Failed(Failure::Generic)) => self.order.names.note_daemon(false, now),
            _ => {}
        }
    }

    fn on_reply(&mut self, reply: &Reply, flight: &Flight, now: Duration) {
        if reply.status == Some(Status::Unauthorized) {
            self.refuse(flight, None);
            // One reply stands for its whole datagram, and all jobs have the same password, unless that has changed.
            if reply.tag >= self.first_tag_with_auth_line {
                self.fail_all(|| Error::Unauthorized);
            }
            return;
        }
        let may_be_cut = reply.status == Some(Status::Failed(Failure::CannotReceive)) && !flight.is_retry;
        if may_be_cut && flight.sent.is_wide {
            self.path.note_wide_loss(flight.departure.at);
        } else if flight.sent.is_wide {
            self.path.note_wide_delivery();
        } else if flight.is_retry {
            self.path.note_narrow_delivery(now);
        }
        let id = flight.attempt.job;
        let Some(job) = job_of(&mut self.slots, flight.attempt) else { return };
        job.was_told_busy = reply.status == Some(Status::Failed(Failure::Busy));
        if job.was_told_busy {
            self.busy_at = Some(now);
        }
        match reply.status {
            // It has become its client's oldest write meanwhile, and for that the daemon always has room.
            _ if job.was_told_busy && flight.has_long_number && self.order.is_oldest_in_run(job.sequence) => {
                return self.refuse(flight, None);
            }
            // The daemon had no room for the write, or for the reply.
            Some(Status::Failed(Failure::Busy | Failure::CannotSend)) => return self.pause(flight, now),
            // The daemon keeps no record of a datagram that was cut short, so a whole copy of it might still run.
            // The write therefore keeps its number, until a narrow retry is refused too.
            _ if may_be_cut => {
                job.is_retry = true;
                return self.pause(flight, now);
            }
            Some(Status::TooEarly) => return self.refuse(flight, Some(reply.tag)),
            // An older daemon may have taken over. The next probe will tell.
            Some(Status::Failed(Failure::Generic)) if flight.has_long_number => {
                self.order.names.forget_daemon();
                return self.refuse(flight, None);
            }
            Some(Status::Failed(Failure::UnknownCommand | Failure::KeyTooLong)) if flight.sent.has_optional_span => {
                if let Task::Put(put) = &mut job.task {
                    put.drop_optional_options();
                }
                self.path.note_lack_of_spans(now);
                return self.start_over(id);
            }
            _ => {}
        }
        job.lines -= usize::from(flight.is_settled_by(reply));
        let event = job.task.on_reply(reply, &flight.sent, &mut self.path);
        if !matches!(event, Event::Nothing) {
            job.note_progress(flight.departure.at);
        }
        match event {
            Event::Done(result) => {
                if job.is_write() && job.many.is_some_and(|many| many.count > 1) && job.deadline.has_waited(now) {
                    let began_at = job.deadline.began_at;
                    self.extend_step(began_at, now);
                }
                self.finish(id, result);
            }
            Event::StartOver => {
                self.order.renumber(job.sequence);
                self.start_over(id);
            }
            Event::Resend => self.start_over(id),
            Event::Progress | Event::Nothing => {
                if matches!(event, Event::Progress) {
                    job.deadline.note_progress(job.task.known_size(), now);
                }
                self.reconsider(id);
            }
        }
    }

    /// Starts the timeout of a step's other writes again, since one of them has been answered. The size of a step
    /// follows the path, and says nothing of how long the daemon takes to carry it out.
    fn extend_step(&mut self, began_at: Duration, now: Duration) {
        for slot in &mut self.slots {
            if let Slot::Running(Job { deadline, many: Some(many), wait, .. }) = slot
                && deadline.began_at == began_at
                && *wait != Wait::Deadline
            {
                deadline.restart(now);
                many.is_first_step = false;
            }
        }
    }

    /// Queues a job that has heard something. A read may have turned out to belong to another class.
    fn reconsider(&mut self, id: JobId) {
        let Slot::Running(job) = &self.slots[id] else { return };
        if matches!(job.wait, Wait::Queued(class) if class != job.class()) {
            self.stop_waiting(id);
        }
        self.enqueue(id);
    }

    /// Has a job send a refused line again, after a wait that doubles each time.
    fn pause(&mut self, flight: &Flight, now: Duration) {
        self.refuse(flight, None);
        let Some(job) = job_of(&mut self.slots, flight.attempt) else { return };
        if matches!(job.wait, Wait::Until(..) | Wait::Deadline) {
            return;
        }
        let (id, until) = (flight.attempt.job, now + self.round_trip.timeout(job.pauses));
        self.stop_waiting(id);
        let Some(job) = job_of(&mut self.slots, flight.attempt) else { return };
        let blocker = if job.was_told_busy { self.order.note_no_room(job.sequence) } else { None };
        if let Some(blocker) = blocker {
            self.order.wait(blocker, job.sequence, id);
        }
        (job.wait, job.pauses) = (Wait::Until(until, blocker), job.pauses + 1);
        self.check_at = self.check_at.min(until);
    }

    /// Has a job send a refused line again, unless it was taken for lost before and is being sent again anyway.
    fn refuse(&mut self, flight: &Flight, too_early: Option<Tag>) {
        if flight.bytes > 0 {
            self.requeue(flight, too_early);
        }
    }

    /// Has a job send again what a line carried or asked for.
    pub(super) fn requeue(&mut self, flight: &Flight, too_early: Option<Tag>) {
        let Some(job) = job_of(&mut self.slots, flight.attempt) else { return };
        job.lines -= 1;
        job.task.note_loss(flight.sent.parts.clone());
        self.order.note_unsent(job.sequence, too_early);
        self.reconsider(flight.attempt.job);
    }

    pub(super) fn detect_losses(&mut self, now: Duration) {
        while self.flights.loss_at(&self.round_trip).is_some_and(|time| time <= now) {
            let nearby_rtt = self.flights.rtt_near_oldest();
            let Some(flight) = self.lose_oldest() else { break };
            // If no reply to a read has come, most likely only its request was lost.
            let is_unanswered = flight.sent.request_bytes > 0;
            let bytes = if is_unanswered { flight.bytes / flight.awaited.count_ones() as usize } else { flight.bytes };
            self.congestion.note_loss(bytes, flight.departure, nearby_rtt);
        }
        if self.running > 0 && self.flights.timeout_at(&self.round_trip).is_some_and(|time| time <= now) {
            self.congestion.note_timeout(self.flights.note_timeout(now));
            self.retry_allowance = 0;
            while self.retry_allowance < BYTES_PER_TIMEOUT
                && let Some(flight) = self.lose_oldest()
            {
                self.retry_allowance += flight.bytes;
            }
        }
        self.flights.forget_settled(now);
    }

    fn lose_oldest(&mut self) -> Option<Flight> {
        let flight = self.flights.lose_oldest()?;
        if let Some(job) = job_of(&mut self.slots, flight.attempt) {
            job.is_retry = true;
        }
        if flight.sent.may_be_wide() {
            self.path.note_wide_loss(flight.departure.at);
        }
        self.requeue(&flight, None);
        Some(flight)
    }
}
