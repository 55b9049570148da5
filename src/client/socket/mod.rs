//! An engine's socket and clock.
//!
//! | file | job |
//! |---|---|
//! | `driver` | sends, receives, and wakes the callers whose answers have come |
//! | `sending`, `waiting` | how the driving thread sends; how it polls and sleeps |
//! | `route` | which of the daemon's addresses is in use, and the socket for it |
//! | `server_name` | the name that those addresses came from |

mod driver;
mod route;
mod sending;
mod server_name;
mod waiting;

pub use driver::{Driver, thread_waker};
pub use route::Target;
#[cfg(test)]
pub use route::{Change, Route};
