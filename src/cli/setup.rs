//! What `init` and `recover` share: their options, and the checks that come before anything is written.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use super::output::{ask, is_attended, note};
use super::paths::tidy;
use crate::disk::files::{shown, space_at};
use crate::disk::home::{Home, HomeLock};
use crate::format::text::size;
use crate::mount::point;
use crate::net::address::{lacks_ipv6, probe};
use crate::settings::file::ConfigFile;
use crate::settings::{Key, Settings, value};

const LARGEST_DEFAULT_OFFER: u64 = 50_000_000_000;

#[derive(clap::Args)]
pub struct Setup {
    /// What the circle calls this machine
    #[arg(long, value_parser = |text: &str| expect(value::label(text.trim())))]
    pub name: String,
    /// The folder to mount [default: ~/Kith]
    #[arg(long, value_name = "DIR")]
    mount: Option<PathBuf>,
    /// Mount no folder, as on a machine that only holds for others
    #[arg(long, conflicts_with = "mount")]
    no_mount: bool,
    /// Where to listen for the other machines [default: TCP and UDP port 7465, on every address]
    #[arg(long, value_name = "MULTIADDR", value_parser = |text: &str| expect(value::addresses(text.trim()).map(|all| all.join(","))))]
    listen: Vec<String>,
    /// How much to hold for others [default: a quarter of the free space, at most 50GB]
    #[arg(long, value_name = "SIZE", value_parser = |text: &str| expect(value::size(text).map(|_| text.to_owned())))]
    offer: Option<String>,
}

/// Words a refusal the way that clap continues it.
pub fn expect<T>(parsed: Result<T, impl std::fmt::Display>) -> Result<T, String> {
    parsed.map_err(|expected| format!("it must be {expected}"))
}

pub fn set(config: &mut ConfigFile, name: &str, text: &str) -> Result<()> {
    Ok(config.set(Key::named(name).map_err(anyhow::Error::msg)?, text)?)
}

fn set_path(config: &mut ConfigFile, name: &str, path: &Path) -> Result<()> {
    let path = tidy(&std::path::absolute(path)?);
    set(
        config,
        name,
        path.to_str().with_context(|| format!("{} cannot go in the settings: it is not UTF-8", shown(&path)))?,
    )
}

impl Setup {
    /// Returns the settings that the options come to, checked and not yet saved.
    pub fn configure(&self, home: &Home, store: Option<&Path>) -> Result<(ConfigFile, Settings)> {
        let taken = [home.identity(), home.state.join(crate::volume::DATABASE)].into_iter().find(|path| path.exists());
        if let Some(taken) = taken {
            bail!(
                "this machine is already set up ({} exists), and was left as it is. For a second device here, pass --home DIR",
                shown(&taken)
            );
        }
        let mut config = ConfigFile::read(&home.config)?;
        config.settings()?;
        if let Some(store) = store {
            set_path(&mut config, "store.path", store)?;
        }
        if let Some(mount) = &self.mount {
            set_path(&mut config, "mount.path", mount)?;
        }
        if self.no_mount {
            set(&mut config, "mount.path", "none")?;
        }
        if let Some(usual) = config.settings()?.mount_path.filter(|_| self.mount.is_none() && is_attended()) {
            set_path(&mut config, "mount.path", &ask_folder(&usual)?)?;
        }
        let settings = config.settings()?;
        let store = settings.store_path.as_ref().unwrap_or(&home.default_store);
        if let Some(mount) = &settings.mount_path {
            point::check(mount)?;
            ensure!(
                ![&home.state, store].iter().any(|own| own.starts_with(mount)),
                "kithfs's own files cannot be inside the folder {}",
                shown(mount)
            );
        }
        set(&mut config, "network.listen", &self.listen(&settings)?.join(", "))?;
        let free = space_at(store)?.free_bytes;
        match &self.offer {
            Some(offer) => set(&mut config, "store.offer", offer)?,
            None if settings.offer_bytes > 0 => {}
            None => set(&mut config, "store.offer", &ask_offer(free)?)?,
        }
        let settings = config.settings()?;
        if settings.offer_bytes > free {
            note(format_args!(
                "warning: the offer of {} is more than the {} that are free; the disk will not be filled",
                size(settings.offer_bytes),
                size(free)
            ));
        }
        Ok((config, settings))
    }

    /// Port 0 is settled now, because the others must find this machine again after a restart.
    fn listen(&self, settings: &Settings) -> Result<Vec<String>> {
        let given = value::addresses(&self.listen.join(",")).map_err(anyhow::Error::msg)?;
        let is_default = given.is_empty() && settings.listen == Settings::defaults().listen;
        let settle = |address: &String| match probe(address) {
            Err(error) if lacks_ipv6(address, &error) => Ok(address.clone()),
            Err(_) if is_default => Ok(probe(&address.replace("/7465", "/0"))?.to_string()),
            // Whatever has the port now may be gone when the daemon starts.
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => {
                note(format_args!("warning: {address} is in use at the moment"));
                Ok(address.clone())
            }
            probed => {
                probed.map(|free| free.to_string()).with_context(|| format!("this machine cannot listen on {address}"))
            }
        };
        let addresses = if given.is_empty() { &settings.listen } else { &given };
        addresses.iter().map(settle).collect()
    }
}

fn ask_folder(usual: &Path) -> Result<PathBuf> {
    loop {
        let answer =
            ask(format_args!("Which folder shall back itself up? It must be new or empty. [{}]", shown(usual)))?;
        let folder =
            if answer.is_empty() { usual.into() } else { value::path(&answer).unwrap_or_else(|_| answer.into()) };
        match point::check(&folder) {
            Ok(()) => return Ok(folder),
            Err(error) => note(format_args!("{error:#}. Later, `kithfs import` brings in the files that you have.")),
        }
    }
}

fn ask_offer(free_bytes: u64) -> Result<String> {
    let default = match (free_bytes / 4).min(LARGEST_DEFAULT_OFFER) / 1_000_000 {
        megabytes @ ..1000 => format!("{megabytes}MB"),
        megabytes => format!("{}GB", megabytes / 1000),
    };
    while is_attended() {
        let answer =
            ask(format_args!("How much of the {} that are free may friends use? [{default}]", size(free_bytes)))?;
        match value::size(&answer) {
            _ if answer.is_empty() => break,
            Ok(_) => return Ok(answer),
            Err(expected) => note(format_args!("That must be {expected}.")),
        }
    }
    Ok(default)
}

/// The home's lock. If the set-up fails, the empty directories that were made for it go again.
pub struct SetupLock {
    _lock: HomeLock,
    made: Vec<PathBuf>,
}

impl SetupLock {
    pub fn new(home: &Home) -> Result<Self> {
        let made = home.state.ancestors().take_while(|path| !path.exists()).map(Path::to_owned).collect();
        let lock = home.try_lock()?.context("another kithfs command is setting up this machine")?;
        ensure!(!home.has_identity(), "this machine is already set up");
        Ok(Self { _lock: lock, made })
    }
}

impl Drop for SetupLock {
    fn drop(&mut self) {
        for directory in &self.made {
            // This fails for a directory that has something in it, which is just the one that should stay.
            _ = fs::remove_dir(directory);
        }
    }
}
