//! What the three public handles are made of: a driver for each process, a timeout, and one of two ways to wait.

use crate::client::caller::{Call, Caller};
use crate::client::calls::leases::{LeaseCaller, Renewer, Waiters};
use crate::client::engine::{Deadline, Step};
use crate::client::error::Error;
use crate::client::socket::{Driver, Target, thread_waker};
use crate::sys::elapsed;
use crate::sys::fork::PerProcess;
use crate::wire::auth::Credentials;
use std::future::{poll_fn, ready};
use std::io;
use std::net::ToSocketAddrs;
use std::ops::ControlFlow;
use std::sync::{Arc, PoisonError, RwLock};
use std::task::{Poll, Waker};
use std::time::Duration;

/// Long enough for some thirty tries, so that even heavy loss rarely fails a call.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);

/// Who shares a driver.
#[derive(Clone, Copy, PartialEq)]
pub enum Sharing {
    OneThread,
    Threads,
    /// Tasks cannot wait, so the driver gets a thread of its own.
    Tasks,
}

/// Stops its driver's thread when it is dropped.
struct OwnedDriver {
    driver: Arc<Driver>,
    renewer: Renewer,
    waiters: Waiters,
}

impl OwnedDriver {
    fn open(target: &Arc<Target>, auth_line: &[u8], sharing: Sharing) -> io::Result<OwnedDriver> {
        let driver = Arc::new(Driver::open(target, auth_line, sharing != Sharing::OneThread)?);
        if sharing == Sharing::Tasks {
            let driver = driver.clone();
            std::thread::Builder::new().name("ducky-client".into()).spawn(move || driver.run_until_stopped())?;
        }
        Ok(OwnedDriver { renewer: Renewer::new(&driver), waiters: Waiters::default(), driver })
    }
}

impl Drop for OwnedDriver {
    fn drop(&mut self) {
        // The thread is not joined: it may be waking a task, under a lock that this one holds.
        if !self.driver.is_inherited() {
            self.driver.stop();
        }
    }
}

pub fn credentials(user: impl AsRef<[u8]>, password: impl AsRef<[u8]>) -> Result<Option<Credentials>, Error> {
    Credentials::new(user.as_ref(), password.as_ref()).map(Some).map_err(Error::InvalidCredentials)
}

#[derive(Clone)]
pub struct Handle {
    driver: Arc<PerProcess<OwnedDriver>>,
    target: Arc<Target>,
    /// A copy of the driver's, for a child process to go on with. It is locked only while it changes.
    auth_line: Arc<RwLock<Vec<u8>>>,
    sharing: Sharing,
    pub timeout: Duration,
    /// For a value over 1 MiB, the timeout counts from the last progress.
    pub timeout_follows_progress: bool,
    /// See [`Caller::allows_blanks`].
    pub allows_blanks: bool,
}

impl Handle {
    pub fn connect(
        server: impl ToSocketAddrs,
        credentials: Option<Credentials>,
        sharing: Sharing,
    ) -> Result<Handle, Error> {
        let target = Target::resolve(server)?;
        let auth_line = credentials.as_ref().map(Credentials::auth_line).unwrap_or_default();
        let driver = Arc::new(PerProcess::new(OwnedDriver::open(&target, &auth_line, sharing)?));
        Ok(Handle {
            driver,
            target,
            auth_line: Arc::new(auth_line.into()),
            sharing,
            timeout: DEFAULT_TIMEOUT,
            timeout_follows_progress: false,
            allows_blanks: false,
        })
    }

    pub fn with_timeout(&self, timeout: Duration) -> Handle {
        Handle { timeout, ..self.clone() }
    }

    pub fn driver(&self) -> Result<&Driver, Error> {
        Ok(&self.owned_driver()?.driver)
    }

    pub fn set_credentials(&self, credentials: Option<Credentials>) -> Result<(), Error> {
        let driver = self.driver()?;
        let mut auth_line = self.auth_line.write().unwrap_or_else(PoisonError::into_inner);
        *auth_line = credentials.as_ref().map(Credentials::auth_line).unwrap_or_default();
        driver.set_auth_line(&auth_line);
        Ok(())
    }

    /// The renewer has a thread of its own, so the driver is shared from now on.
    fn renewer(&self) -> Result<&Renewer, Error> {
        let OwnedDriver { driver, renewer, .. } = self.owned_driver()?;
        driver.share()?;
        Ok(renewer)
    }

    /// A child process gets one of its own, since it must share no socket, name or tag with its parent.
    fn owned_driver(&self) -> io::Result<&OwnedDriver> {
        self.driver.get(|inherited| {
            // The parent's descriptors are closed first, so that this also works at the descriptor limit.
            inherited.driver.close_inherited();
            let auth_line =
                self.auth_line.try_read().map_err(|_| io::Error::other("the password changed during a fork"));
            OwnedDriver::open(&self.target, &auth_line?, self.sharing)
        })
    }

    /// If there is no driver, the step itself reports that.
    fn step(&self) -> Step {
        self.driver().map_or(Step::LEAST, Driver::step)
    }

    fn max_batch(&self) -> usize {
        self.driver().map_or(Step::LEAST.bytes, Driver::max_batch)
    }

    fn deadline(&self) -> Deadline {
        Deadline::after(self.timeout, elapsed()).following_progress(self.timeout_follows_progress)
    }
}

impl std::fmt::Debug for Handle {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.debug_struct("Handle").field("timeout", &self.timeout).finish_non_exhaustive()
    }
}

/// Waits on the calling thread, so its futures are ready when they are first polled.
#[derive(Clone, Debug)]
pub struct Blocking(pub Handle);

impl Caller for Blocking {
    fn deadline(&self) -> Deadline {
        self.0.deadline()
    }

    fn max_batch(&self) -> usize {
        self.0.max_batch()
    }

    fn step(&self) -> Step {
        self.0.step()
    }

    fn allows_blanks(&self) -> bool {
        self.0.allows_blanks
    }

    fn run(&self, calls: &mut [Call], deadline: Deadline) -> impl Future<Output = Result<(), Error>> + Send {
        ready(self.0.driver().and_then(|driver| driver.run(calls, deadline)))
    }
}

impl LeaseCaller for Blocking {
    fn renewer(&self) -> Result<&Renewer, Error> {
        self.0.renewer()
    }

    fn waiters(&self) -> Result<&Waiters, Error> {
        Ok(&self.0.owned_driver()?.waiters)
    }

    async fn wait<T>(&self, mut check: impl FnMut(&Waker) -> ControlFlow<T, Duration> + Send) -> Result<T, Error> {
        let waker = thread_waker();
        loop {
            match check(&waker) {
                ControlFlow::Break(result) => return Ok(result),
                ControlFlow::Continue(time) => std::thread::park_timeout(time.saturating_sub(elapsed())),
            }
        }
    }
}

/// Leaves the waiting to its driver's thread.
#[derive(Clone, Debug)]
pub struct Async(pub Handle);

impl Caller for Async {
    fn deadline(&self) -> Deadline {
        self.0.deadline()
    }

    fn max_batch(&self) -> usize {
        self.0.max_batch()
    }

    fn step(&self) -> Step {
        self.0.step()
    }

    async fn run(&self, calls: &mut [Call], deadline: Deadline) -> Result<(), Error> {
        let mut pending = Pending { driver: self.0.driver()?, calls, is_started: false };
        poll_fn(|context| {
            let Pending { driver, calls, is_started } = &mut pending;
            if driver.is_inherited() {
                return Poll::Ready(Err(began_in_the_parent()));
            }
            if !*is_started {
                *is_started = true;
                driver.start(calls, deadline, context.waker());
                return Poll::Pending;
            }
            driver.poll(calls, context.waker()).map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }
}

impl LeaseCaller for Async {
    fn renewer(&self) -> Result<&Renewer, Error> {
        self.0.renewer()
    }

    fn waiters(&self) -> Result<&Waiters, Error> {
        Ok(&self.0.owned_driver()?.waiters)
    }

    async fn wait<T>(&self, mut check: impl FnMut(&Waker) -> ControlFlow<T, Duration> + Send) -> Result<T, Error> {
        let (driver, mut timer) = (self.0.driver()?, None::<(Duration, Waker)>);
        poll_fn(|context| {
            if driver.is_inherited() {
                return Poll::Ready(Err(began_in_the_parent()));
            }
            let time = match check(context.waker()) {
                ControlFlow::Break(result) => return Poll::Ready(Ok(result)),
                ControlFlow::Continue(time) => time,
            };
            // A timer cannot be cancelled. If each poll set one, an extra poll would be repeated for ever.
            if !timer
                .as_ref()
                .is_some_and(|(at, waker)| elapsed() < *at && *at <= time && waker.will_wake(context.waker()))
            {
                timer = Some((time, context.waker().clone()));
                driver.wake_at(time, context.waker().clone());
            }
            Poll::Pending
        })
        .await
    }
}

fn began_in_the_parent() -> Error {
    Error::Io(io::Error::other("the call began before a fork, in the parent"))
}

/// Cancels its calls if it is dropped before they have ended.
struct Pending<'a> {
    driver: &'a Driver,
    calls: &'a mut [Call],
    is_started: bool,
}

impl Drop for Pending<'_> {
    fn drop(&mut self) {
        if self.calls.iter().any(|call| call.job().is_some()) && !self.driver.is_inherited() {
            self.driver.cancel(self.calls);
        }
    }
}
