//! Mends what editors and habit do to a TOML file: `TRUE`, curly quotes and no-break spaces.

/// Strings of several lines are left as they are, since they may be shell commands.
pub fn tidy(text: &str) -> String {
    let mut tidied = String::new();
    let mut open_quotes = None;
    for line in text.lines() {
        match open_quotes {
            Some(_) => tidied.push_str(line),
            None => tidied.push_str(&tidy_line(line)),
        }
        tidied.push('\n');
        let is_comment = line.trim_start().starts_with('#');
        for quotes in ["\"\"\"", "'''"] {
            if line.matches(quotes).count().is_multiple_of(2) {
                continue;
            }
            if open_quotes == Some(quotes) {
                open_quotes = None;
            } else if open_quotes.is_none() && !is_comment {
                open_quotes = Some(quotes);
            }
        }
    }
    tidied
}

fn tidy_line(line: &str) -> String {
    let has_straight_quotes = line.contains(['"', '\'']);
    let line = if has_straight_quotes { line.to_owned() } else { line.replace(['\u{201c}', '\u{201d}'], "\"") };
    // Whatever follows the start of a string or a comment is the user's own text.
    let (code, rest) = line.split_at(line.find(['"', '\'', '#']).unwrap_or(line.len()));
    let code = code.replace('\u{a0}', " ");
    let rest = rest.trim_end_matches('\u{a0}');
    match code.split_once('=') {
        Some((key, value)) => format!("{key}={}{rest}", value.to_lowercase()),
        None => format!("{code}{rest}"),
    }
}
