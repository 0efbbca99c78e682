//! The daemons' logs, with the virtual time and the machine's name in each line.

use std::{env, fmt};

use anyhow::{Result, anyhow};
use tokio::time::Instant;
use tracing::Dispatch;
use tracing_subscriber::EnvFilter;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::time::FormatTime;

use crate::simulation::story::{LOG_FILTER, moment};

struct Prefix {
    machine: String,
    started: Instant,
}

impl FormatTime for Prefix {
    fn format_time(&self, writer: &mut Writer<'_>) -> fmt::Result {
        write!(writer, "{}  {}", moment(self.started.elapsed()), self.machine)
    }
}

pub fn wanted_logs() -> Result<Option<EnvFilter>> {
    let Ok(wanted) = env::var(LOG_FILTER) else { return Ok(None) };
    EnvFilter::try_new(wanted).map(Some).map_err(|error| anyhow!("{LOG_FILTER}: {error}"))
}

pub fn log_of(machine: &str, started: Instant) -> Dispatch {
    // Each new hash map changes the order of all later ones on its thread, so a logged run would be another run.
    std::thread::scope(|scope| scope.spawn(|| build(machine, started)).join().unwrap())
}

fn build(machine: &str, started: Instant) -> Dispatch {
    let Ok(Some(filter)) = wanted_logs() else { return Dispatch::none() };
    let prefix = Prefix { machine: machine.into(), started };
    let builder = tracing_subscriber::fmt().with_env_filter(filter).with_ansi(false);
    builder.with_timer(prefix).with_writer(std::io::stderr).into()
}
