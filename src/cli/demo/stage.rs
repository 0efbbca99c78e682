//! The demo's throwaway machines: a home and a daemon each, under one temporary directory.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use tempfile::TempDir;
use tokio::process::{Child, Command};

use crate::control::socket;
use crate::disk::files::shown;
use crate::disk::home::Home;
use crate::mount::point;

const START_ATTEMPTS: usize = 3000;

type Words<'a> = [&'a dyn AsRef<OsStr>];

pub struct Stage {
    root: TempDir,
    daemons: HashMap<&'static str, Child>,
}

/// The command gets a process group of its own, so that Ctrl-C reaches only the demo, which then ends things in order.
pub async fn output(command: &mut Command) -> Result<String> {
    let output = command.stdin(Stdio::null()).process_group(0).kill_on_drop(true).output().await?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).trim());
    Ok(String::from_utf8_lossy(&output.stdout).trim().to_owned())
}

impl Stage {
    pub fn new() -> Result<Self> {
        Ok(Self { root: tempfile::Builder::new().prefix("kithfs-demo-").tempdir()?, daemons: HashMap::new() })
    }

    pub fn root(&self) -> &Path {
        self.root.path()
    }

    fn command(&self, machine: &str, words: &Words<'_>) -> Result<Command> {
        let mut command = Command::new(std::env::current_exe()?);
        command.arg("--home").arg(self.root().join(machine)).args(words);
        Ok(command)
    }

    pub async fn run(&self, machine: &str, words: &Words<'_>) -> Result<String> {
        output(&mut self.command(machine, words)?).await.with_context(|| format!("on {machine}"))
    }

    /// Runs `init` or `recover`.
    pub async fn set_up(&self, machine: &str, words: &Words<'_>) -> Result<String> {
        self.run(
            machine,
            &[words, &[&"--name", &machine, &"--listen", &"/ip4/127.0.0.1/tcp/0", &"--offer", &"1TB"]].concat(),
        )
        .await
    }

    pub async fn start(&mut self, machine: &'static str) -> Result<()> {
        let log = self.root().join(format!("{machine}.log"));
        let mut command = self.command(machine, &[&"daemon"])?;
        command
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(File::create(&log)?)
            .process_group(0)
            .kill_on_drop(true);
        // SAFETY: one system call, which allocates nothing. It stops the daemon even if the demo is killed outright.
        unsafe {
            command
                .pre_exec(|| Ok(rustix::process::set_parent_process_death_signal(Some(rustix::process::Signal::TERM))?))
        };
        let home = Home::new(Some(&self.root().join(machine)))?;
        self.daemons.insert(machine, command.spawn()?);
        for _ in 0..START_ATTEMPTS {
            if self.daemons.get_mut(machine).map(Child::try_wait).transpose()?.flatten().is_some() {
                bail!("{}", fs::read_to_string(&log)?.trim());
            } else if socket::connect(&home).is_ok() && self.run(machine, &[&"status"]).await.is_ok() {
                return Ok(());
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        bail!("the daemon of {machine} did not start")
    }

    async fn kill(&mut self, machine: &str) -> Result<()> {
        if let Some(mut daemon) = self.daemons.remove(machine) {
            // This fails only for a daemon that has ended already.
            _ = daemon.kill().await;
        }
        point::clear_stale(&self.root().join("Kith"))
    }

    pub async fn destroy(&mut self, machine: &str) -> Result<()> {
        self.kill(machine).await?;
        Ok(fs::remove_dir_all(self.root().join(machine))?)
    }

    pub async fn clear(mut self) -> Result<()> {
        for machine in self.daemons.keys().copied().collect::<Vec<_>>() {
            self.kill(machine).await?;
        }
        // A command that was killed a moment ago may still add a last file.
        let mut removed = Ok(());
        for _ in 0..50 {
            make_writable(self.root());
            removed = fs::remove_dir_all(self.root());
            if removed.is_ok() {
                break;
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        removed.with_context(|| format!("{} cannot be removed", shown(self.root())))
    }
}

/// Restored directories may be read-only.
fn make_writable(directory: &Path) {
    // If this fails, so does the removal, which reports it.
    _ = fs::set_permissions(directory, fs::Permissions::from_mode(0o700));
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    for entry in entries {
        if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
            make_writable(&entry.path());
        }
    }
}
