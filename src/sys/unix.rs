//! Listening on a socket in the file system.

use super::check;
use super::socket::{listen, open};
use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

type Call = unsafe extern "C" fn(libc::c_int, *const libc::sockaddr, libc::socklen_t) -> libc::c_int;

/// Removes a socket's file when dropped, unless another has taken its place.
pub struct SocketFile {
    path: PathBuf,
    inode: u64,
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if fs::symlink_metadata(&self.path).is_ok_and(|file| file.ino() == self.inode && file.file_type().is_socket())
            && !is_alive(&self.path)
        {
            // Otherwise the next daemon replaces it.
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// Listens at `path`, in place of a socket that nobody listens on. Any other file there is an error.
pub fn bind(path: &Path, mode: u32) -> io::Result<(OwnedFd, SocketFile)> {
    match fs::symlink_metadata(path) {
        Ok(file) if !file.file_type().is_socket() => {
            return Err(io::Error::other("the file exists, and is not a socket"));
        }
        Ok(_) if is_alive(path) => return Err(io::Error::other("another program is listening there")),
        Ok(_) => fs::remove_file(path)?,
        Err(_) => {}
    }
    let socket = open(libc::AF_UNIX, libc::SOCK_STREAM)?;
    call_with(libc::bind, &socket, path)?;
    let file = SocketFile { path: path.into(), inode: fs::symlink_metadata(path)?.ino() };
    // Nobody can connect before listen(2), so nobody gets in under the wider mode.
    fs::set_permissions(path, Permissions::from_mode(mode))?;
    listen(&socket).map(|()| (socket, file))
}

fn is_alive(path: &Path) -> bool {
    // Without blocking, since its backlog may be full.
    let connect =
        |socket: UnixStream| socket.set_nonblocking(true).and_then(|()| call_with(libc::connect, &socket, path));
    !open(libc::AF_UNIX, libc::SOCK_STREAM)
        .map(UnixStream::from)
        .and_then(connect)
        .is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused)
}

fn call_with(call: Call, socket: &impl AsRawFd, path: &Path) -> io::Result<()> {
    // SAFETY: zero is valid for its integers.
    let mut address: libc::sockaddr_un = unsafe { std::mem::zeroed() };
    let name = path.as_os_str().as_bytes();
    let longest = address.sun_path.len() - 1;
    if name.len() > longest {
        return Err(io::Error::other(format!("a socket's path may have at most {longest} bytes")));
    }
    address.sun_family = libc::AF_UNIX as _;
    for (target, &byte) in address.sun_path.iter_mut().zip(name) {
        *target = byte as _;
    }
    // SAFETY: bind and connect only read the address, which is as long as they are told.
    check(unsafe { call(socket.as_raw_fd(), (&raw const address).cast(), size_of_val(&address) as _) }).map(drop)
}
