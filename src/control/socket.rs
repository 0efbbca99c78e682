//! Opens either end of the control socket.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;

use tokio::net::UnixListener;

use crate::disk::files::{if_found, naming};
use crate::disk::home::Home;

/// A socket's path is limited to 107 bytes, so it is named through its open directory.
fn with_short_path<T>(home: &Home, open: impl FnOnce(PathBuf) -> io::Result<T>) -> io::Result<T> {
    let directory = File::open(home.socket.parent().unwrap_or(&home.state))?;
    let short_directory = PathBuf::from(format!("/proc/self/fd/{}", directory.as_raw_fd()));
    open(short_directory.join(home.socket.file_name().unwrap_or_default()))
}

pub fn connect(home: &Home) -> io::Result<UnixStream> {
    with_short_path(home, UnixStream::connect)
}

pub fn listen(home: &Home) -> io::Result<UnixListener> {
    if_found(fs::remove_file(&home.socket))?;
    let listener = with_short_path(home, UnixListener::bind).map_err(naming(&home.socket))?;
    fs::set_permissions(&home.socket, Permissions::from_mode(0o600))?;
    Ok(listener)
}
