//! The signed history of every owner that this device holds for: heads, claims, releases and envelopes.
//!
//! # Why a pack is never deleted too early
//!
//! An owner's devices work apart, so one may prune while another builds on the very packs that it finds unused. No
//! device can delete a pack. A prune only **releases** it, in a head, and a later head can **revive** it. Each holder
//! decides for itself when a release has **ended**, and only then drops its fragment.
//!
//! The invariant: *a holder drops a released pack only when no head or claim that it knows of can need that pack, and
//! it has listened for its whole grace for one that does.* Three parties keep it.
//!
//! **A device claims before it relies.** Its signed **claim** names the heads that its folder descends from, and the
//! packs that its next snapshot or its ignored files need. A claim with too many packs to list claims them all.
//!
//! - An upload claims the packs that it wrote or found chunks in, and commits that, before a local copy may go.
//! - A merge claims the heads that it is about to take in, and a device keeps its old bases in the claim for as long
//!   as unpublished changes may be made of them.
//! - When an upload finds chunks in older packs, or a merge begins, and another device could prune, the claim is sent
//!   to the holders at once. Until half of them have it, the device evicts nothing.
//! - A snapshot that needs a released pack revives it.
//!
//! **A prune honours every claim.** It runs only while more than half of the holders are online. So it meets one that
//! has each claim that was heard, as long as the two devices count the same holders. It first catches up with every tip
//! that can be read. It keeps the retained snapshots, the snapshots of all claimed heads (or, where one is lost, those
//! of its nearest ancestors), and all claimed packs, and it waits while a device claims everything. It revives what
//! those need of earlier releases. Its last head lists the claims that it saw, as `honoured`.
//!
//! **A holder waits, and then looks for opposition.** It ends a release when all of these hold:
//!
//! 1. It has known of the release for `store.grace` of its own running time ([`Heads::watch_releases`]). No clock or
//!    word of another device shortens that, so the owner has that long to undo a prune by a thief or by ransomware.
//! 2. It has been watching for a while, one of the owner's other holders is online if there are any, and no device of
//!    that owner has a head in a form that it cannot read.
//! 3. The device that signed the release has not been removed. If it has, the release is void.
//! 4. The release is **unopposed** ([`Heads::is_unopposed`]): the last prune is that head or descends from it, and
//!    every tip, and every head of a claim which that prune did not honour, descends from that prune. Such a claim that
//!    names no head opposes the release, and so does a gap in the history after it.
//!
//! Even then it spares each pack that a later head has named. Until the end, the master still repairs a released
//! pack, but gives it no spare fragments.
//!
//! So whatever needs a pack is in one of three cases. The last prune saw it, and kept or revived the pack. Or it was
//! built on that prune, by a device that knew of the release and revives what it needs. Or it crossed the prune, and
//! then it opposes the release until a device has merged the two and taken back what is needed. What remains is a
//! device whose claim reaches no holder during the whole grace, and that is why such a device evicts nothing.
//!
//! The one other way for a pack to end is its owner's expulsion, which has the same grace.
//!
//! This module has the facts, and decides 1 and 4 in `grace`, with the rules in `ending`. `cluster/holder/expiry.rs`
//! adds 2 and 3, with the rules in `policy/repair_plan/expiry.rs`.

mod claims;
mod ending;
pub mod envelopes;
pub mod fates;
mod grace;
mod graph;
pub mod lineage;
#[cfg(test)]
mod tests;

pub use self::graph::Heads;
