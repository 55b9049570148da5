//! What every protocol is given and gives back.

pub mod cache;
pub mod counters;
pub mod datagram;
pub mod diagnosis;
mod foresight;
pub mod stream;
pub mod text;
pub mod throttle;
pub mod writes;
