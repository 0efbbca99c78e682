//! `service`: the systemd user unit.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, ensure};

use super::exit::Exit;
use super::output::say;
use crate::control::Client;
use crate::disk::files::{Existing, if_found, shown, write_durably};
use crate::disk::home::Home;
use crate::format::text::printable;

const NAME: &str = "kithfs.service";
const TEMPLATE: &str = include_str!("../../systemd/kithfs.service");
const PACKAGED_START: &str = "ExecStart=/usr/bin/kithfs daemon\n";
const PLACES: [&str; 4] = ["XDG_CONFIG_HOME", "XDG_STATE_HOME", "XDG_CACHE_HOME", "XDG_DATA_HOME"];
pub const LINGERING: &str = "kithfs runs only while you are logged in. For a machine that should hold for others all the \
    time, run `loginctl enable-linger`";

#[derive(clap::Subcommand)]
pub enum Service {
    /// Start the daemon now, and at every login
    Install,
    /// Stop it, and no longer start it. Nothing is deleted
    Uninstall,
}

pub fn unit_path() -> Result<PathBuf> {
    let directories = directories::BaseDirs::new().context("this user has no home directory")?;
    Ok(directories.config_dir().join("systemd/user").join(NAME))
}

pub fn is_lingering() -> bool {
    let user = env::var_os("USER").or_else(|| env::var_os("LOGNAME")).filter(|name| !name.is_empty());
    user.is_some_and(|user| Path::new("/var/lib/systemd/linger").join(user).exists())
}

/// Makes one word of a unit file, in which no byte means anything else.
fn quoted(word: &OsStr) -> String {
    let escaped = word.as_encoded_bytes().iter().map(|&byte| match byte {
        b'%' => "%%".into(),
        b' '..=b'~' if !b"\"'\\".contains(&byte) => char::from(byte).to_string(),
        _ => format!("\\x{byte:02x}"),
    });
    format!("\"{}\"", escaped.collect::<String>())
}

/// Returns what follows the program's name in the unit: its arguments, and the variables that say where its files are.
fn invocation(home: &Home) -> String {
    let variable = |name: &str| {
        let mut assignment = std::ffi::OsString::from(format!("{name}="));
        assignment.push(env::var_os(name)?);
        Some(format!("Environment={}\n", quoted(&assignment)))
    };
    match &home.root {
        Some(root) => format!("\" --home {} daemon\n", quoted(root.as_os_str()).replace('$', "$$")),
        None => format!("\" daemon\n{}", PLACES.into_iter().filter_map(variable).collect::<String>()),
    }
}

fn systemctl(words: &[&str]) -> Result<()> {
    let output = Command::new("systemctl").arg("--user").args(words).output();
    let output = output.context("systemctl cannot be run; without systemd, start `kithfs daemon` yourself")?;
    let cause = printable(output.stderr.trim_ascii().split(|&byte| byte == b'\n').next().unwrap_or_default());
    ensure!(output.status.success(), "`systemctl --user {}` failed: {cause}", words.join(" "));
    Ok(())
}

impl Service {
    pub fn run(self, home: &Home) -> Result<Exit> {
        systemctl(&["show-environment"])
            .context("this user has no systemd running; log in directly, not through su")?;
        let path = unit_path()?;
        match self {
            Self::Install => install(home, &path)?,
            Self::Uninstall if systemctl(&["cat", NAME]).is_err() => say("The service is not installed.")?,
            Self::Uninstall => {
                systemctl(&["disable", "--now", NAME])?;
                if_found(fs::remove_file(&path))?;
                systemctl(&["daemon-reload"])?;
                say(
                    "The service is stopped, and will not start again. Your files and your friends' are as they were.",
                )?;
            }
        }
        Ok(Exit::Done)
    }
}

fn install(home: &Home, path: &Path) -> Result<()> {
    home.require_identity()?;
    let binary = env::current_exe()?;
    let invocation = invocation(home);
    let is_same = |unit: &str| {
        let rest = unit.split_once("ExecStart=\"").and_then(|(_, start)| start.find('"').map(|end| &start[end..]));
        rest.is_some_and(|rest| rest.starts_with(&format!("{invocation}Restart=")))
    };
    let is_plain = |text: &str| !text.contains(|letter: char| letter.is_control() || "\"'\\".contains(letter));
    ensure!(binary.to_str().is_some_and(is_plain), "systemd cannot run {}; move it to a plainer path", shown(&binary));
    ensure!(
        if_found(fs::read_to_string(path))?.is_none_or(|old| is_same(&old)),
        "{} is for another home, or was edited; run `kithfs service uninstall` first",
        shown(path)
    );
    ensure!(
        Client::try_connect(home)?.is_none() || systemctl(&["is-active", NAME]).is_ok(),
        "a daemon that was started by hand is running; stop it, and run this again"
    );
    let start = format!("ExecStart={}{invocation}", quoted(binary.as_os_str()).trim_end_matches('"'));
    fs::create_dir_all(path.parent().unwrap_or(path))?;
    write_durably(path, &[TEMPLATE.replace(PACKAGED_START, &start).as_bytes()], Existing::Replace)?;
    systemctl(&["daemon-reload"])?;
    systemctl(&["enable", NAME])?;
    systemctl(&["restart", NAME]).context("the daemon did not start; `journalctl --user -u kithfs` says why")?;
    say(format_args!(
        "kithfs is running, and starts by itself from now on. {} says how it is.",
        home.command("status")
    ))?;
    if !is_lingering() {
        say(format_args!("Lingering is off, so {LINGERING}."))?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_stays_one_word_of_the_unit() {
        let home = Home::new(Some(Path::new("/a b/100%/$HOME\"\nExecStartPre=é"))).unwrap();
        assert_eq!(invocation(&home), "\" --home \"/a b/100%%/$$HOME\\x22\\x0aExecStartPre=\\xc3\\xa9\" daemon\n");
        assert!(TEMPLATE.contains(PACKAGED_START));
    }
}
