//! The model: which values a read may return.
//!
//! A write comes after another if that one was finished before it was sent, or went first on the same connection.
//! Once a write is sure to have been run, the values that it comes after are outdated. A read that is sent later
//! must return none of them. Writes that overlap may be run in either order.

use crate::commands::{Command, Effect, SUFFIX};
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

    /// To be called before the command leaves.
    pub fn send(&self, command: Command, connection: u64) -> Sent {
        let mut state = self.tick();
        let write = Sent { command, connection, at: state.now };
        if matches!(command.effect(), Effect::Replaces | Effect::MayStore) {
            let extended_at = HashMap::new();
            let value = Value { write, finished_at: NEVER, outdated_at: NEVER, outdated_by: None, extended_at };
            state.values.insert(command.id, value);
            state.current.push(command.id);
        }
        write
    }

    /// The command has been run. If it is a read, `found` is checked.
    pub fn answer(&self, sent: Sent, found: Option<Vec<u8>>) {
        let mut state = self.tick();
        let now = state.now;
        state.apply(sent);
        if let Some(value) = state.values.get_mut(&sent.command.id) {
            value.finished_at = now;
        }
        if let Some(found) = found {
            state.check(sent, &String::from_utf8_lossy(&found));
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
            state.apply(sent);
        }
    }

    /// Nothing is under way.
    pub fn settle(&self) {
        self.expect_delivered_to_run();
        let mut state = self.tick();
        let now = state.now;
        // Lately outdated values are kept, so that a failure can say what outdated them.
        let earlier = std::mem::replace(&mut state.settled_at, now);
        state.values.retain(|_, value| value.outdated_at > earlier || value.write.at > earlier);
        for value in state.values.values_mut() {
            value.finished_at = value.finished_at.min(now);
        }
    }

    /// How many values have been checked.
    pub fn hits(&self) -> u64 {
        self.tick().hits
    }
}

impl State {
    fn apply(&mut self, later: Sent) {
        let effect = later.command.effect();
        if matches!(effect, Effect::Reads | Effect::MayStore) {
            return;
        }
        self.current.retain(|id| self.values.get(id).is_some_and(|value| value.outdated_at == NEVER));
        for id in &self.current {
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

    fn check(&mut self, read: Sent, found: &str) {
        self.hits += 1;
        let (command, base) = (read.command, found.trim_end_matches(SUFFIX));
        let id = found.split(':').nth(1).and_then(|id| id.parse().ok());
        let Some(value) = id.and_then(|id| self.values.get(&id)) else {
            panic!("a wrong value: {command:?} gave {found:.40?}, which is long outdated or was never written whole");
        };
        let write = value.write.command;
        assert!(write.key == command.key && write.value() == base, "a wrong value: {command:?} gave {found:.40?}");
        match value.outdated_by {
            _ if value.outdated_at == 0 => panic!("an old value: {command:?} gave the abandoned {write:?}"),
            Some(by) if value.outdated_at < read.at => panic!("an old value: {command:?} gave {write:?} after {by:?}"),
            _ => {}
        }
        let appends = value.extended_at.values().filter(|&&at| at < read.at).count();
        assert!(found.len() - base.len() >= appends, "an old value: {command:?} gave {write:?} without its appends");
    }
}
