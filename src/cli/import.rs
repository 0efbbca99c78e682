//! `import`: the fast way in for files that exist already.

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};

use super::Exit;
use super::client::Client;
use super::output::{note, say};
use super::paths::{in_volume, tidy};
use crate::backup::import::{self, Imported};
use crate::backup::tree::VolumePath;
use crate::daemon::protocol::Request;
use crate::disk::files::shown;
use crate::disk::home::Home;
use crate::format::text::{count, size};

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
    ignore::gitignore::GitignoreBuilder::new("").add_line(None, text).map(|_| text.to_owned())
}

impl Import {
    pub fn run(self, home: &Home) -> Result<Exit> {
        let (given, client) = (tidy(&std::path::absolute(&self.source)?), Client::connect(home)?);
        let source =
            self.source.canonicalize().or_else(|error| if self.forget { Ok(given.clone()) } else { Err(error) });
        let source = source
            .with_context(|| format!("{} cannot be read", shown(&self.source)))?
            .as_os_str()
            .as_bytes()
            .to_vec()
            .into();
        if self.forget {
            ensure!(
                client.ask::<usize>(&Request::ForgetImport(source))? > 0,
                "no import of {} is remembered",
                shown(&given)
            );
            say(format_args!("{} is no longer imported. Its copy stays in the volume.", shown(&given)))?;
            return Ok(Exit::Done);
        }
        let destination = match &self.destination {
            Some(path) => in_volume(home, path)?,
            None => VolumePath::default()
                .join(given.file_name().context("give DEST: the source has no name of its own")?.as_bytes()),
        };
        let import =
            import::Import { source, destination: destination.clone(), deletes: self.delete, excludes: self.exclude };
        let done: Imported = client.ask(&Request::Import { import, keeps: self.keep })?;
        done.problems.iter().for_each(note);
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
