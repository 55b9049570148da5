//! The ways in which a daemon keeps its clients waiting.

use crate::client::Client;
use crate::commands::Protocol;
use crate::events::is_a_stream;
use crate::order::Route;
use crate::restarts;
use crate::run::Run;
use std::thread::sleep;
use std::time::Duration;

/// A write that has waited for this long is sure to count as late.
const TOO_LONG: Duration = Duration::from_millis(1_300);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cause {
    Nothing,
    Pause,
    /// Other clients have every connection slot.
    Backlog,
    /// A pause that ends with a restart, so the stop has to run what was sent.
    Stop,
    /// The gap between two daemons, or the first moments of the second if it binds its own sockets.
    Start,
}

pub struct HoldUp {
    pub cause: Cause,
    /// Those that have the slots.
    pub occupants: Vec<Client>,
}

impl Cause {
    /// One of `causes`, leaving out restarts from a run that has none.
    pub fn draw(run: &mut Run, causes: &[Cause]) -> Cause {
        let is_allowed = |cause: &&Cause| run.may_restart || !matches!(cause, Cause::Stop | Cause::Start);
        *run.random.choice(Vec::from_iter(causes.iter().filter(is_allowed))).unwrap()
    }
}

impl HoldUp {
    /// To be called with no client connected. Nothing that was written earlier can overtake what is sent during it.
    pub fn begin(run: &mut Run, cause: Cause) -> HoldUp {
        run.note(format!("a hold-up: {cause:?}"));
        run.fall_quiet();
        let mut occupants = Vec::new();
        match cause {
            Cause::Nothing => {}
            Cause::Pause | Cause::Stop => run.signal("STOP"),
            Cause::Backlog => {
                occupants.extend((0..run.system.settings.max_connections).map(|_| run.connect(is_a_stream)));
                occupants.iter_mut().for_each(Client::expect_an_answer);
            }
            Cause::Start => {
                restarts::stop(run, "TERM");
                restarts::note_start(run);
                if !run.system.settings.inherits {
                    run.system.launch();
                    run.signal("STOP");
                }
            }
        }
        HoldUp { cause, occupants }
    }

    /// Returns once the daemon is serving. All that was sent must have been delivered.
    pub fn end(self, run: &mut Run) {
        run.note("the hold-up ends");
        match self.cause {
            Cause::Nothing | Cause::Backlog => {}
            Cause::Pause => run.resume(),
            Cause::Stop => {
                restarts::stop(run, "TERM");
                run.clients.clear();
                run.history.expect_delivered_to_run();
                restarts::start(run);
            }
            Cause::Start => {
                if run.system.settings.inherits {
                    run.system.launch();
                } else {
                    run.resume();
                }
                run.system.daemon.wait_until_ready();
            }
        }
    }
}

/// The library waits for each answer, so it cannot send during a hold-up.
pub fn can_send_ahead(route: &Route) -> bool {
    route.1 != Protocol::Transfers
}

pub fn wait_too_long(run: &mut Run) {
    run.note("over a second passes");
    sleep(TOO_LONG);
}
