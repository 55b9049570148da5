//! The client's state machine. Requests, datagrams and the time go in; datagrams, results and a deadline come out.
//!
//! It does no I/O. Every handle drives one, and so does the simulation. This file has [`Engine`], which decides who
//! sends when.
//!
//! | file | job |
//! |---|---|
//! | `request`, `answer` | what can be asked, and the task that each request becomes; what comes of it |
//! | `read`, `put`, `line` | the three kinds of task: what they send, and what they make of a reply |
//! | `task`, `transfer` | what passes between those and the engine; which parts are missing |
//! | `job` | a task with its timers and its place in the queues |
//! | `write_order`, `read_turns` | which write may start, and under what name and number; which large read may go on |
//! | `path` | what has been learned of the way to the daemon: its delay, its width, its daemon's age |
//! | `datagrams`, `reply` | packing requests; parsing replies |

mod answer;
mod datagrams;
mod job;
mod line;
mod path;
mod put;
mod read;
mod read_turns;
mod reply;
mod request;
mod task;
mod transfer;
mod write_order;

pub use answer::Answer;
pub use datagrams::Datagrams;
pub use path::PathLimits;
pub use put::max_batch;
pub use request::{Deadline, Request};

use super::error::Error;
use crate::wire::{DEFAULT_MAX_VALUE, Failure, Status, WRITE_WINDOW};
use job::{Class, Job};
use path::Path;
use read_turns::ReadTurns;
use reply::{Reply, Tag};
use request::Task;
use std::collections::VecDeque;
use std::time::Duration;
use task::{Event, Round, SMALL_PARTS};
use write_order::WriteOrder;

/// Looking for overdue jobs visits them all, so with many it is done less often: at most a twentieth of the time.
const CHECK_INTERVAL_PER_JOB: Duration = Duration::from_nanos(100);
/// An engine that falls idle keeps room for this many jobs.
const SLOTS_KEPT: usize = 1024;

/// Names a request from its submission until its answer is taken, or it is cancelled. It is an index, and is reused.
pub type JobId = usize;

#[derive(Default)]
#[expect(clippy::large_enum_variant, reason = "most slots hold a job, and a box would cost each an allocation")]
enum Slot {
    #[default]
    Vacant,
    Running(Job),
    Done(Result<Answer, Error>),
}

/// All calls of one handle.
pub struct Engine {
    slots: Vec<Slot>,
    vacant: Vec<JobId>,
    running: usize,
    last_serial: u32,
    /// By class: the jobs that have something to send, and how many parts are awaited.
    queues: [VecDeque<(JobId, u32)>; 2],
    in_flight: [usize; 2],
    writes: WriteOrder,
    read_turns: ReadTurns,
    path: Path,
    /// The holds of reads that have ended.
    releases: Vec<Tag>,
    /// When the daemon last sent anything.
    heard_at: Duration,
    /// When it last answered 510.
    busy_at: Option<Duration>,
    /// No job is overdue before this.
    check_at: Duration,
    finished: Vec<JobId>,
    /// Empty without a password.
    auth_line: Vec<u8>,
}

impl Engine {
    /// `name` must be random: it tells this client's writes and replies from all others.
    pub fn new(name: u64, limits: PathLimits) -> Engine {
        Engine {
            slots: Vec::new(),
            vacant: Vec::new(),
            running: 0,
            last_serial: (name >> 32) as u32,
            queues: Default::default(),
            in_flight: [0; 2],
            writes: WriteOrder::new(name),
            read_turns: ReadTurns::default(),
            path: Path::new(limits),
            releases: Vec::new(),
            heard_at: Duration::ZERO,
            busy_at: None,
            check_at: Duration::MAX,
            finished: Vec::new(),
            auth_line: Vec::new(),
        }
    }

    /// Has every datagram start with this line.
    pub fn with_auth_line(self, auth_line: &[u8]) -> Engine {
        Engine { auth_line: auth_line.into(), ..self }
    }

    /// Takes a request. Nothing is sent until [`Engine::transmit`].
    pub fn submit(&mut self, mut request: Request, deadline: Deadline) -> JobId {
        if let Task::Put(put) = &mut request.task {
            put.fit_behind(self.auth_line.len());
        }
        let id = self.add_job(request.task, deadline);
        match request.scope {
            None => self.enqueue(id),
            Some(scope) => {
                let Slot::Running(job) = &mut self.slots[id] else { unreachable!("it has just been added") };
                job.write = Some(self.writes.add(id, scope, job.task.wanted() > SMALL_PARTS));
            }
        }
        id
    }

    /// How many jobs are under way or waiting.
    pub fn running(&self) -> usize {
        self.running
    }

    /// Whether nothing is left of any job.
    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        let has_no_turns = self.writes.is_empty() && self.read_turns.is_empty();
        self.vacant.len() == self.slots.len() && self.in_flight == [0; 2] && has_no_turns
    }

    /// Whether a job has ended.
    pub fn is_done(&self, id: JobId) -> bool {
        matches!(self.slots[id], Slot::Done(_))
    }

    /// The jobs that have ended since the last call. Some may have been removed again.
    pub fn take_finished(&mut self) -> impl Iterator<Item = JobId> {
        self.finished.drain(..)
    }

    /// Forgets a job, and returns its result if it has ended. If not, it is cancelled.
    pub fn remove(&mut self, id: JobId) -> Option<Result<Answer, Error>> {
        self.end(id, false);
        let slot = std::mem::take(&mut self.slots[id]);
        self.vacant.push(id);
        if self.vacant.len() == self.slots.len() && self.slots.len() > SLOTS_KEPT {
            self.slots = Vec::new();
            self.vacant = Vec::new();
            self.queues = Default::default();
        }
        if let Slot::Done(result) = slot { Some(result) } else { None }
    }

    /// When [`Engine::expire`] may next have something to do.
    pub fn next_deadline(&self) -> Option<Duration> {
        (self.running > 0).then_some(self.check_at)
    }

    /// How many bytes of a transfer have been moved, and how many it has in all.
    #[cfg(feature = "cli")]
    pub fn progress(&self) -> Option<(usize, usize)> {
        self.slots.iter().find_map(|slot| if let Slot::Running(job) = slot { job.task.progress() } else { None })
    }

    /// Adds to `out` what may be sent now.
    pub fn transmit(&mut self, now: Duration, out: &mut Datagrams) {
        out.auth_line.clone_from(&self.auth_line);
        self.start_writes(now);
        for hold in self.releases.drain(..) {
            read::release(hold, out);
        }
        for class in [Class::Small, Class::Bulk] {
            while let Some(&(id, serial)) = self.queues[class as usize].front() {
                let Some(job) = job_at(&mut self.slots, id, serial) else {
                    self.queues[class as usize].pop_front();
                    continue;
                };
                let window = if class == Class::Small { self.path.small_window() } else { self.path.bulk_window(now) };
                let room = window.saturating_sub(self.in_flight[class as usize]);
                if room < job.task.wanted().min(SMALL_PARTS).min(window / 2) {
                    break;
                }
                self.queues[class as usize].pop_front();
                job.is_queued = false;
                self.send(id, class, room, now, out);
            }
        }
        out.end_datagram();
    }

    /// Takes a datagram from the daemon.
    pub fn receive(&mut self, now: Duration, mut datagram: &[u8]) {
        self.heard_at = now;
        self.path.note_delivery(datagram.len());
        let mut round_trip = Duration::MAX;
        while let Some(reply) = Reply::take(&mut datagram) {
            round_trip = round_trip.min(self.on_reply(&reply, now).unwrap_or(Duration::MAX));
        }
        if round_trip < WRITE_WINDOW / 2 {
            self.path.note_round_trip(round_trip);
        }
    }

    /// Ends the jobs whose time is up, and has those that are unanswered ask again. Returns whether any timed out.
    pub fn expire(&mut self, now: Duration) -> bool {
        if now < self.check_at {
            return false;
        }
        let (mut has_timed_out, mut check_at) = (false, Duration::MAX);
        for id in 0..self.slots.len() {
            let Slot::Running(job) = &mut self.slots[id] else { continue };
            let gives_up_at = job.gives_up_at(self.heard_at);
            if gives_up_at <= now {
                has_timed_out = true;
                let error = job.timeout_error(self.busy_at);
                self.finish(id, Err(error));
                continue;
            }
            check_at = check_at.min(gives_up_at);
            if job.retry_at <= now {
                job.retries += 1;
                self.ask_again(id);
            } else {
                check_at = check_at.min(job.retry_at);
            }
        }
        self.check_at = check_at.max(now + CHECK_INTERVAL_PER_JOB * self.slots.len() as u32);
        has_timed_out
    }

    /// Has every job ask again, at another address. That may be the same daemon, so a write keeps its number.
    pub fn change_path(&mut self, limits: PathLimits) {
        self.path = Path::new(limits);
        for id in 0..self.slots.len() {
            if let Slot::Running(job) = &mut self.slots[id]
                && job.progressed_at.is_some()
            {
                job.retries = 0;
                self.ask_again(id);
            }
        }
        self.releases.clear();
    }

    /// Ends every job with an error.
    pub fn fail_all(&mut self, error: impl Fn() -> Error) {
        for id in 0..self.slots.len() {
            if let Slot::Running(_) = self.slots[id] {
                self.finish(id, Err(error()));
            }
        }
    }

    fn add_job(&mut self, task: Task, deadline: Deadline) -> JobId {
        let id = self.vacant.pop().unwrap_or_else(|| {
            self.slots.push(Slot::Vacant);
            self.slots.len() - 1
        });
        self.last_serial = self.last_serial.wrapping_add(1);
        let job = Job::new(task, deadline, self.last_serial);
        let gives_up_at = job.gives_up_at(self.heard_at);
        self.check_at = if self.running == 0 { gives_up_at } else { self.check_at.min(gives_up_at) };
        self.running += 1;
        self.slots[id] = Slot::Running(job);
        id
    }

    fn start_writes(&mut self, now: Duration) {
        while self.writes.needs_a_fence() {
            let id = self.add_job(Task::fence(), Deadline::after(WRITE_WINDOW / 2, now));
            let Slot::Running(job) = &mut self.slots[id] else { unreachable!("it has just been added") };
            job.write = Some(self.writes.start_fence(id));
            self.enqueue(id);
        }
        while let Some(id) = self.writes.next_to_start(|| self.path.transfers_that_fit(DEFAULT_MAX_VALUE, now)) {
            let Slot::Running(Job { write: Some(ticket), .. }) = &mut self.slots[id] else { continue };
            self.writes.start(ticket);
            self.enqueue(id);
        }
    }

    fn enqueue(&mut self, id: JobId) {
        let Slot::Running(job) = &mut self.slots[id] else { return };
        if std::mem::replace(&mut job.is_queued, true) {
            return;
        }
        let is_small = job.task.wanted() <= SMALL_PARTS && (job.in_flight.1 == 0 || job.in_flight.0 == Class::Small);
        let queue = &mut self.queues[if is_small { Class::Small } else { Class::Bulk } as usize];
        // Cancelled jobs leave their entries behind, and the window may stay full for long.
        if queue.len() > 2 * self.slots.len() {
            queue.retain(|&(id, serial)| job_at(&mut self.slots, id, serial).is_some());
        }
        if let Slot::Running(job) = &self.slots[id] {
            queue.push_back((id, job.serial));
        }
    }

    /// Takes all that a job awaits for lost.
    fn ask_again(&mut self, id: JobId) {
        let Slot::Running(job) = &mut self.slots[id] else { return };
        job.retry_at = Duration::MAX;
        job.task.rewind();
        self.update_window(id);
        self.enqueue(id);
    }

    fn send(&mut self, id: JobId, class: Class, room: usize, now: Duration, out: &mut Datagrams) {
        let Slot::Running(job) = &mut self.slots[id] else { return };
        if job.gives_up_at(self.heard_at) <= now {
            self.check_at = now;
            return;
        }
        job.round = job.round.wrapping_add(1);
        // A retry goes in narrow datagrams, in case the wide ones are what is being lost.
        let shape = self.path.shape(job.retries > 0, now);
        // A read that has the engine to itself may as well ask for much, before it knows the value's size.
        let is_alone = self.running == 1;
        let mut round = Round {
            out,
            tag: Tag::new(id, job.serial, job.round),
            write_id: job.write.as_ref().map(|ticket| self.writes.id_of(ticket)).unwrap_or_default(),
            shape,
            room: room.min(shape.max_in_flight.saturating_sub(job.task.awaited())).max(1),
            guess: if is_alone {
                shape.parts_per_datagram.min(self.path.bulk_window(now))
            } else {
                self.path.usual_parts()
            },
        };
        if class == Class::Bulk {
            round.out.end_datagram();
        }
        job.task.send(&mut round);
        if class == Class::Bulk {
            out.end_datagram();
        }
        job.sent_at = now;
        job.unanswered.get_or_insert((job.round, now));
        job.progressed_at.get_or_insert(now);
        job.retry_at = now + self.path.retry_timeout(job.retries);
        self.check_at = self.check_at.min(job.retry_at);
        self.update_window(id);
    }

    /// Returns the round trip that the reply shows, if it shows one.
    fn on_reply(&mut self, reply: &Reply, now: Duration) -> Option<Duration> {
        let id = reply.tag.job();
        let Some(job) = job_at(&mut self.slots, id, reply.tag.serial()).filter(|job| job.progressed_at.is_some())
        else {
            self.on_late_reply(reply);
            return None;
        };
        if reply.status == Some(Status::Unauthorized) {
            // One reply stands for its whole datagram, and all jobs have the same password.
            self.fail_all(|| Error::Unauthorized);
            return None;
        }
        job.was_told_busy = reply.status == Some(Status::Failed(Failure::Busy));
        if job.was_told_busy {
            self.busy_at = Some(now);
        }
        let is_latest = reply.tag.round() == job.round;
        let event = job.task.on_reply(reply, is_latest, &mut self.path, now);
        if matches!(event, Event::Nothing) {
            return None;
        }
        let sent_at = job.note_progress(reply.tag.round(), &mut self.path, now);
        let next_read = job.give_back_turn(matches!(event, Event::StartOver), &mut self.read_turns);
        match event {
            Event::Done(result) => self.finish(id, result),
            Event::StartOver | Event::Resend => {
                if let (Event::StartOver, Some(ticket)) = (&event, &job.write) {
                    self.writes.renumber(ticket);
                }
                self.start_over(id);
                self.enqueue(id);
            }
            Event::Progress if !job.has_its_turn(id, &mut self.read_turns, &self.path, now) => {
                // It keeps nothing while it waits, and is as good as unsent.
                job.progressed_at = None;
                self.start_over(id);
            }
            Event::Progress | Event::Nothing => {
                if job.task.progress().is_some_and(|(_, size)| size > DEFAULT_MAX_VALUE) {
                    job.deadline.note_progress(now);
                }
                // Replies travel together, so once they have begun a short gap means loss.
                job.retry_at = (job.sent_at + self.path.retry_timeout(0)).max(now + self.path.gap_timeout());
                self.check_at = self.check_at.min(job.retry_at);
                if job.task.awaited() == 0 {
                    job.retry_at = Duration::MAX;
                }
                // What it leaves of its window stays unused for a round trip, so it goes on once an eighth is free.
                let may_go_on = job.task.wanted() > 0 && job.task.awaited() <= self.path.transfer_window(now) * 7 / 8;
                self.update_window(id);
                if may_go_on {
                    self.enqueue(id);
                }
            }
        }
        if let Some(next) = next_read {
            self.enqueue(next);
        }
        sent_at.map(|sent_at| now.saturating_sub(sent_at))
    }

    /// A write that has been carried out cannot land again, so later ones need not wait for its fence.
    fn on_late_reply(&mut self, reply: &Reply) {
        if reply.answer().is_some()
            && let Some(fence) = self.writes.note_late_answer(reply.tag.serial())
        {
            self.finish(fence, Ok(Answer::Miss));
        }
    }

    fn start_over(&mut self, id: JobId) {
        let Slot::Running(job) = &mut self.slots[id] else { return };
        if job.task.has_hold() {
            self.releases.push(Tag::new(id, job.serial, 0));
        }
        job.task.start_over();
        self.last_serial = self.last_serial.wrapping_add(1);
        job.serial = self.last_serial;
        job.is_queued = false;
        job.unanswered = None;
        job.retry_at = Duration::MAX;
        job.retries = 0;
        self.update_window(id);
    }

    /// Counts the parts that a job awaits against the window of their class.
    fn update_window(&mut self, id: JobId) {
        let Slot::Running(job) = &mut self.slots[id] else { return };
        let ((old_class, old_count), count) = (job.in_flight, job.task.awaited());
        let is_bulk = count > SMALL_PARTS || job.task.wanted() > 0 || (old_class == Class::Bulk && old_count > 0);
        job.in_flight = (if is_bulk { Class::Bulk } else { Class::Small }, count);
        self.in_flight[old_class as usize] -= old_count;
        self.in_flight[job.in_flight.0 as usize] += count;
    }

    fn finish(&mut self, id: JobId, result: Result<Answer, Error>) {
        let was_answered = matches!(result, Ok(_) | Err(Error::Server(_) | Error::ValueTooLarge | Error::Unsupported));
        if self.end(id, was_answered) {
            // Nobody waits for a fence.
            self.vacant.push(id);
        } else {
            self.slots[id] = Slot::Done(result);
            self.finished.push(id);
        }
    }

    /// Gives back all that a running job holds, and leaves its slot vacant. Returns whether it was a fence.
    fn end(&mut self, id: JobId, was_answered: bool) -> bool {
        if !matches!(self.slots[id], Slot::Running(_)) {
            return false;
        }
        let Slot::Running(job) = std::mem::take(&mut self.slots[id]) else { return false };
        self.running -= 1;
        self.in_flight[job.in_flight.0 as usize] -= job.in_flight.1;
        if job.task.has_hold() {
            self.releases.push(Tag::new(id, job.serial, 0));
        }
        if let Some(next) = job.read_turn.and_then(|turn| self.read_turns.end(turn)) {
            self.enqueue(next);
        }
        let Some(ticket) = job.write else { return false };
        let is_fence = ticket.is_fence();
        if is_fence {
            self.writes.end_fence(ticket, was_answered);
        } else {
            self.writes.end(ticket, (!was_answered && job.progressed_at.is_some()).then_some(job.serial));
        }
        is_fence
    }
}

fn job_at(slots: &mut [Slot], id: JobId, serial: u32) -> Option<&mut Job> {
    match slots.get_mut(id) {
        Some(Slot::Running(job)) if job.serial == serial => Some(job),
        _ => None,
    }
}
