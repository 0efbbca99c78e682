//! `import`: the fast way in for files that exist already.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde_bytes::ByteBuf;

use super::asking::ask_with_bar;
use super::exit::Exit;
use super::output::{note, say};
use super::paths::{in_volume, tidy};
use crate::control::Client;
use crate::control::requests;
use crate::disk::files::shown;
use crate::disk::home::Home;
use crate::folder::sources::Repeat;
use crate::folder::sources::import;
use crate::format::text::{count, size};
use crate::repository::tree::VolumePath;

#[derive(clap::Args)]
pub struct Import {
    /// The directory or file to copy
    #[arg(value_name = "SRC")]
    source: PathBuf,
    /// Its path in the volume [default: its own name]
    #[arg(value_name = "DEST")]
    destination: Option<PathBuf>,
    /// Have the daemon repeat this import
    #[arg(long)]
    keep: bool,
    /// Delete from DEST what is no longer in SRC
    #[arg(long)]
    delete: bool,
    /// Leave out what matches, in gitignore syntax
    #[arg(long, value_name = "GLOB", value_parser = glob)]
    exclude: Vec<String>,
    /// Stop repeating SRC, and forget where its disks were mounted; its copy stays
    #[arg(long, conflicts_with_all = ["destination", "keep", "delete", "exclude"])]
    forget: bool,
}

fn glob(text: &str) -> Result<String, ignore::Error> {
    ignore::gitignore::GitignoreBuilder::new("").add_line(None, text)?;
    Ok(text.to_owned())
}

fn bytes_of(path: &Path) -> ByteBuf {
    path.as_os_str().as_bytes().to_vec().into()
}

fn forget(client: &Client, given: &Path) -> Result<Exit> {
    let forget = |path: &Path| client.ask(requests::ForgetImport { source: bytes_of(path) });
    // The path is resolved only if it has to be: the source may be a share that hangs.
    let mut forgotten = forget(given)?;
    if forgotten == 0
        && let Ok(resolved) = given.canonicalize()
    {
        forgotten = forget(&resolved)?;
    }
    ensure!(forgotten > 0, "no import of {} is remembered", shown(given));
    say(format_args!("{} is no longer imported. Its copy stays in the volume.", shown(given)))?;
    Ok(Exit::Done)
}

impl Import {
    pub fn run(self, home: &Home) -> Result<Exit> {
        let given = tidy(&std::path::absolute(&self.source)?);
        let client = Client::connect(home)?;
        if self.forget {
            return forget(&client, &given);
        }
        let resolved = self.source.canonicalize().with_context(|| format!("{} cannot be read", shown(&self.source)))?;
        // A kept path is stored as it was given, so that a link in it can be changed. `..` after a link leads
        // elsewhere.
        let is_lasting =
            self.keep && !given.starts_with("/proc") && given.canonicalize().is_ok_and(|target| target == resolved);
        let source = bytes_of(if is_lasting { &given } else { &resolved });
        let destination = match &self.destination {
            Some(path) => in_volume(home, path)?,
            None => VolumePath::default()
                .join(given.file_name().context("give DEST: the source has no name of its own")?.as_bytes()),
        };
        let import =
            import::Import { source, destination: destination.clone(), deletes: self.delete, excludes: self.exclude };
        let repeat = if self.keep { Repeat::Kept } else { Repeat::Once };
        let done = ask_with_bar(&client, requests::Import { import, repeat })?;
        for problem in &done.problems {
            note(problem);
        }
        for path in &done.replaced {
            note(format_args!("replaced or deleted: {path}: it came from elsewhere"));
        }
        if done.replaced_count > 0 {
            note(format_args!(
                "warning: {} that this source had not put there gave way. Earlier snapshots have them until those are \
                 thinned out: `kithfs snapshots PATH` finds one",
                count(done.replaced_count, "file")
            ));
        }
        let deleted = if self.delete { format!(", {} deleted", done.deleted) } else { String::new() };
        say(format_args!(
            "Imported {}, {}, into {destination}; {} unchanged{deleted}. `kithfs sync` waits until it is safe.",
            count(done.copied_files, "file"),
            size(done.copied_bytes),
            done.unchanged_files
        ))?;
        ensure!(done.problem_count == 0, "{} could not be imported", count(done.problem_count, "path"));
        Ok(Exit::Done)
    }
}
