//! Decides when a tip that is set aside may be superseded. Until it is, no holder ends a release.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use derive_new::new;

use super::preflight::has_finished;
use super::roots::devices_of;
use crate::circle::{Circle, Peers};
use crate::format::head::Head;
use crate::format::ids::HeadId;
use crate::format::keys::Keys;
use crate::heads::Heads;
use crate::repository::history::TipSelector;
use crate::repository::holders::HolderStatus;
use crate::repository::index::Records;

#[derive(new)]
pub struct LostTips {
    keys: Arc<Keys>,
    circle: Arc<Circle>,
    peers: Arc<Peers>,
    heads: Heads,
    records: Arc<Records>,
    holders: Arc<HolderStatus>,
    tips: Arc<TipSelector>,
}

impl LostTips {
    /// The tips that nothing can bring back, each with the name of the machine that made it.
    pub fn find(&self) -> io::Result<Vec<(HeadId, String)>> {
        // A member that counts as gone may still return with the snapshot.
        if !self.holders.outlook().has_heard_all(&self.peers.own_holders()) {
            return Ok(Vec::new());
        }
        let mut lost = Vec::new();
        for (id, head) in self.tips.for_folder()?.set_aside {
            // A tip of this very device is set aside only if its folder was lost or rolled back.
            if has_finished(&self.keys, &self.circle, head.device) && !self.may_be_in_a_folder(id, &head)? {
                lost.push((id, self.circle.name_of(head.device)));
            }
        }
        Ok(lost)
    }

    /// Whether another device may have merged the tip before it was lost. That folder would have the last copy, and
    /// would take a head that supersedes the tip without its files for their deletion.
    fn may_be_in_a_folder(&self, id: HeadId, tip: &Head) -> io::Result<bool> {
        for device in devices_of(&self.circle, self.keys.owner).into_iter().filter(|&device| device != self.keys.device)
        {
            let claimed = self.heads.claim(device)?.map(|claim| claim.heads).unwrap_or_default();
            let mut has_spoken_since = self.peers.is_online(device);
            for &head in &claimed {
                has_spoken_since |= self.heads.open(head)?.is_some_and(|head| head.counter > tip.counter);
            }
            // What the two have in common is the tip's own line, as far as the other folder has followed it.
            let common = self.heads.fork(&claimed, &BTreeSet::from([id]))?.bases;
            let is_further = self.heads.fork(&common, &self.records.bases())?.bases != common;
            if is_further || !has_spoken_since {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
