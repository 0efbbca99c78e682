//! Tells the kernel of changes that did not come through it.

use std::collections::BTreeSet;
use std::sync::{Arc, OnceLock};

use derive_new::new;
use parking_lot::Mutex;

use crate::volume::Volume;
use crate::volume::inode::Ino;

/// It is told of a change to an inode, or to one name in it. It may block until the kernel has heard.
pub type Observer = Box<dyn Fn(Ino, Option<&[u8]>) + Send + Sync>;

type Notice = (Ino, Option<Vec<u8>>);

#[derive(new)]
pub struct Notices {
    volume: Arc<Volume>,
    #[new(default)]
    observer: OnceLock<Observer>,
    #[new(default)]
    waiting: Mutex<BTreeSet<Notice>>,
    /// It stays locked until the kernel has had all of these, and is locked before `waiting`.
    #[new(default)]
    sending: Mutex<BTreeSet<Notice>>,
}

impl Notices {
    /// A folder is mounted once, so only the first observer counts.
    pub fn observe(&self, observer: Observer) {
        self.observer.get_or_init(|| observer);
    }

    /// It blocks.
    pub fn send(&self, ino: Ino, name: Option<&[u8]>) {
        if let Some(observer) = self.observer.get()
            && self.volume.is_held(ino)
        {
            observer(ino, name);
        }
        if let Some(name) = name {
            self.volume.announced(ino, name);
        }
    }

    /// This is for work that holds the turn. The kernel may be waiting for a writer, and that writer for a round.
    pub fn queue(&self, ino: Ino, name: Option<&[u8]>) {
        if self.observer.get().is_some() && self.volume.is_held(ino) {
            self.waiting.lock().insert((ino, name.map(Vec::from)));
        }
    }

    /// Queues the notices for a name and for its directory.
    pub fn queue_name(&self, directory: Ino, name: &[u8]) {
        self.queue(directory, Some(name));
        self.queue(directory, None);
    }

    /// It looks in the order in which a notice travels, so that none is missed on its way.
    pub fn has_queued(&self) -> bool {
        self.volume.has_rescued() || !self.waiting.lock().is_empty() || self.sending.is_locked()
    }

    /// Returns once the kernel has had every notice so far. It blocks.
    pub fn send_queued(&self) {
        let mut sending = self.sending.lock();
        for (directory, name) in self.volume.take_rescued() {
            self.queue_name(directory, &name);
        }
        *sending = std::mem::take(&mut *self.waiting.lock());
        while let Some((ino, name)) = sending.pop_last() {
            self.send(ino, name.as_deref());
        }
    }
}
