//! The client library.
//!
//! `blocking` has the public [`Client`], and `pool` the [`Pool`]. `operations` turns each call into a task (`reads`,
//! `writes`, `line_request`), which `exchange` drives over a `link` until it is done. `keys` and `load` are made of
//! many calls.

mod addresses;
mod blocking;
mod error;
mod exchange;
mod keys;
mod line_request;
pub mod link;
pub mod load;
pub mod operations;
mod pool;
mod reads;
mod reply;
mod results;
#[cfg(test)]
mod simulation;
mod text_file;
mod writes;

pub use blocking::Client;
pub use error::Error;
pub use keys::KeyInfo;
pub use pool::Pool;
pub use results::{Lifetime, Stats};
