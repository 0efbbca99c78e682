//! `.kithignore`: the rules in force in a directory, in gitignore syntax.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use ignore::gitignore::{Gitignore, GitignoreBuilder};

use crate::format::ids::Digest;
use crate::format::text::decode_lossy;

pub const FILE_NAME: &[u8] = b".kithignore";
pub const MAX_BYTES: u64 = 256 << 10;
/// The fingerprint of a directory that is itself ignored.
pub const IGNORED: u64 = 1;

#[derive(Clone, Default)]
pub struct Rules {
    /// The outermost is first, and each comes with the way from its directory to this one.
    files: Vec<(Rc<Gitignore>, PathBuf)>,
    /// Equal fingerprints ignore the same things. It is zero without rules.
    pub fingerprint: u64,
}

/// A line that is not a valid pattern matches nothing, as in git.
pub fn matcher<'a>(lines: impl Iterator<Item = &'a str>) -> Gitignore {
    let mut builder = GitignoreBuilder::new("");
    for line in lines {
        if let Err(error) = builder.add_line(None, line) {
            tracing::debug!("an ignore rule is passed over: {error}");
        }
    }
    builder.build().unwrap_or_else(|_| Gitignore::empty())
}

fn fingerprint(before: u64, kind: u8, more: &[u8]) -> u64 {
    let hash = Digest::of(&[&before.to_le_bytes()[..], &[kind], more].concat());
    u64::from_le_bytes(hash.0.as_chunks().0[0])
}

impl Rules {
    pub fn add_file(&mut self, bytes: &[u8]) {
        let file = matcher(decode_lossy(bytes).lines().map(str::trim_start));
        self.files.push((Rc::new(file), PathBuf::new()));
        self.fingerprint = fingerprint(self.fingerprint, 0, bytes);
    }

    pub fn below(&self, name: &[u8]) -> Self {
        let files = self.files.iter().map(|(file, way)| (file.clone(), way.join(OsStr::from_bytes(name)))).collect();
        Self { files, fingerprint: if self.files.is_empty() { 0 } else { fingerprint(self.fingerprint, 1, name) } }
    }

    pub fn ignores(&self, name: &[u8], is_directory: bool) -> bool {
        // A change to an ignored file starts no snapshot, and a change to the rules must.
        if name == FILE_NAME && !is_directory {
            return false;
        }
        let name = Path::new(OsStr::from_bytes(name));
        let mut verdicts = self.files.iter().rev().map(|(file, way)| file.matched(way.join(name), is_directory));
        verdicts.find(|verdict| !verdict.is_none()).is_some_and(|verdict| verdict.is_ignore())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn inner_files_overrule_outer_ones_however_they_were_saved() {
        let wide: Vec<u8> = "\u{feff}*.o \r\n /build/\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
        for outer in [&b"*.o\n/build/\n"[..], &wide] {
            let mut root = Rules::default();
            root.add_file(outer);
            assert!(root.ignores(b"build", true) && !root.ignores(b"build", false) && root.ignores(b"\xe9.o", false));
            let mut inner = root.below(b"src");
            inner.add_file(b"!keep.o");
            assert!(inner.ignores(b"a.o", false) && !inner.ignores(b"keep.o", false) && !inner.ignores(b"build", true));
            assert_ne!(root.below(b"src").fingerprint, root.below(b"doc").fingerprint);
        }
    }
}
