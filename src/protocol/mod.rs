//! What every protocol is given and gives back.

pub mod datagram;
pub mod stream;
pub mod text;
