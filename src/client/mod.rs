//! The client library. A call travels one way: method, operation, driver, engine, socket.
//!
//! | file | job |
//! |---|---|
//! | `blocking`, `pool`, `async_client` | the public [`Client`], [`Pool`] and [`AsyncClient`] |
//! | `methods` | the methods that all three have |
//! | `operations`, `updates`, `compute` | what each call does, as requests to an engine |
//! | `keys`, `seen` | listing keys; giving none twice |
//! | `load`, `text_file`, `dump` | storing a file's items; its lines of text; the format of a dump |
//! | `call`, `handle` | a request on its way; the two ways to wait for it, and a new driver after a fork |
//! | `driver`, `waiting`, `route` | the socket and the waking of callers; the sleeping; which address is in use |
//! | `renewal` | the thread that keeps leases alive |
//! | `engine/` | the state machine, without I/O: batching, windows, retries, the order of writes |

mod async_client;
mod blocking;
pub mod call;
pub mod compute;
mod driver;
pub mod dump;
pub mod engine;
pub mod error;
mod handle;
pub mod keys;
pub mod load;
mod methods;
pub mod operations;
mod pool;
mod renewal;
mod results;
mod route;
pub mod seen;
mod server_name;
#[cfg(test)]
mod simulation;
mod text_file;
pub mod updates;
mod waiting;

pub use async_client::AsyncClient;
pub use blocking::Client;
pub use error::Error;
pub use keys::KeyInfo;
pub use pool::Pool;
pub use results::{Lifetime, Stats};
