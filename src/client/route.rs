//! Which of the daemon's addresses is in use, and the socket for it. Each address may be another daemon, so all calls
//! of a handle use the same one.

use super::engine::PathLimits;
use crate::sys::client_socket;
use crate::sys::server_name::ServerName;
use std::io;
use std::net::{SocketAddr, ToSocketAddrs, UdpSocket};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

/// How long an address has for its first answer. That is three tries, so one lost datagram picks no other daemon.
const FIRST_ANSWER_WAIT: Duration = Duration::from_millis(100);
/// A call that timed out sooner says nothing about the address.
const MIN_SILENCE: Duration = Duration::from_millis(20);
/// Calls that are dropped never time out. So an address is also left after this long, or the timeout if that is longer.
const MAX_SILENCE: Duration = Duration::from_secs(5);
/// A gap between two turns counts as no more silence than this, since the process may have been paused.
const MAX_GAP: Duration = Duration::from_millis(250);
/// A name is resolved again after this much silence, and no more often than this.
const LOOKUP_INTERVAL: Duration = Duration::from_millis(500);
/// How long a closed port may go unreported, while a lookup may yet find another address.
const LOOKUP_WAIT: Duration = Duration::from_millis(100);

/// What a handle was told to connect to. It outlasts a fork.
#[derive(Debug)]
pub struct Target {
    name: Option<ServerName>,
    first_addresses: Vec<SocketAddr>,
    /// A copy of the route's, for a child process to go on with. It is locked only while it changes.
    latest_addresses: Mutex<Vec<SocketAddr>>,
}

impl Target {
    pub fn resolve(server: impl ToSocketAddrs) -> io::Result<Arc<Target>> {
        let first_addresses: Vec<_> = server.to_socket_addrs()?.collect();
        let latest_addresses = Mutex::new(first_addresses.clone());
        Ok(Arc::new(Target { name: ServerName::of(&server), first_addresses, latest_addresses }))
    }
}

pub struct Route {
    target: Arc<Target>,
    /// The one in use is first.
    addresses: Vec<SocketAddr>,
    /// `None` once a child process has closed it.
    socket: Option<Arc<UdpSocket>>,
    /// The timeout of the latest call.
    pub timeout: Duration,
    has_answered: bool,
    /// How long calls have been waiting since the last reply, up to `busy_at`.
    silence: Duration,
    busy_at: Option<Duration>,
    /// How many addresses in a row have reported an error.
    errors: usize,
    /// The answer to a lookup that runs on a thread of its own, since it may take longer than any timeout.
    lookup: Option<Arc<OnceLock<Vec<SocketAddr>>>>,
    looked_up_at: Option<Duration>,
    has_moved: bool,
}

impl Route {
    pub fn open(target: &Arc<Target>) -> io::Result<Route> {
        let latest = target.latest_addresses.try_lock().map(|addresses| addresses.clone());
        let mut addresses = latest.unwrap_or_else(|_| target.first_addresses.clone());
        let socket = open_first(&mut addresses)?;
        Ok(Route {
            target: target.clone(),
            addresses,
            socket: Some(socket),
            timeout: Duration::MAX,
            has_answered: false,
            silence: Duration::ZERO,
            busy_at: None,
            errors: 0,
            lookup: None,
            looked_up_at: None,
            has_moved: false,
        })
    }

    pub fn socket(&self) -> Arc<UdpSocket> {
        self.socket.clone().expect("a child uses nothing that it has inherited")
    }

    pub fn uses(&self, socket: &Arc<UdpSocket>) -> bool {
        self.socket.as_ref().is_some_and(|own| Arc::ptr_eq(own, socket))
    }

    pub fn close(&mut self) {
        self.socket = None;
    }

    pub fn limits(&self) -> PathLimits {
        PathLimits {
            max_datagram: client_socket::max_datagram(&self.socket(), self.addresses[0]),
            receive_buffer: client_socket::receive_buffer(&self.socket()),
            is_loopback: self.is_loopback(),
        }
    }

    pub fn is_loopback(&self) -> bool {
        self.addresses[0].ip().to_canonical().is_loopback()
    }

    /// Whether it has taken another address since the last call.
    pub fn take_move(&mut self) -> bool {
        std::mem::take(&mut self.has_moved)
    }

    pub fn note_reply(&mut self) {
        self.has_answered = true;
        self.silence = Duration::ZERO;
        self.busy_at = None;
        self.errors = 0;
        self.lookup = None;
    }

    /// Moves on from an address that reported an error, or returns the error once all have.
    pub fn note_error(&mut self, error: io::Error, now: Duration) -> io::Result<()> {
        self.errors += 1;
        let have_all_failed = self.errors >= self.addresses.len();
        self.take_next_address();
        if !have_all_failed {
            return Ok(());
        }
        self.look_up(now);
        if self.lookup.is_some() && self.looked_up_at.is_some_and(|time| now < time + LOOKUP_WAIT) {
            return Ok(());
        }
        self.errors = 0;
        Err(error)
    }

    /// Notes the time, whether calls are waiting, and whether one has just timed out.
    pub fn note_turn(&mut self, now: Duration, is_busy: bool, has_timed_out: bool) {
        if let Some(since) = std::mem::replace(&mut self.busy_at, is_busy.then_some(now)) {
            self.silence += now.saturating_sub(since).min(MAX_GAP);
        }
        if let Some(found) = self.lookup.take_if(|lookup| lookup.get().is_some()) {
            self.take_addresses(found.get().cloned().unwrap_or_default());
        }
        // A short timeout must still reach every address.
        let patience = match self.has_answered {
            _ if has_timed_out => MIN_SILENCE,
            true => MAX_SILENCE.max(self.timeout),
            false => FIRST_ANSWER_WAIT.min(self.timeout / (4 * self.addresses.len() as u32)),
        };
        if self.silence >= LOOKUP_INTERVAL || (self.silence >= patience && self.addresses.len() > 1) || has_timed_out {
            self.look_up(now);
        }
        if self.silence >= patience && !self.silence.is_zero() {
            self.errors = 0;
            self.take_next_address();
        }
    }

    fn look_up(&mut self, now: Duration) {
        let is_due = self.lookup.is_none() && self.looked_up_at.is_none_or(|time| time + LOOKUP_INTERVAL <= now);
        let Some(name) = self.target.name.clone().filter(|_| is_due) else { return };
        let answer = Arc::new(OnceLock::new());
        let for_thread = answer.clone();
        let resolve = move || drop(for_thread.set(name.resolve().unwrap_or_default()));
        if std::thread::Builder::new().name("ducky-lookup".into()).spawn(resolve).is_ok() {
            self.lookup = Some(answer);
        }
        self.looked_up_at = Some(now);
    }

    /// Stays with the address in use if the name still has it, or has none.
    fn take_addresses(&mut self, mut found: Vec<SocketAddr>) {
        if let Some(index) = found.iter().position(|&address| address == self.addresses[0]) {
            found.rotate_left(index);
            self.addresses = found;
        } else if self.move_to(found) {
            self.errors = 0;
        }
    }

    fn take_next_address(&mut self) {
        if self.addresses.len() > 1 {
            let mut addresses = self.addresses.clone();
            addresses.rotate_left(1);
            self.move_to(addresses);
        }
    }

    /// A new socket hears nothing that the last address still sends. Returns whether there was one to be had.
    fn move_to(&mut self, mut addresses: Vec<SocketAddr>) -> bool {
        let Ok(socket) = open_first(&mut addresses) else { return false };
        self.has_moved |= addresses[0] != self.addresses[0];
        if let Ok(mut latest) = self.target.latest_addresses.try_lock() {
            latest.clone_from(&addresses);
        }
        self.addresses = addresses;
        self.socket = Some(socket);
        self.has_answered = false;
        self.silence = Duration::ZERO;
        true
    }
}

/// Leaves out the first addresses that this machine has no route to.
fn open_first(addresses: &mut Vec<SocketAddr>) -> io::Result<Arc<UdpSocket>> {
    let mut last_error = io::Error::other("the server's name has no address");
    while let Some(&address) = addresses.first() {
        match client_socket::open(address) {
            Ok(socket) => return Ok(Arc::new(socket)),
            Err(error) => last_error = error,
        }
        addresses.remove(0);
    }
    Err(last_error)
}
