//! The log. In the journal it has no times of its own, and each line carries its priority.

use std::io::{IsTerminal, stderr};

use tracing::{Event, Level, Subscriber};
use tracing_subscriber::EnvFilter;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::registry::LookupSpan;

struct Journal;

impl<S: Subscriber + for<'a> LookupSpan<'a>, N: for<'a> FormatFields<'a> + 'static> FormatEvent<S, N> for Journal {
    fn format_event(&self, context: &FmtContext<S, N>, mut writer: Writer, event: &Event) -> std::fmt::Result {
        let priority = match *event.metadata().level() {
            Level::ERROR => 3,
            Level::WARN => 4,
            Level::INFO => 6,
            _ => 7,
        };
        write!(writer, "<{priority}>")?;
        context.format_fields(writer.by_ref(), event)?;
        writeln!(writer)
    }
}

/// A terminal that a service started inherits the variable, so it must name this very stream.
fn is_journal() -> bool {
    let stream = rustix::fs::fstat(stderr()).ok().map(|stat| format!("{}:{}", stat.st_dev, stat.st_ino));
    stream.is_some() && std::env::var("JOURNAL_STREAM").ok() == stream
}

/// A bare `debug` leaves the libraries at their `usual` level, since their lines would bury those that explain anything.
fn directives(wanted: Option<&str>, usual: &str) -> String {
    match wanted {
        None => usual.to_owned(),
        Some(level) if level.trim().eq_ignore_ascii_case("debug") => format!("{usual},kithfs=debug"),
        Some(directives) => directives.to_owned(),
    }
}

pub fn start(usual: &str) {
    let wanted = std::env::var("KITHFS_LOG").ok();
    let filter = EnvFilter::try_new(directives(wanted.as_deref(), usual)).unwrap_or_else(|_| usual.into());
    let log = tracing_subscriber::fmt().with_env_filter(filter).with_target(false).log_internal_errors(false);
    let log = log.with_writer(stderr).with_ansi(stderr().is_terminal());
    if is_journal() { log.event_format(Journal).init() } else { log.init() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn debug_means_this_program_and_anything_else_is_taken_as_it_is() {
        let filter = |wanted| EnvFilter::new(directives(wanted, "warn,kithfs=info")).to_string();
        assert_eq!(filter(None), "kithfs=info,warn");
        assert_eq!(filter(Some(" Debug")), "kithfs=debug,warn");
        assert_eq!(filter(Some("libp2p=debug")), "libp2p=debug");
    }
}
