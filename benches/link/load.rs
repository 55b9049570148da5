//! The tasks that call one server across the link, and the checks of what they read and wrote.

use crate::cases::{Call, Work};
use crate::common::key;
use crate::common::support::noise;
use crate::handle::{Error, Handle, Item};
use std::time::{Duration, Instant};
use tokio::runtime::Runtime;

const COUNTER: &str = "counter";
/// Comparing every large value would take much of the time being measured.
const CALLS_PER_COMPARISON: u64 = 17;

struct Task {
    handle: Handle,
    /// No other task has these keys.
    items: Vec<Item>,
    successes: u64,
    failures: u64,
    last_error: Option<Error>,
    last_count: u64,
}

impl Task {
    /// Makes at least one call.
    async fn run(mut self, call: Call, end: Instant) -> Task {
        loop {
            match self.call(call).await {
                Ok(()) => self.successes += 1,
                Err(error) => (self.failures, self.last_error) = (self.failures + 1, Some(error)),
            }
            if Instant::now() >= end {
                return self;
            }
        }
    }

    async fn call(&mut self, call: Call) -> Result<(), Error> {
        match call {
            Call::Get if self.items.len() == 1 => {
                let found = self.handle.get(&self.items[0].0).await?;
                self.check(&[found]);
            }
            Call::Get => {
                let found = self.handle.get_many(&self.items).await?;
                self.check(&found);
            }
            Call::Set => {
                // Each write differs from the last, so that a lost one would show.
                for (_, value) in &mut self.items {
                    value.iter_mut().zip(self.successes.to_le_bytes()).for_each(|(byte, stamp)| *byte = stamp);
                }
                self.handle.set(&self.items).await?;
            }
            Call::Increment => {
                let count = self.handle.increment(COUNTER).await?;
                assert!(count > self.last_count, "the counter went from {} to {count}", self.last_count);
                self.last_count = count;
            }
        }
        Ok(())
    }

    fn check(&self, found: &[Option<Vec<u8>>]) {
        assert_eq!(found.len(), self.items.len());
        for ((key, value), found) in self.items.iter().zip(found) {
            let found = found.as_ref().expect("a hit");
            assert_eq!(found.len(), value.len());
            assert!(!self.successes.is_multiple_of(CALLS_PER_COMPARISON) || found == value, "{key} is wrong");
        }
    }
}

pub struct Load<'a> {
    runtime: &'a Runtime,
    call: Call,
    tasks: Vec<Task>,
}

impl<'a> Load<'a> {
    pub fn new(runtime: &'a Runtime, work: Work, handle: Handle) -> Load<'a> {
        let item = |number| (key(number, 20), noise(number as u64, work.value_length));
        let task = |index| Task {
            handle: handle.clone(),
            items: (index * work.keys..(index + 1) * work.keys).map(item).collect(),
            successes: 0,
            failures: 0,
            last_error: None,
            last_count: 0,
        };
        Load { runtime, call: work.call, tasks: (0..work.tasks).map(task).collect() }
    }

    /// Stores what the tasks will read, through a handle on the server's own host.
    pub async fn prepare(&self, mut local: Handle) {
        for task in self.tasks.iter().filter(|_| self.call == Call::Get) {
            local.set(&task.items).await.unwrap();
        }
    }

    /// Successful calls a second. No call begins after `length`, and the time runs until the last has ended.
    pub fn run(&mut self, length: Duration) -> f64 {
        let (start, before) = (Instant::now(), self.successes());
        let spawn = |task: Task| self.runtime.spawn(task.run(self.call, start + length));
        let running = Vec::from_iter(self.tasks.drain(..).map(spawn));
        self.tasks.extend(running.into_iter().map(|task| self.runtime.block_on(task).unwrap()));
        (self.successes() - before) as f64 / start.elapsed().as_secs_f64()
    }

    /// Checks what the writes have left. A call that failed may or may not have taken effect.
    pub async fn verify(&self, mut local: Handle) {
        match self.call {
            Call::Get => {}
            Call::Set => {
                for (key, value) in self.tasks.iter().filter(|task| task.failures == 0).flat_map(|task| &task.items) {
                    assert!(local.get(key).await.unwrap().as_ref() == Some(value), "{key} is not as last written");
                }
            }
            Call::Increment => {
                let (count, least) = (local.increment(COUNTER).await.unwrap() - 1, self.successes());
                assert!((least..=least + self.failures()).contains(&count), "{least} increments made {count}");
            }
        }
    }

    /// What to add to its cell of the table.
    pub fn note_on_failures(&self) -> String {
        let error = self.tasks.iter().find_map(|task| task.last_error.as_ref());
        let (failures, calls) = (self.failures(), self.failures() + self.successes());
        error.map_or(String::new(), |error| format!(", **{failures} of {calls} calls failed: {error}**"))
    }

    fn successes(&self) -> u64 {
        self.tasks.iter().map(|task| task.successes).sum()
    }

    fn failures(&self) -> u64 {
        self.tasks.iter().map(|task| task.failures).sum()
    }
}
