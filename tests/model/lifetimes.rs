//! Values with short lifetimes, which must be there before their time and gone after it.

use crate::commands::{Command, SMALL_KEYS, Verb};
use crate::holdups::{Cause, HoldUp};
use crate::run::Run;
use std::thread::sleep;
use std::time::{Duration, Instant};

const SHORT: Duration = Duration::from_secs(1);
/// Long enough for every short lifetime to be over, by any rounding.
const AFTER_SHORT: Duration = Duration::from_millis(1_100);
/// The history knows nothing of these keys.
const SHORTENED: &str = "t-shortened";
const LENGTHENED: &str = "t-lengthened";
const WINDOW: &str = "t-window";

/// Lifetimes run on through a pause or a restart, and are neither lost nor cut short by it.
pub fn pass(run: &mut Run) {
    run.settle();
    for (key, seconds) in SMALL_KEYS.into_iter().zip([1, 1, 4].into_iter().cycle()) {
        let verb = run.random.choice([Verb::Set, Verb::Set, Verb::Add, Verb::Replace]).unwrap();
        let mut client = run.connect(|route| route.1.has_lifetimes() && route.1.has(verb));
        let first = Command::new(if verb == Verb::Add { Verb::Delete } else { Verb::Set }, key, 20);
        let write = Command::new(verb, key, 30).with_options(&mut run.random, client.route.1);
        run.ask(&mut client, &[first, Command { seconds, ..write }]);
    }
    let is_lengthened = change_lifetimes(run);
    let written_by = Instant::now();
    run.get_every_key();

    let cause = Cause::draw(run, &[Cause::Nothing, Cause::Pause, Cause::Stop, Cause::Start]);
    let hold_up = HoldUp::begin(run, cause);
    if cause == Cause::Nothing {
        sleep((SHORT * 2 / 3).saturating_sub(written_by.elapsed()));
        run.get_every_key();
    }
    sleep(AFTER_SHORT.saturating_sub(written_by.elapsed()));
    hold_up.end(run);
    run.settle();

    let found = run.system.library().get_many(&[SHORTENED, WINDOW, LENGTHENED]).unwrap();
    assert_eq!(found[..2], [None, None], "an expired value: {SHORTENED} or {WINDOW}");
    assert!(found[2].is_some() || !is_lengthened || !run.system.settings.is_roomy(), "a lost write: {LENGTHENED}");
}

/// Touches and counters, whose lifetimes the history does not follow. Returns whether the touch of a short-lived value
/// came in time.
fn change_lifetimes(run: &mut Run) -> bool {
    run.history.note_other_writes();
    let (mut writer, mut client) = (run.system.library(), run.connect(|route| route.1.has(Verb::Touch)));
    run.note(format!("{client} changes lifetimes"));
    let mut touch = |key, seconds| client.exchange(Command { seconds, ..Command::new(Verb::Touch, key, 0) }).unwrap();
    writer.set(SHORTENED, "v").unwrap();
    touch(SHORTENED, 1);
    // Only the increment that creates a counter gives it a lifetime.
    writer.increment(WINDOW, 1, SHORT).unwrap();
    if writer.increment(WINDOW, 1, SHORT * 60).unwrap() == 1 {
        // The machine is so slow that the first window was over.
        writer.touch(WINDOW, SHORT).unwrap();
    }
    writer.set_with_lifetime(LENGTHENED, "v", SHORT).unwrap();
    touch(LENGTHENED, 3_600) == true.into()
}
