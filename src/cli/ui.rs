//! `ui` and `metrics`.

use std::io::IsTerminal;

use anyhow::Result;

use super::Exit;
use super::client::Client;
use super::output::{note, say};
use crate::daemon::protocol::Request;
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
            client.ask::<()>(&Request::ClosePage)?;
            return Ok(Exit::Done);
        }
        say(client.ask::<String>(&Request::OpenPage(self.port))?)?;
        if std::io::stderr().is_terminal() {
            note("Open that in a browser. Keep it to yourself: until the daemon stops, it opens every backed-up file.");
        }
        Ok(Exit::Done)
    }
}

pub fn metrics(home: &Home) -> Result<Exit> {
    say(crate::web::metrics::render(&Client::connect(home)?)?.trim_end())?;
    Ok(Exit::Done)
}
