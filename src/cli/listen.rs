//! Where a flag says to listen.

use crate::server::listen::{Endpoint, Listener, Service, split_host};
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
            endpoint => {
                // The host may hold a password.
                let quoted = format!("'{}'", split_host(endpoint)?.0);
                endpoint.parse().map(ListenAddress::Network).map_err(|cause| cause.replace(&quoted, "it"))
            }
        }
    }
}

pub fn bind_unix(service: Service, path: &Path, mode: u32) -> io::Result<(Listener, SocketFile)> {
    let bound_at = Some(elapsed());
    let mut name = path.display().to_string();
    // A slash in a password makes an address look like a path.
    if name.contains([':', '@', '=']) {
        name = format!("the path of --{} (not shown, since it may hold a password)", service.name());
    }
    let (socket, file) =
        unix::bind(path, mode).map_err(|error| io::Error::other(format!("cannot listen on {name}: {error}")))?;
    Ok((Listener { service, address: Address::Unix(path.into()), socket, bound_at }, file))
}
