//! Where one device keeps its files.

use std::fs::{File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use directories::ProjectDirs;
use zeroize::Zeroizing;

use super::files::{Existing, create_private_directory, naming, read_at_most, shown, write_durably};
use crate::format::keys::{Identity, Keys};
use crate::format::record::Record;

#[derive(Clone, Debug)]
pub struct Home {
    /// The directory given with `--home`, if any.
    pub root: Option<PathBuf>,
    pub config: PathBuf,
    pub state: PathBuf,
    pub cache: PathBuf,
    pub default_store: PathBuf,
    pub socket: PathBuf,
}

/// The one process that may open the databases holds this.
pub struct HomeLock {
    _file: File,
}

impl Home {
    pub fn new(root: Option<&Path>) -> io::Result<Self> {
        if let Some(root) = root {
            let root = std::path::absolute(root)?;
            return Ok(Self {
                config: root.join("config.toml"),
                state: root.join("state"),
                cache: root.join("cache"),
                default_store: root.join("store"),
                socket: root.join("control.sock"),
                root: Some(root),
            });
        }
        let xdg = ProjectDirs::from("", "", "kithfs");
        let xdg = xdg.ok_or_else(|| io::Error::other("this user has no home directory; pass --home DIR"))?;
        // The socket is not in the runtime directory, because that differs between a login, cron and a service.
        let state = xdg.state_dir().unwrap_or(xdg.data_dir()).to_owned();
        Ok(Self {
            root: None,
            config: xdg.config_dir().join("config.toml"),
            socket: state.join("control.sock"),
            state,
            cache: xdg.cache_dir().to_owned(),
            default_store: xdg.data_dir().join("store"),
        })
    }

    /// How to run a command on this home, for messages.
    pub fn command(&self, words: &str) -> String {
        match &self.root {
            Some(root) => format!("`kithfs --home {} {words}`", shown(root)),
            None => format!("`kithfs {words}`"),
        }
    }

    pub fn identity(&self) -> PathBuf {
        self.state.join("identity")
    }

    pub fn has_identity(&self) -> bool {
        self.identity().exists()
    }

    pub fn require_identity(&self) -> io::Result<()> {
        if self.identity().try_exists().map_err(naming(&self.identity()))? {
            return Ok(());
        }
        let init = self.command("init --name NAME");
        let recover = self.command("recover --name NAME --peer ADDRESS");
        Err(io::Error::other(format!("this machine is not set up. Run {init}, or {recover} to get a backup back")))
    }

    pub fn read_keys(&self) -> io::Result<Arc<Keys>> {
        self.require_identity()?;
        let bytes = Zeroizing::new(read_at_most(&self.identity(), Identity::MAX_BYTES as u64)?);
        Identity::decode(&bytes).and_then(Keys::new).map_err(io::Error::other).map_err(naming(&self.identity()))
    }

    pub fn write_keys(&self, keys: &Keys) -> io::Result<()> {
        write_durably(&self.identity(), &[&Zeroizing::new(keys.identity().encode())], Existing::Refuse)
    }

    /// Returns the lock, unless another process holds it.
    pub fn try_lock(&self) -> io::Result<Option<HomeLock>> {
        create_private_directory(&self.state)?;
        let file = File::open(&self.state).map_err(naming(&self.state))?;
        match file.try_lock() {
            Ok(()) => Ok(Some(HomeLock { _file: file })),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(naming(&self.state)(error)),
        }
    }
}
