//! The model: which values a read may return. `presence` says when it may return none.
//!
//! A write comes after another if that one was finished before it was sent, or went first on the same connection.
//! Once a write is sure to have been run, the values that it comes after are outdated. A read that is sent later
//! must return none of them. Writes that overlap may be run in either order. A value keeps its flags, and goes
//! when its lifetime is over.
//!
//! An increment or a compare that succeeds has also read a value: the one that it replaced. No two replace the same.

use crate::answers::Answer;
use crate::commands::{COUNTER_KEY, Command, Effect, Protocol, SUFFIX, Verb};
use crate::order::{NEVER, Sender, Sent, Tick};
use crate::presence::Presence;
use crate::system::Listener;
use std::collections::{HashMap, HashSet};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

/// The daemon counts whole milliseconds, and carries its clock across restarts.
const ROUNDING: Duration = Duration::from_millis(20);

#[derive(Debug)]
struct Value {
    write: Sent,
    /// From then on its write cannot be run any more.
    finished_at: Tick,
    outdated_at: Tick,
    outdated_by: Option<Sent>,
    /// By the id of the append, which may be both delivered and answered.
    extended_at: HashMap<u64, Tick>,
    /// The latest end of the lifetime that it was stored with.
    expired_by: Option<Instant>,
    /// It may have been given a longer one.
    may_be_touched: bool,
}

#[derive(Default)]
struct State {
    now: Tick,
    /// When the daemon was last seen asleep.
    idle_at: Option<Instant>,
    /// By the id of their command.
    values: HashMap<u64, Value>,
    /// The ids of those that are not outdated.
    current: Vec<u64>,
    /// The id of the increment that gave each number.
    numbers: HashMap<u64, u64>,
    /// Who replaced each value, by its start and its length.
    replaced: HashMap<(String, usize), Sent>,
    /// The keys that have been touched since all settled.
    touched: HashSet<&'static str>,
    crashed_at: Tick,
    /// When all first settled after the latest restart, or `NEVER` until then.
    started_at: Tick,
    settled_at: Tick,
    /// In the daemon's socket, and not answered.
    delivered: Vec<Sent>,
    presence: Presence,
    hits: u64,
}

pub struct History(Mutex<State>);

impl History {
    /// To be called before the daemon starts.
    pub fn new(is_roomy: bool) -> History {
        History(State { idle_at: Some(Instant::now()), presence: Presence::new(is_roomy), ..State::default() }.into())
    }

    fn tick(&self) -> MutexGuard<'_, State> {
        let mut state = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        state.now += 1;
        state
    }

    /// To be called before the command leaves. For `Fill`, that is once the lease has been granted.
    pub fn send(&self, command: Command, sender: Sender) -> Sent {
        let mut state = self.tick();
        let write = state.begin(command, sender);
        if matches!(command.effect(), Effect::Replaces | Effect::MayStore) {
            let value = Value {
                write,
                // Whatever is sent after the grant comes after the value, however late that is stored.
                finished_at: if command.verb == Verb::Fill { write.at } else { NEVER },
                outdated_at: NEVER,
                outdated_by: None,
                extended_at: HashMap::new(),
                expired_by: None,
                may_be_touched: state.touched.contains(command.key),
            };
            state.values.insert(command.id, value);
            state.current.push(command.id);
        } else if command.verb == Verb::Touch {
            state.touch(command.key);
        }
        write
    }

    /// The command has been run. What it found is checked.
    pub fn answer(&self, sent: Sent, answer: &Answer) {
        let (mut state, command) = (self.tick(), sent.command);
        let now = state.now;
        if let Some(witness) = state.presence.answer(sent, answer, now) {
            assert!(
                state.may_have_expired(witness),
                "a lost write: {command:?} of {:?} found nothing after {:?} of {:?}",
                sent.sender,
                witness.command,
                witness.sender
            );
        }
        match (command.effect(), answer) {
            (Effect::MayStore | Effect::MayRemove, Answer::Done) => state.apply(sent, Effect::Replaces),
            (_, Answer::NoMemory) => state.apply(sent, Effect::Removes),
            (effect, _) => state.apply(sent, effect),
        }
        if let Some(value) = state.values.get_mut(&command.id) {
            value.finish(now);
            if matches!(answer, Answer::Declined | Answer::Skipped) && value.outdated_at == NEVER {
                (value.outdated_at, value.outdated_by) = (now, Some(sent));
            }
        }
        match answer {
            Answer::Value(found, _, flags) => state.check(sent, &String::from_utf8_lossy(found), *flags),
            &Answer::Number(number) => state.count(sent, number),
            Answer::Done | Answer::Declined | Answer::Untold | Answer::NoMemory => {}
            Answer::Skipped if sent.at < state.started_at || !sent.sender.route.0.is_udp() => {}
            Answer::Skipped | Answer::NotANumber | Answer::Unauthorized => panic!("{command:?} got {answer:?}"),
        }
    }

    /// A compare has succeeded, so its key still had `expected`.
    pub fn confirm(&self, sent: Sent, expected: &[u8]) {
        self.tick().replace(sent, &String::from_utf8_lossy(expected));
    }

    /// To be called before the signal. Returns what `end_stop` needs to know of a crash.
    pub fn begin_stop(&self, is_crash: bool) -> Option<Sent> {
        let mut state = self.tick();
        state.presence.note_stop();
        is_crash.then(|| state.begin_unheard(Verb::Flush, ""))
    }

    /// The daemon has gone. After a crash, so have its items and the memory of which numbered writes it ran.
    pub fn end_stop(&self, crash: Option<Sent>) {
        let mut state = self.tick();
        let now = state.now;
        state.started_at = NEVER;
        if let Some(crash) = crash {
            state.crashed_at = now;
            state.presence.expect_run(crash, now);
        }
    }

    /// To be called before the next daemon is launched.
    pub fn note_start(&self) {
        self.tick().presence.note_start();
    }

    /// The command has reached the daemon's socket, so it must be run, though nobody may hear of it.
    pub fn deliver(&self, sent: Sent) {
        let mut state = self.tick();
        state.delivered.push(sent);
        state.presence.note_delivered(sent);
    }

    /// To be called before its client does anything that may look like giving up.
    pub fn give_up(&self, sent: Sent) {
        self.tick().presence.note_given_up(sent);
    }

    /// Its client has timed out and written again, so its value must never be seen.
    pub fn forbid(&self, sent: Sent) {
        if let Some(value) = self.tick().values.get_mut(&sent.command.id) {
            value.outdated_at = 0;
        }
    }

    /// A value for `key` is about to be begun and never finished, which removes the key when its connection ends.
    pub fn note_cut_short(&self, key: &'static str) {
        self.tick().begin_unheard(Verb::Delete, key);
    }

    /// The value of `key` is about to be dumped and loaded again, which makes it live a little longer.
    pub fn note_reload(&self, key: &'static str) {
        let mut state = self.tick();
        state.begin_unheard(Verb::Add, key);
        state.touch(key);
    }

    /// Keys that the history does not know are written from now until all settles.
    pub fn begin_other_writes(&self) {
        self.tick().presence.begin_other_writes();
    }

    /// Such keys are written, with no other command under way.
    pub fn note_other_writes(&self) {
        self.tick().presence.note_other_writes();
    }

    /// No read that is sent from now on may be run before what has been delivered.
    pub fn expect_delivered_to_run(&self) {
        let mut state = self.tick();
        let now = state.now;
        for sent in std::mem::take(&mut state.delivered) {
            state.apply(sent, sent.command.effect());
            state.presence.expect_run(sent, now);
        }
    }

    /// The daemon has been seen asleep, at some time after `idle_at`.
    pub fn note_idle(&self, idle_at: Instant) {
        self.tick().idle_at = Some(idle_at);
    }

    /// Nothing is under way, and the daemon has been seen asleep after `idle_at`.
    pub fn settle(&self, idle_at: Instant) {
        self.expect_delivered_to_run();
        self.note_idle(idle_at);
        let mut state = self.tick();
        let now = state.now;
        state.started_at = state.started_at.min(now);
        // Lately outdated values are kept, so that a failure can say what outdated them.
        let earlier = std::mem::replace(&mut state.settled_at, now);
        state.values.retain(|_, value| value.outdated_at > earlier || value.write.at > earlier);
        let State { values, numbers, replaced, touched, presence, .. } = &mut *state;
        numbers.retain(|_, id| values.contains_key(id));
        replaced.clear();
        touched.clear();
        values.values_mut().for_each(|value| value.finish(now));
        presence.settle(now, idle_at);
    }

    /// How many values have been checked.
    pub fn hits(&self) -> u64 {
        self.tick().hits
    }
}

impl Value {
    fn finish(&mut self, now: Tick) {
        self.finished_at = self.finished_at.min(now);
        self.expired_by = self.expired_by.or(self.write.command.lifetime().map(|lifetime| Instant::now() + lifetime));
    }

    fn expect_current(&self, read: Sent) {
        let (command, write) = (read.command, self.write.command);
        match self.outdated_by {
            _ if self.outdated_at == 0 => panic!("a late write has won: {command:?} gave {write:?}"),
            Some(by) if by.precedes(self.outdated_at, &read) => {
                panic!("an old value: {command:?} gave {write:?} after {:?}", by.command)
            }
            _ => {}
        }
        let has_expired = self.expired_by.is_some_and(|expired_by| expired_by + ROUNDING < read.idle_at);
        assert!(!has_expired || self.may_be_touched, "an expired value: {command:?} gave {write:?}");
    }
}

impl State {
    fn begin(&mut self, command: Command, sender: Sender) -> Sent {
        let sent = Sent { command, sender, at: self.now, idle_at: self.idle_at.unwrap() };
        self.presence.send(sent);
        sent
    }

    /// Something that no client will hear of, and that may do to `key` what `verb` does.
    fn begin_unheard(&mut self, verb: Verb, key: &'static str) -> Sent {
        // No client has such a high id.
        let sender = Sender { id: u64::MAX - self.now, route: (Listener::MemcachedUnix, Protocol::Text) };
        self.begin(Command::new(verb, key, 0), sender)
    }

    fn touch(&mut self, key: &'static str) {
        if self.touched.insert(key) {
            let values = self.values.values_mut().filter(|value| value.write.command.key == key);
            values.for_each(|value| value.may_be_touched = true);
        }
    }

    /// Whether the key may have had a value since `witness` whose lifetime may be over. No touch shortens one.
    fn may_have_expired(&self, witness: Sent) -> bool {
        self.values.values().any(|Value { write, outdated_at, outdated_by, .. }| {
            let was_outdated = outdated_by.is_some_and(|by| by.precedes(*outdated_at, &witness));
            let is_replaced_by_it = outdated_by.is_some_and(|by| by.at == witness.at);
            let may_be_over =
                write.command.lifetime().is_some_and(|lifetime| write.idle_at.elapsed() + ROUNDING > lifetime);
            write.command.key == witness.command.key && may_be_over && !was_outdated && !is_replaced_by_it
        })
    }

    fn apply(&mut self, later: Sent, effect: Effect) {
        if matches!(effect, Effect::Keeps | Effect::MayStore | Effect::MayRemove) {
            return;
        }
        self.current.retain(|id| self.values.get(id).is_some_and(|value| value.outdated_at == NEVER));
        for id in self.current.iter().filter(|&&id| id != later.command.id) {
            let value = self.values.get_mut(id).unwrap();
            let is_affected = effect == Effect::RemovesAll || value.write.command.key == later.command.key;
            let is_earlier = value.write.precedes(value.finished_at, &later);
            if is_affected && is_earlier && effect == Effect::Extends {
                value.extended_at.entry(later.command.id).or_insert(self.now);
            } else if is_affected && is_earlier {
                value.outdated_at = self.now;
                value.outdated_by = Some(later);
            }
        }
    }

    fn count(&mut self, sent: Sent, number: u64) {
        let command = sent.command;
        let before = number.wrapping_sub(command.operand);
        let before_that = before.wrapping_sub(command.operand);
        assert!(before_that != 0 && !self.numbers.contains_key(&before_that), "{command:?} was counted twice");
        self.numbers.insert(number, command.id);
        if before != 0 {
            self.replace(sent, &before.to_string());
        }
    }

    fn replace(&mut self, sent: Sent, old: &str) {
        self.check(sent, old, None);
        if let Some(other) = self.replaced.insert((format!("{old:.40}"), old.len()), sent) {
            // A write that is retried after a crash brings its value back.
            let spans_a_crash = other.at.min(sent.at) < self.crashed_at;
            assert!(
                spans_a_crash,
                "a lost update: {:?} and {:?} both replaced {old:.40?}",
                other.command, sent.command
            );
        }
    }

    fn check(&mut self, read: Sent, found: &str, flags: Option<u32>) {
        self.hits += 1;
        let (command, base) = (read.command, found.trim_end_matches(SUFFIX));
        if command.key == COUNTER_KEY {
            let number = found.parse().unwrap_or_else(|_| panic!("a wrong value: {command:?} gave {found:.40?}"));
            // Nobody may have heard the answer of the increment that made it.
            if let Some(id) = self.numbers.get(&number) {
                self.values[id].expect_current(read);
            }
            return;
        }
        let id = found.split(':').nth(1).and_then(|id| id.parse().ok());
        let Some(value) = id.and_then(|id| self.values.get(&id)) else {
            panic!("a wrong value: {command:?} gave {found:.40?}, which is long outdated or was never written whole");
        };
        let write = value.write.command;
        assert!(write.key == command.key && write.value() == base, "a wrong value: {command:?} gave {found:.40?}");
        assert!(
            flags.is_none_or(|flags| flags == write.flags),
            "wrong flags: {command:?} gave {flags:?} for {write:?}"
        );
        value.expect_current(read);
        let appends = value.extended_at.values().filter(|&&at| at < read.at).count();
        assert!(found.len() - base.len() >= appends, "an old value: {command:?} gave {write:?} without its appends");
    }
}
