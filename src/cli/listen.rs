//! Where a flag says to listen.

use crate::server::listen::{Endpoint, Listener, Service};
use crate::sys::elapsed;
use crate::sys::socket::Address;
use crate::sys::unix::{self, SocketFile};
use std::io;
use std::path::{Path, PathBuf};
use std::str::FromStr;

/// An endpoint, or the path of a Unix socket, which is anything with a slash in it.
#[derive(Clone, Debug)]
pub enum ListenAddress {
    Network(Endpoint),
    Unix(PathBuf),
    /// The word `none`.
    Disabled,
}

impl FromStr for ListenAddress {
    type Err = String;

    fn from_str(text: &str) -> Result<ListenAddress, String> {
        match text.trim() {
            "none" => Ok(ListenAddress::Disabled),
            path if path.contains('/') && !path.contains("://") => Ok(ListenAddress::Unix(path.into())),
            endpoint => endpoint.parse().map(ListenAddress::Network),
        }
    }
}

pub fn bind_unix(service: Service, path: &Path, mode: u32) -> io::Result<(Listener, SocketFile)> {
    let bound_at = Some(elapsed());
    let (socket, file) = unix::bind(path, mode)
        .map_err(|error| io::Error::other(format!("cannot listen on {}: {error}", path.display())))?;
    Ok((Listener { service, address: Address::Unix(path.into()), socket, bound_at }, file))
}
