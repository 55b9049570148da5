//! The model: which values a read may return.
//!
//! A write comes after another if that one was finished before it was sent, or went first on the same connection.
//! Once a write is sure to have been run, the values that it comes after are outdated. A read that is sent later
//! must return none of them. Writes that overlap may be run in either order.
//!
//! An increment or a compare that succeeds has also read a value: the one that it replaced. No two replace the same.

use crate::answers::Answer;
use crate::commands::{COUNTER_KEY, Command, Effect, SUFFIX, Verb};
use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

/// Counts what happens, to put it in order.
type Tick = u64;
const NEVER: Tick = Tick::MAX;

/// A command that has been sent.
#[derive(Clone, Copy, Debug)]
pub struct Sent {
    pub command: Command,
    connection: u64,
    at: Tick,
}

#[derive(Debug)]
struct Value {
    write: Sent,
    /// From then on its write cannot be run any more.
    finished_at: Tick,
    outdated_at: Tick,
    outdated_by: Option<Command>,
    /// By the id of the append, which may be both delivered and answered.
    extended_at: HashMap<u64, Tick>,
}

#[derive(Default)]
struct State {
    now: Tick,
    /// By the id of their command.
    values: HashMap<u64, Value>,
    /// The ids of those that are not outdated.
    current: Vec<u64>,
    /// The id of the increment that gave each number.
    numbers: HashMap<u64, u64>,
    /// Who replaced each value, by its start and its length.
    replaced: HashMap<(String, usize), Sent>,
    crashed_at: Tick,
    /// When all first settled after the latest restart, or `NEVER` until then.
    started_at: Tick,
    settled_at: Tick,
    /// In the daemon's socket, and not answered.
    delivered: Vec<Sent>,
    hits: u64,
}

#[derive(Default)]
pub struct History(Mutex<State>);

impl History {
    fn tick(&self) -> MutexGuard<'_, State> {
        let mut state = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        state.now += 1;
        state
    }

    /// To be called before the command leaves. For `Fill`, that is once the lease has been granted.
    pub fn send(&self, command: Command, connection: u64) -> Sent {
        let mut state = self.tick();
        let write = Sent { command, connection, at: state.now };
        if matches!(command.effect(), Effect::Replaces | Effect::MayStore) {
            let extended_at = HashMap::new();
            // Whatever is sent after the grant comes after the value, however late that is stored.
            let finished_at = if command.verb == Verb::Fill { write.at } else { NEVER };
            let value = Value { write, finished_at, outdated_at: NEVER, outdated_by: None, extended_at };
            state.values.insert(command.id, value);
            state.current.push(command.id);
        }
        write
    }

    /// The command has been run. What it found is checked.
    pub fn answer(&self, sent: Sent, answer: &Answer) {
        let (mut state, command) = (self.tick(), sent.command);
        let now = state.now;
        match (command.effect(), answer) {
            (Effect::MayStore | Effect::MayRemove, Answer::Done) => state.apply(sent, Effect::Replaces),
            (effect, _) => state.apply(sent, effect),
        }
        if let Some(value) = state.values.get_mut(&command.id) {
            value.finished_at = value.finished_at.min(now);
            if matches!(answer, Answer::Declined | Answer::Skipped) && value.outdated_at == NEVER {
                (value.outdated_at, value.outdated_by) = (now, Some(command));
            }
        }
        match answer {
            Answer::Value(found, _) => state.check(sent, &String::from_utf8_lossy(found)),
            &Answer::Number(number) => state.count(sent, number),
            Answer::Done | Answer::Declined | Answer::Untold => {}
            Answer::Skipped if sent.at < state.started_at => {}
            Answer::Skipped | Answer::NotANumber | Answer::Unauthorized => panic!("{command:?} got {answer:?}"),
        }
    }

    /// A compare has succeeded, so its key still had `expected`.
    pub fn confirm(&self, sent: Sent, expected: &[u8]) {
        self.tick().replace(sent, &String::from_utf8_lossy(expected));
    }

    /// The daemon has gone. After a crash, so has the memory of which numbered writes it ran.
    pub fn note_stop(&self, is_crash: bool) {
        let mut state = self.tick();
        state.started_at = NEVER;
        if is_crash {
            state.crashed_at = state.now;
        }
    }

    /// The command has reached the daemon's socket, so it must be run, though nobody may hear of it.
    pub fn deliver(&self, sent: Sent) {
        self.tick().delivered.push(sent);
    }

    /// Its client gave up long before the daemon could run it, so its value must never be seen.
    pub fn abandon(&self, sent: Sent) {
        if let Some(value) = self.tick().values.get_mut(&sent.command.id) {
            value.outdated_at = 0;
        }
    }

    /// No read that is sent from now on may be run before what has been delivered.
    pub fn expect_delivered_to_run(&self) {
        let mut state = self.tick();
        for sent in std::mem::take(&mut state.delivered) {
            state.apply(sent, sent.command.effect());
        }
    }

    /// Nothing is under way.
    pub fn settle(&self) {
        self.expect_delivered_to_run();
        let mut state = self.tick();
        let now = state.now;
        state.started_at = state.started_at.min(now);
        // Lately outdated values are kept, so that a failure can say what outdated them.
        let earlier = std::mem::replace(&mut state.settled_at, now);
        state.values.retain(|_, value| value.outdated_at > earlier || value.write.at > earlier);
        let State { values, numbers, replaced, .. } = &mut *state;
        numbers.retain(|_, id| values.contains_key(id));
        replaced.clear();
        for value in values.values_mut() {
            value.finished_at = value.finished_at.min(now);
        }
    }

    /// How many values have been checked.
    pub fn hits(&self) -> u64 {
        self.tick().hits
    }
}

impl Value {
    fn expect_current(&self, read: Sent) {
        let (command, write) = (read.command, self.write.command);
        match self.outdated_by {
            _ if self.outdated_at == 0 => panic!("an old value: {command:?} gave the abandoned {write:?}"),
            Some(by) if self.outdated_at < read.at => panic!("an old value: {command:?} gave {write:?} after {by:?}"),
            _ => {}
        }
    }
}

impl State {
    fn apply(&mut self, later: Sent, effect: Effect) {
        if matches!(effect, Effect::Keeps | Effect::MayStore | Effect::MayRemove) {
            return;
        }
        self.current.retain(|id| self.values.get(id).is_some_and(|value| value.outdated_at == NEVER));
        for id in self.current.iter().filter(|&&id| id != later.command.id) {
            let value = self.values.get_mut(id).unwrap();
            let is_affected = effect == Effect::RemovesAll || value.write.command.key == later.command.key;
            let is_earlier = value.finished_at < later.at
                || (value.write.connection == later.connection && value.write.at < later.at);
            if is_affected && is_earlier && effect == Effect::Extends {
                value.extended_at.entry(later.command.id).or_insert(self.now);
            } else if is_affected && is_earlier {
                value.outdated_at = self.now;
                value.outdated_by = Some(later.command);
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
        self.check(sent, old);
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

    fn check(&mut self, read: Sent, found: &str) {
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
        value.expect_current(read);
        let appends = value.extended_at.values().filter(|&&at| at < read.at).count();
        assert!(found.len() - base.len() >= appends, "an old value: {command:?} gave {write:?} without its appends");
    }
}
