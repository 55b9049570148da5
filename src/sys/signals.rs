//! Signals, turned into flags and a readable socket, which wakes select(2) without a race.

use std::io;
use std::os::fd::IntoRawFd;
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, AtomicI32, Ordering::SeqCst};

// A signal handler takes no arguments of ours, so these have to be global.
static SOCKET: AtomicI32 = AtomicI32::new(-1);
static STOP: AtomicBool = AtomicBool::new(false);
static RELOAD: AtomicBool = AtomicBool::new(false);
static USER: AtomicBool = AtomicBool::new(false);

/// From now on, each of the signals below writes a byte to `socket`.
pub fn forward_to(socket: UnixStream) -> io::Result<()> {
    extern "C" fn handle(signal: libc::c_int) {
        let flag = match signal {
            libc::SIGINT | libc::SIGTERM => &STOP,
            libc::SIGHUP => &RELOAD,
            _ => &USER,
        };
        // A byte is written only if the flag was clear, so the socket never fills and write(2) leaves errno alone.
        if !flag.swap(true, SeqCst) {
            // SAFETY: write(2) is safe in a signal handler, and the socket is never closed.
            unsafe { libc::write(SOCKET.load(SeqCst), c"!".as_ptr().cast(), 1) };
        }
    }
    socket.set_nonblocking(true)?;
    SOCKET.store(socket.into_raw_fd(), SeqCst);
    let handled = [libc::SIGINT, libc::SIGTERM, libc::SIGHUP, libc::SIGUSR1, libc::SIGUSR2]
        .map(|signal| (signal, handle as extern "C" fn(_) as libc::sighandler_t));
    // A file at its size limit, or a terminal that wants no output from the background, must not end or stop it.
    for (signal, action) in
        handled.into_iter().chain([libc::SIGXFSZ, libc::SIGTTOU].map(|signal| (signal, libc::SIG_IGN)))
    {
        // SAFETY: the handler has the right signature, and does only what a handler may.
        if unsafe { libc::signal(signal, action) } == libc::SIG_ERR {
            return Err(io::Error::last_os_error());
        }
    }
    Ok(())
}

/// Whether SIGINT or SIGTERM has arrived.
pub fn stop_is_requested() -> bool {
    STOP.load(SeqCst)
}

/// Whether SIGHUP has arrived since the last call.
pub fn take_reload() -> bool {
    RELOAD.swap(false, SeqCst)
}

/// The same for SIGUSR1 or SIGUSR2.
pub fn take_user_signal() -> bool {
    USER.swap(false, SeqCst)
}
