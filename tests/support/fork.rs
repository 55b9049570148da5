//! Forking the test itself. Only a test that is [`alone`](super::alone) may do so.
#![allow(unsafe_code, reason = "the standard library has no fork")]

use super::PATIENCE;
use std::panic::{AssertUnwindSafe, catch_unwind};

/// Runs `work` in a child, and returns its pid.
pub fn fork(work: impl FnOnce()) -> libc::pid_t {
    // SAFETY: the allocator works after a fork, and the child never returns to the test harness.
    unsafe {
        let pid = libc::fork();
        if pid == 0 {
            libc::alarm(PATIENCE.as_secs() as _);
            libc::_exit(catch_unwind(AssertUnwindSafe(work)).is_err().into());
        }
        assert!(pid > 0);
        pid
    }
}

#[track_caller]
pub fn join(pid: libc::pid_t) {
    let mut status = 0;
    // SAFETY: `status` is a valid place for the result.
    assert_eq!((unsafe { libc::waitpid(pid, &mut status, 0) }, status), (pid, 0));
}
