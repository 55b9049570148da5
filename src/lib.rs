//! Ducky.
pub mod store;
