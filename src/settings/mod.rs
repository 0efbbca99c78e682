//! The settings: their keys, defaults and meanings. `docs/settings.md` lists them for people.
//!
//! To add a setting, add one row to the `settings!` table in `table.rs`:
//!
//! ```text
//! audit_interval: Duration { "audit.interval" = "1h", AtOnce, positive_duration; }
//! ```
//!
//! The row gives the field of [`Settings`] and its type, the key in `config.toml`, the default as a user would write
//! it, the [`Effect`], and a parser from `value.rs`. The file and `kithfs config` then know the setting. `AtOnce` is a
//! promise that your code reads the field afresh whenever it needs it. A test fails until `docs/settings.md` names the
//! key.

pub mod file;
mod table;
mod tidy;
pub mod value;

pub use self::table::{Effect, KEYS, Key, Settings};
