//! Uses a folder as programs do through the mount: an operation that lacks something is supplied with it, and retried.

use crate::folder::{Folder, Result};
use crate::repository::tree::VolumePath;
use crate::volume::attributes::{Maker, SetIdBits};
use crate::volume::inode::{Body, Ino};
use crate::volume::rename::Rename;
use crate::volume::{self, Supplied, Volume, VolumeError};

const TEMPORARY_NAME: &[u8] = b".saving";

pub fn volume_path(text: &str) -> VolumePath {
    VolumePath(text.split('/').filter(|name| !name.is_empty()).map(|name| name.as_bytes().to_vec().into()).collect())
}

/// A name in a directory.
pub struct Place<'a> {
    pub directory: Ino,
    pub name: &'a [u8],
}

/// Makes the directories on the way. The last one is loaded, so nothing that is done to the place has to wait.
pub async fn place_of<'a>(folder: &Folder, path: &'a str) -> Result<Place<'a>> {
    let (directories, name) = path.rsplit_once('/').unwrap_or(("", path));
    let mut directory = Ino::ROOT;
    for name in volume_path(directories).0 {
        let find_or_make = |volume: &Volume| match volume.occupant(directory, &name)? {
            Some((ino, _)) => Ok(ino),
            None => make(volume, &Place { directory, name: &name }, Body::Directory(Default::default())),
        };
        directory = folder.loader.with(find_or_make).await?;
    }
    folder.loader.load_if_needed(directory).await?;
    Ok(Place { directory, name: name.as_bytes() })
}

fn make(volume: &Volume, place: &Place, body: Body) -> volume::Result<Ino> {
    let (ino, _) = volume.make(place.directory, Some(place.name), body, Maker::own(0o755))?;
    volume.release(ino, 1)?;
    Ok(ino)
}

/// The inode and the size of the file that is there.
pub fn file_at(volume: &Volume, place: &Place) -> volume::Result<Option<(Ino, usize)>> {
    let occupant = volume.occupant(place.directory, place.name)?;
    Ok(occupant.and_then(|(ino, inode)| Some((ino, inode.file()?.size as usize))))
}

/// Saves as an editor does: it writes a new file, and renames that.
pub fn save(volume: &Volume, place: &Place, bytes: &[u8]) -> volume::Result<()> {
    let temporary = Place { directory: place.directory, name: TEMPORARY_NAME };
    let ino = make(volume, &temporary, Body::File(Default::default()))?;
    let saved = volume.write_at(ino, 0, bytes, SetIdBits::Keep).and_then(|()| rename(volume, &temporary, place));
    if saved.is_err() {
        volume.unlink(temporary.directory, temporary.name)?;
    }
    saved
}

pub fn rename(volume: &Volume, from: &Place, to: &Place) -> volume::Result<()> {
    volume.rename_unseen((from.directory, from.name), (to.directory, to.name), Rename::Replace)
}

pub async fn read(folder: &Folder, ino: Ino) -> Result<Vec<u8>> {
    let mut supplied = Supplied::new();
    loop {
        let size = folder.volume.inode(ino)?.file().map_or(0, |file| file.size);
        match folder.volume.read(ino, 0, size as usize, &supplied) {
            Err(VolumeError::Absent(slices)) => folder.supplier.supply(ino, slices, &mut supplied).await?,
            Err(VolumeError::Unloaded(unloaded)) => folder.supplier.load(unloaded).await?,
            Err(VolumeError::LostContent { is_backed_up: true }) => {}
            read => return Ok(read?),
        }
    }
}
