//! What an examination found out about each fragment.

use crate::format::wire::FragmentSource;
use crate::net::connection::CallError;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Finding {
    Good,
    /// The fragment is damaged, missing or wrong.
    Bad,
    /// Nothing was learned about it.
    Silent,
}

impl Finding {
    pub(super) fn of_failure(error: &CallError) -> Self {
        if error.is_damage() { Self::Bad } else { Self::Silent }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Findings(Vec<(FragmentSource, Finding)>);

impl Findings {
    pub fn push(&mut self, source: FragmentSource, finding: Finding) {
        self.0.push((source, finding));
    }

    pub fn iter(&self) -> impl Iterator<Item = &(FragmentSource, Finding)> {
        self.0.iter()
    }

    pub fn with(&self, wanted: Finding) -> impl Iterator<Item = FragmentSource> {
        self.0.iter().filter(move |(_, finding)| *finding == wanted).map(|(source, _)| *source)
    }
}

impl FromIterator<(FragmentSource, Finding)> for Findings {
    fn from_iter<T: IntoIterator<Item = (FragmentSource, Finding)>>(findings: T) -> Self {
        Self(findings.into_iter().collect())
    }
}
