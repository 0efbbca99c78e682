//! `init`: a new owner and device, in a circle of one.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};

use super::Exit;
use super::output::say;
use super::setup::{Claim, Setup};
use crate::daemon::node::STATE_FILE;
use crate::disk::files::{Existing, if_found, shown, write_durably};
use crate::disk::home::Home;
use crate::disk::salvage::ESSENTIALS_FILE;
use crate::format::keys::{Identity, Keys};
use crate::format::kit;
use crate::format::phrase::Phrase;
use crate::format::text::size;

#[derive(clap::Args)]
pub struct Init {
    #[command(flatten)]
    setup: Setup,
    /// Write the recovery kit, a page to print, to FILE
    #[arg(long, value_name = "FILE")]
    kit: Option<PathBuf>,
}

impl Init {
    pub fn run(self, home: &Home) -> Result<Exit> {
        let (config, settings) = self.setup.configure(home, None)?;
        let _claim = Claim::new(home)?;
        let (phrase, name) = (Phrase::generate(), &self.setup.name);
        if let Some(path) = &self.kit {
            ensure!(
                !path.exists(),
                "{} exists, and may be the only copy of another phrase; give --kit a new name",
                shown(path)
            );
            let is_in_folder =
                settings.mount_path.iter().any(|mount| std::path::absolute(path).is_ok_and(|it| it.starts_with(mount)));
            ensure!(!is_in_folder, "the kit cannot go in the folder that it is the key to");
            write_durably(path, &[kit::render(&phrase, name).as_bytes()], Existing::Refuse)
                .context("the recovery kit cannot be written")?;
        }
        // An interrupted `recover` can leave this behind.
        for name in [STATE_FILE, ESSENTIALS_FILE] {
            if_found(std::fs::remove_file(home.state.join(name)))?;
        }
        config.save()?;
        home.write_keys(&*Keys::new(Identity::new(&phrase, name))?)?;

        say(format_args!(
            "{name} is set up, and offers {} to its circle. This is your recovery phrase:\n",
            size(settings.offer_bytes)
        ))?;
        say(&*kit::word_table(&phrase))?;
        say(
            "Write it down and keep it away from this machine. It is the only way back to your files,\nand it cannot be shown again.",
        )?;
        self.kit
            .iter()
            .try_for_each(|path| say(format_args!("It is also in {}: print that, then delete it.", shown(path))))?;
        say(format_args!(
            "\nNext, start {}. Then `kithfs invite` a friend, or `kithfs join` one.",
            home.command("daemon")
        ))?;
        Ok(Exit::Done)
    }
}
