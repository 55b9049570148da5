//! Ending a system call that waits, by SIGALRM.
//!
//! The timer's signal goes to any thread that does not block it, so all block it but the one in such a call.

use super::check;
use std::io;
use std::ptr::null_mut;

/// As long as a loop gives one socket in a turn.
const MAX_WAIT: libc::timeval = libc::timeval { tv_sec: 0, tv_usec: 1000 };

/// Takes over SIGALRM, and blocks it in this thread and in those that it starts from now on.
pub fn install() -> io::Result<()> {
    extern "C" fn ignore(_: libc::c_int) {}
    // SAFETY: all zeros is a valid `sigaction`. It lacks SA_RESTART, so an interrupted call returns.
    let mut action: libc::sigaction = unsafe { std::mem::zeroed() };
    action.sa_sigaction = ignore as extern "C" fn(_) as libc::sighandler_t;
    // SAFETY: the handler has the right signature, and does nothing.
    check(unsafe { libc::sigaction(libc::SIGALRM, &action, null_mut()) })?;
    mask(libc::SIG_BLOCK);
    Ok(())
}

/// Runs `call`, and interrupts any wait in it. It is for one thread at a time, after [`install`].
pub fn interrupting<T>(call: impl FnOnce() -> T) -> T {
    mask(libc::SIG_UNBLOCK);
    set_timer(MAX_WAIT);
    let result = call();
    set_timer(libc::timeval { tv_sec: 0, tv_usec: 0 });
    mask(libc::SIG_BLOCK);
    result
}

/// The timer repeats, since its first signal may come before the call has begun. Zero stops it.
fn set_timer(interval: libc::timeval) {
    let timer = libc::itimerval { it_interval: interval, it_value: interval };
    // SAFETY: only reads `timer`.
    unsafe { libc::setitimer(libc::ITIMER_REAL, &timer, null_mut()) };
}

fn mask(how: libc::c_int) {
    let mut set = std::mem::MaybeUninit::uninit();
    // SAFETY: sigemptyset initialises the set before the other calls read it.
    unsafe {
        libc::sigemptyset(set.as_mut_ptr());
        libc::sigaddset(set.as_mut_ptr(), libc::SIGALRM);
        libc::pthread_sigmask(how, set.as_ptr(), null_mut());
    }
}
