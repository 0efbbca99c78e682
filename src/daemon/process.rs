//! The daemon as a process: its signals, its lock, its socket and its mount, around one device.

use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Result, bail};
use tokio::signal::unix::{SignalKind, signal};

use super::device::{Device, Frontends};
use super::memory::MemoryTrimmer;
use super::settings_worker::SettingsFollower;
use super::systemd;
use crate::control::{OpenPage, PageSlot, server, socket};
use crate::disk::files::{shown, sweep};
use crate::disk::home::{Home, HomeLock};
use crate::mount::{Mount, point};
use crate::net::p2p;
use crate::runtime::Runtime;
use crate::settings::file::ConfigFile;

/// A daemon that was killed a moment ago may still hold the lock.
const LOCK_ATTEMPTS: usize = 20;
const LOCK_PAUSE: Duration = Duration::from_millis(250);

/// Runs until SIGTERM or SIGINT.
pub async fn run(home: Home, runtime: &Runtime, open_page: OpenPage) -> Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let keys = home.read_keys()?;
    let settings = ConfigFile::read(&home.config)?.settings()?;
    let name = keys.name.clone();
    let _lock = lock(&home).await?;
    sweep(&home.state)?;
    if let Some(path) = &settings.mount_path {
        point::check(path)?;
    }
    let device = Device::open(&home, keys, settings.clone(), runtime, p2p::start).await?;
    let listener = socket::listen(&home)?;

    let mount = Arc::new(OnceLock::new());
    let start_mount = |path: &Path| -> Result<()> {
        let started = Mount::new(&device.folder, runtime, path, settings.allow_other)?;
        mount.get_or_init(|| started);
        Ok(())
    };
    // Friends may depend on this machine's store, so it runs even while its own folder cannot be shown.
    if let Some(path) = &settings.mount_path
        && !device.folder.checkout.would_look_empty()?
    {
        start_mount(path)?;
    }
    let parts = device.start(Frontends {
        mount_path: settings.mount_path.clone(),
        mount: mount.clone(),
        page: Some(PageSlot::new(open_page)),
        on_summary: Some(systemd::report_status),
    })?;
    device.workers.start(SettingsFollower::new(device.node.clone(), home.config.clone(), runtime.clock));
    device.workers.start(MemoryTrimmer::new(runtime));
    runtime.tasks.spawn(server::accept(parts, listener));
    let place = match mount.get() {
        Some(mount) => format!("with its folder at {}", shown(&mount.path)),
        None => "without a mount".into(),
    };
    tracing::info!("{name} is running, {place}");
    systemd::report_ready(&format!("Running, {place}."));
    runtime.tasks.spawn(systemd::feed_watchdog(device.workers.clone()));

    let mount_later = async {
        if let Some(path) = &settings.mount_path
            && mount.get().is_none()
        {
            runtime.events.until(|| matches!(device.folder.checkout.would_look_empty(), Ok(false))).await;
            start_mount(path)?;
        }
        std::future::pending::<Result<()>>().await
    };
    let outcome = tokio::select! {
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
        failed = mount_later => failed,
    };
    systemd::report_stopping();
    if let Err(error) = std::fs::remove_file(&home.socket) {
        tracing::debug!("the control socket was not removed: {error}");
    }
    if let Some(mount) = mount.get() {
        mount.stop().await;
    }
    device.stop().await?;
    tracing::info!("stopped");
    outcome
}

async fn lock(home: &Home) -> Result<HomeLock> {
    for _ in 0..LOCK_ATTEMPTS {
        if let Some(lock) = home.try_lock()? {
            return Ok(lock);
        }
        if socket::connect(home).is_ok() {
            bail!("a daemon is already running on {}; see {}", shown(&home.state), home.command("status"));
        }
        tokio::time::sleep(LOCK_PAUSE).await;
    }
    bail!("another kithfs command is using {}; wait for it to end", shown(&home.state))
}
