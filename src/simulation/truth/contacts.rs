//! What each device can be expected to know of each holder.
//!
//! A device cannot know of a loss at once. So it may go on believing in a fragment until it has been in touch with the
//! holder for a while since the loss, or until it has not heard from the holder for as long as its word counts.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::Instant;

use super::stores::Fragment;
use crate::format::ids::DeviceId;
use crate::policy::copies::LONGEST_SILENCE;

/// A holder lists its store every five minutes, and a crash forgets as much again.
const NEWS_TAKES: Duration = Duration::from_secs(20 * 60);
/// A holder reads a small store through once an hour.
const ROT_TAKES: Duration = Duration::from_secs(150 * 60);
/// The longest keep-alive interval is 30 minutes.
const ABSENCE_TAKES: Duration = Duration::from_secs(40 * 60);

#[derive(Clone, Copy, Default)]
struct Contact {
    unbroken_since: Option<Instant>,
    last: Option<Instant>,
    was_connected: bool,
    /// The device must know of every loss before this.
    knows_losses_to: Option<Instant>,
    knows_rot_to: Option<Instant>,
}

#[derive(Default)]
pub struct Contacts {
    /// The keys are a device and a holder.
    pairs: BTreeMap<(DeviceId, DeviceId), Contact>,
    full_since: BTreeMap<DeviceId, Instant>,
}

impl Contacts {
    /// A connection that is new was in use since the last look, even if it is dead by now.
    pub fn observe_connection(&mut self, device: DeviceId, holder: DeviceId, is_connected: bool) {
        let contact = self.pairs.entry((device, holder)).or_default();
        if is_connected && !contact.was_connected {
            contact.last = Some(Instant::now());
        }
        contact.was_connected = is_connected;
    }

    pub fn observe(&mut self, device: DeviceId, holder: DeviceId, is_in_touch: bool) {
        let now = Instant::now();
        let contact = self.pairs.entry((device, holder)).or_default();
        if is_in_touch || contact.unbroken_since.is_some() {
            contact.last = Some(now);
        }
        if !is_in_touch {
            contact.unbroken_since = None;
            return;
        }
        let length = now - *contact.unbroken_since.get_or_insert(now);
        if length >= NEWS_TAKES {
            contact.knows_losses_to = contact.knows_losses_to.max(Some(now - NEWS_TAKES));
        }
        if length >= ROT_TAKES {
            contact.knows_rot_to = Some(now - ROT_TAKES);
        }
    }

    /// A `sync` asks every holder that it is in touch with.
    pub fn note_sync(&mut self, device: DeviceId, began: Instant) {
        for (_, contact) in self.pairs.iter_mut().filter(|((of, _), _)| *of == device) {
            if contact.unbroken_since.is_some_and(|since| since <= began) {
                contact.knows_losses_to = contact.knows_losses_to.max(Some(began));
            }
        }
    }

    /// A device that has crashed or was rolled back may have lost some of what it knew.
    pub fn forget_since(&mut self, device: DeviceId, moment: Instant) {
        for (_, contact) in self.pairs.iter_mut().filter(|((of, _), _)| *of == device) {
            contact.knows_losses_to = contact.knows_losses_to.filter(|&known| known + NEWS_TAKES <= moment);
            contact.knows_rot_to = contact.knows_rot_to.filter(|&known| known + ROT_TAKES <= moment);
        }
    }

    /// What a device hears while its disk has no room at all lasts only as long as its daemon runs.
    pub fn observe_disk(&mut self, device: DeviceId, is_full: bool, is_running: bool) {
        if is_full {
            self.full_since.entry(device).or_insert_with(Instant::now);
        } else if is_running {
            self.full_since.remove(&device);
        }
        if let Some(&since) = self.full_since.get(&device).filter(|_| !is_running) {
            self.forget_since(device, since);
        }
    }

    fn get(&self, device: DeviceId, holder: DeviceId) -> Contact {
        self.pairs.get(&(device, holder)).copied().unwrap_or_default()
    }

    pub fn may_believe(&self, device: DeviceId, fragment: &Fragment) -> bool {
        let Some(loss) = fragment.loss else { return true };
        let contact = self.get(device, fragment.holder);
        let knows_to = if loss.is_silent { contact.knows_rot_to } else { contact.knows_losses_to };
        knows_to.is_none_or(|known| loss.at >= known)
    }

    pub fn is_word_stale(&self, device: DeviceId, holder: DeviceId) -> bool {
        self.get(device, holder).last.is_some_and(|last| last.elapsed() > LONGEST_SILENCE + ABSENCE_TAKES)
    }

    pub fn may_seem_online(&self, device: DeviceId, holder: DeviceId) -> bool {
        self.get(device, holder).last.is_some_and(|last| last.elapsed() < ABSENCE_TAKES)
    }
}
