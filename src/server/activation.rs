//! What a service manager passes in the environment: sockets, as in sd_listen_fds(3), and where to send notices.

use super::listen::{Listener, Service};
use super::systemd::Notifier;
use crate::sys::process::take_inherited;
use crate::sys::socket::{self, Transport};
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;
use std::{env, io};

fn number<T: std::str::FromStr>(variable: &str) -> Option<T> {
    env::var(variable).ok()?.parse().ok()
}

/// Adopts the sockets of socket activation as they are. Their names say what they speak.
pub fn inherited_listeners() -> io::Result<Vec<Listener>> {
    let count = number("LISTEN_FDS").filter(|_| number("LISTEN_PID") == Some(std::process::id())).unwrap_or(0);
    let names = env::var("LISTEN_FDNAMES").unwrap_or_default();
    let names = names.split(':').chain(std::iter::repeat(""));
    let sockets =
        take_inherited(count).map_err(|error| io::Error::other(format!("cannot take LISTEN_FDS: {error}")))?;
    let register = |(socket, name): (_, &str)| {
        let refuse = |reason: String| io::Error::other(format!("cannot use the inherited socket '{name}': {reason}"));
        let (transport, address) = socket::describe(&socket).map_err(|error| refuse(error.to_string()))?;
        let service = match (transport, name) {
            (Transport::Datagram, "memcached" | "memcached-udp") => Service::MemcachedUdp,
            (Transport::Datagram, "weensydb") => return Err(refuse("WeensyDB needs a stream socket".into())),
            (Transport::Datagram, _) => Service::Ducky,
            (Transport::Stream, "memcached") => Service::Memcached,
            (Transport::Stream, "weensydb") => Service::WeensyDb,
            (Transport::Stream, _) => return Err(refuse("a stream socket must be named memcached or weensydb".into())),
        };
        Ok(Listener { service, address, socket, bound_at: None })
    };
    sockets.into_iter().zip(names).map(register).collect()
}

/// Talks to the manager that NOTIFY_SOCKET names, if any.
pub fn notifier() -> io::Result<Notifier> {
    let Some(name) = env::var("NOTIFY_SOCKET").ok().filter(|name| !name.is_empty()) else {
        return Ok(Notifier::default());
    };
    let address = match name.strip_prefix('@') {
        #[cfg(target_os = "linux")]
        Some(name) => <SocketAddr as std::os::linux::net::SocketAddrExt>::from_abstract_name(name),
        _ => SocketAddr::from_pathname(&name),
    };
    let open = |address| {
        let socket = UnixDatagram::unbound()?;
        socket.set_nonblocking(true).map(|()| (socket, address))
    };
    let manager =
        address.and_then(open).map_err(|error| io::Error::other(format!("cannot use NOTIFY_SOCKET: {error}")))?;
    let is_watched = number("WATCHDOG_PID").is_none_or(|pid: u32| pid == std::process::id());
    // Three pings to a deadline, so that one may go missing.
    let ping_interval = number("WATCHDOG_USEC")
        .filter(|&micros| micros > 0 && is_watched)
        .map(|micros: u64| Duration::from_micros((micros / 3).max(1000)));
    Ok(Notifier::new(manager, ping_interval))
}
