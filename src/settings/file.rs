//! `config.toml`: reading it as people save it, and changing it without losing their comments.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::{fs, io};

use toml_edit::{Document, DocumentMut, Item, TableLike, Value};

use super::table::{Key, Settings};
use super::tidy::tidy;
use crate::disk::files::{Existing, create_private_directory, if_found, read_at_most, shown, write_durably};
use crate::format::text::{decode, printable};

const MAX_BYTES: u64 = 256 << 10;

#[derive(Debug, thiserror::Error)]
pub enum ConfigError {
    #[error(transparent)]
    Disk(#[from] io::Error),
    #[error("{}, line {line}: {problem}", shown(.path))]
    Line { path: PathBuf, line: usize, problem: String },
    #[error("{}: {problem}", shown(.path))]
    File { path: PathBuf, problem: String },
    #[error("{0}")]
    Argument(String),
}

pub struct ConfigFile {
    path: PathBuf,
    text: String,
}

/// One `key = value` of the file.
struct Line {
    number: usize,
    name: String,
    value: String,
}

impl ConfigFile {
    /// A missing file is read as an empty one.
    pub fn read(path: &Path) -> Result<Self, ConfigError> {
        let bytes = if_found(read_at_most(path, MAX_BYTES))?.unwrap_or_default();
        Self::parse_bytes(path, &bytes)
    }

    pub fn parse_bytes(path: &Path, bytes: &[u8]) -> Result<Self, ConfigError> {
        let text =
            decode(bytes).map_err(|error| ConfigError::File { path: path.into(), problem: error.to_string() })?;
        Ok(Self { path: path.into(), text: tidy(&text) })
    }

    pub fn settings(&self) -> Result<Settings, ConfigError> {
        let mut settings = Settings::defaults();
        let mut seen = Vec::new();
        for line in self.lines()? {
            let key = Key::named(&line.name).map_err(|problem| self.error_at(line.number, problem))?;
            if seen.contains(&key.name) {
                return Err(self.error_at(line.number, format!("{} is set twice", key.name)));
            }
            seen.push(key.name);
            key.apply(&mut settings, &line.value).map_err(|problem| self.error_at(line.number, problem))?;
        }
        if let Some(needed) = settings.needed
            && let Some(total) = settings.total
            && needed > total
        {
            let problem = format!("redundancy.needed ({needed}) cannot be more than redundancy.total ({total})");
            return Err(ConfigError::File { path: self.path.clone(), problem });
        }
        Ok(settings)
    }

    /// Returns the value as it was written, or the default.
    pub fn get(&self, key: &Key) -> Result<String, ConfigError> {
        self.settings()?;
        let line = self.lines()?.into_iter().find(|line| line.name.eq_ignore_ascii_case(key.name));
        Ok(line.map_or_else(|| key.default.to_owned(), |line| line.value))
    }

    pub fn set(&mut self, key: &Key, text: &str) -> Result<(), ConfigError> {
        key.apply(&mut Settings::defaults(), text).map_err(ConfigError::Argument)?;
        let mut document: DocumentMut = self.parse()?.into_mut();
        let (section, name) = key.name.split_once('.').unwrap_or_default();
        let not_a_section =
            || ConfigError::File { path: self.path.clone(), problem: format!("{section} is not a section") };
        let section_item = entry_in_any_case(document.as_table_mut(), section, toml_edit::table());
        let table = section_item.as_table_like_mut().ok_or_else(not_a_section)?;
        let item = entry_in_any_case(table, name, Item::None);
        let mut value = value_of(text.trim());
        if let Some(old) = item.as_value() {
            *value.decor_mut() = old.decor().clone();
        }
        *item = Item::Value(value);
        // The comments of a file without a setting would otherwise end up below the first one.
        let is_all_comments = self.parse()?.is_empty();
        if is_all_comments {
            document.set_trailing("");
            self.text += &document.to_string();
        } else {
            self.text = document.to_string();
        }
        Ok(())
    }

    /// Writes the file, unless something in it is wrong.
    pub fn save(&self) -> Result<(), ConfigError> {
        self.settings()?;
        // A link into someone's dotfiles stays a link.
        let path = fs::canonicalize(&self.path).unwrap_or_else(|_| self.path.clone());
        create_private_directory(path.parent().unwrap_or(&path))?;
        Ok(write_durably(&path, &[self.text.as_bytes()], Existing::Replace)?)
    }

    fn parse(&self) -> Result<Document<&str>, ConfigError> {
        Document::parse(self.text.as_str()).map_err(|error| {
            let line = self.line_of(error.span());
            let problem = printable(error.message().as_bytes());
            self.error_at(line, format!("{problem}. A line looks like: limit = \"50GB\""))
        })
    }

    fn lines(&self) -> Result<Vec<Line>, ConfigError> {
        let mut lines = Vec::new();
        self.collect(self.parse()?.as_table(), "", &mut lines);
        lines.sort_by_key(|line| line.number);
        Ok(lines)
    }

    fn collect(&self, table: &dyn TableLike, prefix: &str, lines: &mut Vec<Line>) {
        for (word, item) in table.iter() {
            let name = format!("{prefix}{word}");
            match item.as_table_like() {
                Some(inner) => self.collect(inner, &format!("{name}."), lines),
                None => {
                    let number = self.line_of(table.key(word).and_then(|key| key.span()));
                    let value = item.as_value().map(text_of).unwrap_or_default();
                    lines.push(Line { number, name, value });
                }
            }
        }
    }

    fn line_of(&self, span: Option<Range<usize>>) -> usize {
        let offset = span.map_or(0, |span| span.start);
        self.text.bytes().take(offset).filter(|&byte| byte == b'\n').count() + 1
    }

    fn error_at(&self, line: usize, problem: String) -> ConfigError {
        ConfigError::Line { path: self.path.clone(), line, problem }
    }
}

/// Finds an entry in whatever letter case the user wrote its name, or else adds `fresh`.
fn entry_in_any_case<'a>(table: &'a mut dyn TableLike, name: &str, fresh: Item) -> &'a mut Item {
    let written = table.iter().map(|(written, _)| written).find(|written| written.eq_ignore_ascii_case(name));
    let written = written.unwrap_or(name).to_owned();
    table.entry(&written).or_insert(fresh)
}

/// A number or a switch is written without quotes, if it reads back as the same text.
fn value_of(text: &str) -> Value {
    match text.parse::<Value>() {
        Ok(bare) if !bare.is_str() && text_of(&bare) == text => bare,
        _ => text.into(),
    }
}

fn text_of(value: &Value) -> String {
    match value {
        Value::String(text) => text.value().clone(),
        Value::Integer(number) => number.value().to_string(),
        Value::Float(number) => number.value().to_string(),
        Value::Boolean(switch) => switch.value().to_string(),
        Value::Array(list) => list.iter().map(text_of).collect::<Vec<_>>().join(", "),
        other => other.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn file(bytes: &[u8]) -> ConfigFile {
        let directory = tempfile::tempdir().unwrap();
        fs::write(directory.path().join("config.toml"), bytes).unwrap();
        ConfigFile::read(&directory.path().join("config.toml")).unwrap()
    }

    #[test]
    fn a_text_of_several_lines_is_left_as_it_is() {
        let text = "[notify]\ncommand = '''\nTOKEN=AbC send \u{201c}x\u{201d}\n'''\n[mount]\nallow_other = ";
        assert_eq!(file(format!("{text}TRUE").as_bytes()).text, format!("{text}true\n"));
    }

    #[test]
    fn a_file_as_people_save_it_reads_like_a_clean_one() {
        let clean = "[cache]\nlimit = \"5GB\"\n[mount]\nallow_other = true\n";
        let expected = file(clean.as_bytes()).settings().unwrap();
        assert_eq!(expected.cache_limit, Some(5_000_000_000));
        assert!(expected.allow_other);
        let wide: Vec<u8> = format!("\u{feff}{clean}").encode_utf16().flat_map(u16::to_le_bytes).collect();
        assert_eq!(file(&wide).settings().unwrap(), expected);
        for text in [
            format!("\u{feff}{}", clean.replace('\n', " \r\n")),
            clean.to_uppercase(),
            clean.replace(' ', "\u{a0}").replace("\"5GB\"", "\u{201c} 5 gb \u{201d}"),
            "cache.limit = 5_000_000_000\nmount = { allow_other = 'yes' }".into(),
        ] {
            assert_eq!(file(text.as_bytes()).settings().unwrap(), expected, "{text}");
        }
    }

    #[test]
    fn a_mistake_is_named_with_its_line() {
        for (text, expected) in [
            ("# mine\n[cache]\nlimt = 5", "line 3: \"cache.limt\" is not a setting; the nearest is \"cache.limit\""),
            ("offer = 5", "the nearest is \"store.offer\""),
            ("\n[snapshot]\n\nquiet = 'soon'", "line 4: snapshot.quiet cannot be \"soon\": it must be a duration"),
            ("[cache]\nlimit = 5 GB", "line 2: "),
            ("[cache]\nlimit = 1\nLimit = 2", "line 3: cache.limit is set twice"),
            ("[redundancy]\nneeded = 5\ntotal = 4", "cannot be more than redundancy.total"),
        ] {
            let error = file(text.as_bytes()).settings().unwrap_err().to_string();
            assert!(error.contains(expected), "{error}");
        }
    }

    #[test]
    fn setting_a_value_keeps_the_comments() {
        let mut config = file(b"# top\n[Cache]\n# why\nLimit = \"1GB\" # small disk\n");
        config.set(Key::named("cache.limit").unwrap(), "2 GB").unwrap();
        config.set(Key::named("node.site").unwrap(), "007 \"x\" # y").unwrap();
        assert!(config.text.starts_with("# top\n[Cache]\n# why\nLimit = \"2 GB\" # small disk\n"), "{}", config.text);
        assert_eq!(config.settings().unwrap().site.unwrap(), "007 \"x\" # y");
        let mut config = file(b"# only a note\n");
        config.set(Key::named("redundancy.total").unwrap(), "6").unwrap();
        assert_eq!(config.text, "# only a note\n[redundancy]\ntotal = 6\n");
    }
}
