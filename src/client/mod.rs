//! The client library. A call travels one way: method, operation, driver, engine, socket.
//!
//! | file | job |
//! |---|---|
//! | `blocking`, `pool`, `async_client` | the public [`Client`], [`Pool`] and [`AsyncClient`] |
//! | `methods` | the methods that all three have |
//! | `operations`, `keys`, `load` | what each call does, as requests to an engine |
//! | `handle` | the two ways to wait for those; a new driver after a fork |
//! | `driver`, `waiting`, `route` | the socket and the waking of callers; the sleeping; which address is in use |
//! | `engine/` | the state machine, without I/O: batching, windows, retries, the order of writes |

mod async_client;
mod blocking;
mod driver;
pub mod engine;
pub mod error;
mod handle;
mod keys;
pub mod load;
mod methods;
pub mod operations;
mod pool;
mod results;
mod route;
#[cfg(test)]
mod simulation;
mod text_file;
mod waiting;

pub use async_client::AsyncClient;
pub use blocking::Client;
pub use error::Error;
pub use keys::KeyInfo;
pub use pool::Pool;
pub use results::{Lifetime, Stats};
