//! Decides when a tip that is set aside may be superseded. Until it is, no holder ends a release.

use std::collections::BTreeSet;
use std::io;

use super::plan::may_hold;
use crate::backup::remote::Remote;
use crate::backup::tips;
use crate::format::head::Head;
use crate::format::ids::HeadId;

/// The tips that nothing can bring back, each with the name of the machine that made it.
pub fn lost_tips(remote: &Remote) -> io::Result<Vec<(HeadId, String)>> {
    let outlook = remote.outlook();
    // A member that counts as gone may still return with the snapshot.
    if remote.net.peers().iter().any(|peer| may_hold(peer) && !outlook.witnesses.is_online(peer.device)) {
        return Ok(Vec::new());
    }
    let mut lost = Vec::new();
    for (id, head) in tips::for_folder(remote)?.set_aside {
        let is_removed = remote.net.circle.roster().is_removed(head.device);
        if is_removed && !is_in_a_folder(remote, id, &head)? {
            lost.push((id, remote.net.circle.roster().name_of(head.device)));
        }
    }
    Ok(lost)
}

/// Whether another device may have merged the tip before it was lost. That folder would have the last copy, and would
/// take a head that supersedes the tip without its files for their deletion.
fn is_in_a_folder(remote: &Remote, id: HeadId, tip: &Head) -> io::Result<bool> {
    for device in remote.own_devices().into_iter().filter(|&device| device != remote.keys.device) {
        let claimed = remote.heads.claim(device)?.map(|claim| claim.heads).unwrap_or_default();
        let mut has_spoken_since = remote.net.connection(device).is_some();
        for &head in &claimed {
            has_spoken_since |= remote.heads.open(head)?.is_some_and(|head| head.counter > tip.counter);
        }
        // What the two have in common is the tip's own line, as far as the other folder has followed it.
        let common = remote.heads.fork(&claimed, &BTreeSet::from([id]))?.bases;
        let bases = remote.ledger.lineage.get().bases;
        let is_further = remote.heads.fork(&common, &bases)?.bases != common;
        if is_further || !has_spoken_since {
            return Ok(true);
        }
    }
    Ok(false)
}
