//! Tells a name that another device's snapshot ignores from one that was deleted there.

use derive_new::new;

use crate::folder::snapshot::ignore_rules::{FILE_NAME, MAX_BYTES, Rules};
use crate::format::index::Snapshot;
use crate::format::tree::{Content, Node};
use crate::repository::ReadError;
use crate::repository::tree::{ChunkSource, Kind, Slices, find, resolve};

/// What holds for the names in one directory.
enum InForce {
    Rules(Rules),
    AllIgnored,
}

#[derive(new)]
pub struct TheirRules<'a> {
    source: &'a dyn ChunkSource,
    snapshot: &'a Snapshot,
    /// The directory that was last asked about, since its names come one after the other.
    #[new(default)]
    last: Option<(Vec<u8>, InForce)>,
}

impl TheirRules<'_> {
    /// `directory` is a path from the root. Rules that cannot be read ignore nothing, so that they hold up no merge.
    pub async fn ignore_file(&mut self, directory: Vec<u8>, name: &[u8]) -> bool {
        let in_force = match self.last.take() {
            Some((last, in_force)) if last == directory => in_force,
            _ => self.in_force(&directory).await.unwrap_or(InForce::Rules(Rules::default())),
        };
        let is_ignored = match &in_force {
            InForce::Rules(rules) => rules.ignores(name, false),
            InForce::AllIgnored => true,
        };
        self.last = Some((directory, in_force));
        is_ignored
    }

    async fn in_force(&self, path: &[u8]) -> Result<InForce, ReadError> {
        let mut names = path.split(|&byte| byte == b'/').filter(|name| !name.is_empty());
        let mut directory = Some(self.snapshot.root.clone());
        let mut rules = Rules::default();
        loop {
            if let Some(file) = self.entry(directory.as_ref(), FILE_NAME).await? {
                rules.add_file(&self.text_of(&file).await?);
            }
            let Some(name) = names.next() else { return Ok(InForce::Rules(rules)) };
            if rules.ignores(name, true) {
                return Ok(InForce::AllIgnored);
            }
            rules = rules.below(name);
            directory = self.entry(directory.as_ref(), name).await?;
        }
    }

    async fn entry(&self, directory: Option<&Node>, name: &[u8]) -> Result<Option<Node>, ReadError> {
        let Some(directory) = directory.and_then(Node::directory) else { return Ok(None) };
        let Some(target) = find(self.source, directory, name).await? else { return Ok(None) };
        resolve(self.source, &self.snapshot.links, target).await.map(Some)
    }

    /// It is empty for anything that a snapshot does not take for rules either.
    async fn text_of(&self, file: &Node) -> Result<Vec<u8>, ReadError> {
        let mut text = Vec::new();
        if let Content::File { spans, .. } = &file.content
            && file.size() <= MAX_BYTES
        {
            let mut slices = Slices::new(self.source, spans);
            while let Some(next) = slices.next().await {
                let (_, slice) = next?;
                let chunk = self.source.chunk(slice.chunk, Kind::Data).await?;
                text.extend(slice.of(&chunk).unwrap_or_default());
            }
        }
        Ok(text)
    }
}
