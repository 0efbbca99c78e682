//! Which sound fragments each store has, and had. It reads the files themselves.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use tokio::time::Instant;

use super::catalog::Catalog;
use crate::format::ids::{DeviceId, Digest, PackId};
use crate::format::manifest::{FragmentLabel, Manifest};
use crate::format::record::Record;
use crate::simulation::story::Checked;
use crate::simulation::world::image::content_of;

#[derive(Clone, Copy)]
pub struct Fragment {
    pub holder: DeviceId,
    pub index: u8,
    pub since: Instant,
    /// A spare fragment has none.
    pub core_since: Option<Instant>,
    pub loss: Option<Loss>,
}

#[derive(Clone, Copy)]
pub struct Loss {
    pub at: Instant,
    /// Its file is still there, so even its holder learns of the loss only by reading it.
    pub is_silent: bool,
}

/// A core fragment that was there at the last scan, and is not now.
pub struct Vanished {
    pub holder: DeviceId,
    pub pack: PackId,
    pub index: u8,
}

#[derive(Clone, Copy)]
struct ReadFile {
    inode: u64,
    /// The pack and the index, if the fragment is sound.
    fragment: Option<(PackId, u8)>,
}

#[derive(Default)]
pub struct Stores {
    pub fragments: BTreeMap<PackId, Vec<Fragment>>,
    files: BTreeMap<DeviceId, BTreeMap<PathBuf, ReadFile>>,
}

fn read_sound(path: &Path) -> Option<(Manifest, u8, Bytes)> {
    let content = content_of(path);
    let (length, rest) = content.split_first_chunk()?;
    let (label, bytes) = rest.split_at_checked(u32::from_le_bytes(*length) as usize)?;
    let label = FragmentLabel::decode(label).ok()?;
    let manifest = label.manifest.open().ok()?;
    let name = format!("{:#}.{}", manifest.pack.id, label.index);
    let file_name = path.file_name()?.to_str()?;
    let is_sound = file_name.trim_end_matches(".spare") == name && Digest::of(bytes) == label.hash;
    is_sound.then(|| (manifest, label.index, content.slice_ref(bytes)))
}

impl Stores {
    /// Makes the next scan read every file again, since some were changed in place.
    pub fn distrust(&mut self, holder: DeviceId) {
        for file in self.files.entry(holder).or_default().values_mut() {
            file.inode = 0;
        }
    }

    /// A store that is taken over, or rolled back, may come with fragments that have rotted unnoticed.
    fn add_rotten(&mut self, holder: DeviceId, path: &Path) {
        let mut parts = path.file_name().unwrap().to_str().unwrap().split('.');
        let pack = parts.next().and_then(PackId::from_hex);
        let index = parts.next().and_then(|index| index.parse().ok());
        let Some((fragments, index)) = pack.and_then(|pack| self.fragments.get_mut(&pack)).zip(index) else { return };
        let now = Instant::now();
        fragments.retain(|other| (other.holder, other.index) != (holder, index) || other.loss.is_none());
        let loss = Some(Loss { at: now, is_silent: true });
        fragments.push(Fragment { holder, index, since: now, core_since: None, loss });
    }

    /// `paths` are all the fragment files that the holder has now.
    pub fn scan(&mut self, holder: DeviceId, paths: Vec<PathBuf>, catalog: &mut Catalog) -> Checked<Vec<Vanished>> {
        let before = self.files.remove(&holder).unwrap_or_default();
        let mut now = BTreeMap::new();
        for path in paths {
            let inode = fs::metadata(&path).unwrap().ino();
            let mut file = ReadFile { inode, fragment: None };
            if let Some(known) = before.get(&path).filter(|known| known.inode == inode) {
                file = *known;
            } else if let Some((manifest, index, bytes)) = read_sound(&path) {
                catalog.add_fragment(&manifest, index, bytes)?;
                file.fragment = Some((manifest.pack.id, index));
                let is_core = path.extension().is_none_or(|extension| extension != "spare");
                let fragments = self.fragments.entry(manifest.pack.id).or_default();
                let earlier = fragments.extract_if(.., |other| (other.holder, other.index) == (holder, index)).last();
                let earlier = earlier.filter(|earlier| earlier.loss.is_none());
                let since = earlier.map_or(Instant::now(), |earlier| earlier.since);
                let core_since = earlier.and_then(|earlier| earlier.core_since).unwrap_or(Instant::now());
                fragments.push(Fragment {
                    holder,
                    index,
                    since,
                    core_since: is_core.then_some(core_since),
                    loss: None,
                });
            } else if !before.contains_key(&path) {
                self.add_rotten(holder, &path);
            }
            now.insert(path, file);
        }

        let present: BTreeSet<_> = now.values().filter_map(|file| file.fragment).collect();
        let mut vanished = Vec::new();
        for (path, file) in before {
            let Some((pack, index)) = file.fragment.filter(|fragment| !present.contains(fragment)) else { continue };
            let mut fragments = self.fragments.get_mut(&pack).unwrap().iter_mut();
            let fragment = fragments.find(|other| (other.holder, other.index) == (holder, index)).unwrap();
            fragment.loss = Some(Loss { at: Instant::now(), is_silent: now.contains_key(&path) });
            if fragment.core_since.is_some() {
                vanished.push(Vanished { holder, pack, index });
            }
        }
        self.files.insert(holder, now);
        Ok(vanished)
    }
}
