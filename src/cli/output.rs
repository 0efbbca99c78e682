//! Text, JSON, tables and progress bars.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};

use crate::runtime::Progress;

#[derive(Clone, Copy, clap::Args)]
pub struct Json {
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

/// Prints a result. A reader that has gone away, as `head` does, is no error.
pub fn say(line: impl Display) -> io::Result<()> {
    match writeln!(io::stdout(), "{line}") {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => written,
    }
}

/// Prints anything that is not a result.
pub fn note(line: impl Display) {
    // If stderr cannot be written, there is nowhere to say so.
    _ = writeln!(io::stderr(), "{line}");
}

/// Whether a person is there to answer.
pub fn is_attended() -> bool {
    io::stdin().is_terminal() && io::stderr().is_terminal()
}

/// The end of the input is an error, never an answer.
pub fn ask(question: impl Display) -> io::Result<String> {
    let mut answer = String::new();
    write!(io::stderr(), "{question} ")?;
    match io::stdin().read_line(&mut answer)? {
        0 => Err(io::Error::other("there was no answer, and nothing was set up")),
        _ => Ok(answer.trim().to_owned()),
    }
}

pub fn say_json(value: &impl serde::Serialize) -> io::Result<()> {
    say(serde_json::to_string_pretty(value)?)
}

pub fn say_table<const N: usize>(heading: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> io::Result<()> {
    let mut table = vec![heading.map(String::from).to_vec()];
    table.extend(rows.into_iter().map(Vec::from));
    say_rows(&table)
}

/// The rows must all have the same length.
pub fn say_rows(rows: &[Vec<String>]) -> io::Result<()> {
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: Vec<_> = (0..rows.first().map_or(0, Vec::len)).map(width).collect();
    for row in rows {
        let cells: Vec<_> = row.iter().zip(&widths).map(|(cell, &width)| format!("{cell:width$}")).collect();
        say(cells.join("  ").trim_end())?;
    }
    Ok(())
}

/// A bar is drawn only on a terminal. Elsewhere it prints what it is waiting for, once.
pub struct Bar {
    bar: ProgressBar,
    shown: Progress,
}

impl Bar {
    pub fn new() -> Self {
        Self { bar: ProgressBar::hidden(), shown: Progress::default() }
    }

    pub fn show(&mut self, progress: Progress) {
        if !io::stderr().is_terminal() {
            if progress.doing.starts_with("waiting") && progress.doing != self.shown.doing {
                note(&progress.doing);
            }
        } else if progress.doing != self.shown.doing || progress.total_bytes != self.shown.total_bytes {
            let template = match (progress.done_bytes, progress.total_bytes) {
                _ if progress.doing.starts_with("waiting") => "{spinner} {wide_msg}",
                (0, 0) => "{spinner} {wide_msg}",
                (_, 0) => "{spinner} {msg} {decimal_bytes}, {decimal_bytes_per_sec}",
                _ => "{msg} {wide_bar} {decimal_bytes}/{decimal_total_bytes}, {eta} left",
            };
            self.bar.finish_and_clear();
            let style = ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
            self.bar = ProgressBar::new(progress.total_bytes).with_style(style).with_message(progress.doing.clone());
            self.bar.enable_steady_tick(Duration::from_millis(100));
        }
        self.bar.set_position(progress.done_bytes);
        self.shown = progress;
    }

    pub fn advance(&self, bytes: u64) {
        self.bar.inc(bytes);
    }

    pub fn note(&self, line: impl Display) {
        self.bar.suspend(|| note(line));
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
