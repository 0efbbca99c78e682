//! `ui` and `metrics`.

use std::io::IsTerminal;

use anyhow::Result;

use super::exit::Exit;
use super::output::{note, say};
use crate::control::{Client, requests};
use crate::disk::home::Home;

#[derive(clap::Args)]
pub struct Ui {
    /// The port on 127.0.0.1 [default: a free one]
    #[arg(long)]
    port: Option<u16>,
    /// Stop serving the page. Its address stops working for good
    #[arg(long, conflicts_with = "port")]
    off: bool,
}

impl Ui {
    pub fn run(self, home: &Home) -> Result<Exit> {
        let client = Client::connect(home)?;
        if self.off {
            client.ask(requests::ClosePage {})?;
            return Ok(Exit::Done);
        }
        let address = client.ask(requests::OpenPage { port: self.port })?;
        say(address)?;
        if std::io::stderr().is_terminal() {
            note("Open that in a browser. Keep it to yourself: until the daemon stops, it opens every backed-up file.");
        }
        Ok(Exit::Done)
    }
}

pub fn metrics(home: &Home) -> Result<Exit> {
    let text = crate::control::metrics::render(&Client::connect(home)?)?;
    say(text.trim_end())?;
    Ok(Exit::Done)
}
