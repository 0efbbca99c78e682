//! The commands. Results go to stdout; progress and errors go to stderr.

mod asking;
mod cache;
mod config;
mod demo;
mod depart;
mod diff;
mod doctor;
mod drill;
mod exit;
mod import;
mod init;
mod invite;
mod log;
mod output;
mod paths;
mod pause;
mod peers;
mod phrase;
mod prune;
mod recover;
mod restore;
mod service;
mod setup;
mod sim;
mod snapshots;
mod status;
mod sync;
mod threads;
mod ui;
mod verify;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::builder::{OsStringValueParser, TypedValueParser};
use clap::{CommandFactory, Parser, Subcommand};
use rustix::fs::Mode;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit, umask};

use self::exit::{Exit, Misuse};
use self::output::{note, say};
use self::threads::{STACK_BYTES, run_async};
use crate::control::OpenPage;
use crate::daemon;
use crate::disk::home::Home;

/// A folder that backs itself up to the machines of people you know.
#[derive(Parser)]
#[command(
    name = "kithfs",
    version,
    after_help = "Exit status: 0 done, 1 failed, 2 wrong usage, 3 done but below the target or with damage found."
)]
struct Arguments {
    /// Keep all of this device's files under DIR
    #[arg(long, env = "KITHFS_HOME", value_name = "DIR", global = true, value_parser = OsStringValueParser::new().map(PathBuf::from))]
    home: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Show the whole story on throwaway daemons on this machine
    Demo(demo::Demo),
    /// Set up this machine for a new owner, and show the recovery phrase
    Init(init::Init),
    /// Run in the foreground, and mount the folder
    Daemon,
    /// Run the daemon as a systemd user service
    #[command(subcommand)]
    Service(service::Service),
    /// Print a token that lets one friend into the circle
    Invite(invite::Invite),
    /// Join the circle of the friend who sent the token
    Join(invite::Join),
    /// Make this machine a new device of an existing owner, from the recovery phrase
    Recover(recover::Recover),
    /// Say whether the folder is safe
    Status(output::Json),
    /// List the other machines of this cluster
    Peers(output::Json),
    /// Print the address of the status page
    Ui(ui::Ui),
    /// Print the status for Prometheus
    Metrics,
    /// Check the recovery phrase, and restore a sample from the holders without changing anything
    Drill(drill::Drill),
    /// Take a snapshot now, and wait until it is safe
    Sync(sync::Sync),
    /// Copy a directory or a file into the volume
    Import(import::Import),
    /// List the snapshots, oldest first
    Snapshots(snapshots::Snapshots),
    /// List what differs between two snapshots
    Diff(diff::Diff),
    /// Write the volume, or one path in it, into a directory
    Restore(restore::Restore),
    /// Make the holders prove that they have the backup
    Verify(verify::Verify),
    /// Always keep a path's content on this machine
    Pin(cache::Target),
    /// Stop keeping a path's content on this machine
    Unpin(cache::Target),
    /// Drop the local copy of what is safe on holders
    Evict(cache::Target),
    /// Stop backup and repair traffic
    Pause(pause::Pause),
    /// End a pause
    Resume,
    /// Say what is wrong, and what to do about it
    Doctor,
    /// Drop snapshots from the history
    Forget(prune::Forget),
    /// Bring forgotten snapshots back, while the holders still have them
    Unforget(prune::Forget),
    /// Apply the retention settings, and release the space that no snapshot needs
    Prune(prune::Prune),
    /// Hand over all fragments, and go out of the circle
    Leave(depart::Leave),
    /// Declare a machine gone for good, and shut it out
    Remove(depart::Remove),
    /// After a theft: shut a machine out, void its deletions and change the key
    Revoke(depart::Revoke),
    /// Shut an owner out, and free the space of their backup after the grace
    Expel(depart::Expel),
    /// Try the policies on simulated peers
    Sim(sim::Sim),
    /// Read or change a setting
    #[command(subcommand)]
    Config(config::Config),
    /// Print a script that lets a shell complete these commands
    Completions { shell: clap_complete::Shell },
    /// Write the man pages into a directory
    #[command(hide = true)]
    Manual { directory: PathBuf },
}

/// Runs the command that the process's arguments name.
pub fn main(open_page: OpenPage) -> ExitCode {
    let arguments = Arguments::parse();
    tune_process();
    let exit = match run_on_large_stack(arguments, open_page) {
        Ok(exit) => exit,
        Err(error) => {
            note(format_args!("kithfs: {error:#}"));
            if error.is::<Misuse>() { Exit::Misused } else { Exit::Failed }
        }
    };
    ExitCode::from(exit as u8)
}

#[expect(clippy::disallowed_methods, reason = "this is the command's main thread")]
fn run_on_large_stack(arguments: Arguments, open_page: OpenPage) -> Result<Exit> {
    let thread = std::thread::Builder::new().stack_size(STACK_BYTES).spawn(move || run(arguments, open_page))?;
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

fn run(Arguments { home, command }: Arguments, open_page: OpenPage) -> Result<Exit> {
    log::start(if matches!(command, Command::Daemon) { "kithfs=info" } else { "off" });
    let home = || Home::new(home.as_deref().filter(|path| !path.as_os_str().is_empty()));
    match command {
        Command::Demo(command) => command.run(),
        Command::Init(command) => command.run(&home()?),
        Command::Daemon => {
            run_async(async |runtime| daemon::run(home()?, runtime, open_page).await)?;
            Ok(Exit::Done)
        }
        Command::Invite(command) => command.run(&home()?),
        Command::Join(command) => command.run(&home()?),
        Command::Recover(command) => command.run(&home()?),
        Command::Status(format) => status::run(&home()?, format),
        Command::Peers(format) => peers::run(&home()?, format),
        Command::Sync(command) => command.run(&home()?),
        Command::Import(command) => command.run(&home()?),
        Command::Snapshots(command) => command.run(&home()?),
        Command::Diff(command) => command.run(&home()?),
        Command::Restore(command) => command.run(&home()?),
        Command::Verify(command) => command.run(&home()?),
        Command::Pin(target) => target.pin(&home()?),
        Command::Unpin(target) => target.unpin(&home()?),
        Command::Evict(target) => target.evict(&home()?),
        Command::Leave(command) => command.run(&home()?),
        Command::Remove(command) => command.run(&home()?),
        Command::Revoke(command) => command.run(&home()?),
        Command::Expel(command) => command.run(&home()?),
        Command::Forget(command) => command.forget(&home()?),
        Command::Unforget(command) => command.unforget(&home()?),
        Command::Prune(command) => command.run(&home()?),
        Command::Pause(command) => command.run(&home()?),
        Command::Resume => pause::resume(&home()?),
        Command::Doctor => doctor::run(&home()?),
        Command::Service(command) => command.run(&home()?),
        Command::Ui(command) => command.run(&home()?),
        Command::Metrics => ui::metrics(&home()?),
        Command::Drill(command) => command.run(&home()?),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "kithfs", &mut script);
            say(String::from_utf8_lossy(&script))?;
            Ok(Exit::Done)
        }
        Command::Manual { directory } => {
            clap_mangen::generate_to(Arguments::command(), directory)?;
            Ok(Exit::Done)
        }
        Command::Sim(command) => command.run(),
        Command::Config(command) => command.run(&home()?),
    }
}

fn tune_process() {
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    // A higher limit only makes bulk work faster, so a refusal does no harm.
    _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    // A umask may keep others out, but not this user out of the directories that it makes.
    let inherited = umask(Mode::RWXG | Mode::RWXO);
    umask(inherited - Mode::RWXU);
    daemon::memory::tune();
}
