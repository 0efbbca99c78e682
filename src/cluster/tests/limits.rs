//! What still works at a limit: a holder's offer, and the number of packs that its word is taken for.

use super::*;
use crate::format::ids::PackId;
use crate::format::index::{IndexFile, Link};
use crate::format::pack::{PackWriter, SealedPack};
use crate::policy::room::{Admission, DELETION_RESERVE_BYTES};

/// A whole copy of a pack, which the owner's index knows nothing of.
async fn put(
    owner: &Device,
    holder: &Device,
    admission: Admission,
    id: PackId,
    bytes: &[u8],
) -> Result<PackRef, CallError> {
    let keys = &owner.base.keys;
    let hash = Digest::of(bytes);
    let pack = PackRef { id, length: bytes.len() as u32, ..PACK };
    let manifest = keys.sign(&Manifest { owner: keys.owner, device: keys.device, pack, hashes: vec![hash] });
    let offer = backup(FragmentLabel { manifest, index: 0, hash });
    owner.base.fragments.client.offer(holder.base.keys.device, offer, bytes, admission).await?;
    Ok(pack)
}

fn low_id(number: u8) -> PackId {
    let mut id = [0; 32];
    id[31] = number;
    PackId(id)
}

#[tokio::test(flavor = "multi_thread")]
async fn the_reserve_of_a_full_holder_is_bounded_and_only_for_those_who_have_something_there() {
    let (holder, owners) = circle(2).await;
    let bytes = vec![1; 3 << 20];
    let full = Err(Refusal::Full.into());
    put(&owners[0], &holder, Admission::Ordinary, low_id(0), &bytes).await.unwrap();
    let stored = holder.base.store.stored_bytes(None);
    holder.settings.send_modify(|settings| settings.offer_bytes = stored);
    assert_eq!(put(&owners[0], &holder, Admission::Ordinary, low_id(1), &bytes).await, full);
    assert_eq!(put(&owners[1], &holder, Admission::Reserve, low_id(1), &bytes).await, full);
    for number in 1..=5 {
        put(&owners[0], &holder, Admission::Reserve, low_id(number), &bytes).await.unwrap();
    }
    assert_eq!(put(&owners[0], &holder, Admission::Reserve, low_id(6), &bytes).await, full);
    assert!(holder.base.store.stored_bytes(None) <= stored + DELETION_RESERVE_BYTES);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_newest_index_is_found_among_more_unknown_packs_than_are_believed() {
    let (owner, holders) = circle(1).await;
    let keys = &owner.base.keys;
    let Repository { surveyor, holders: status, packs, history, index_reader, .. } = &owner.repository;
    for number in 0..100 {
        put(&owner, &holders[0], Admission::Ordinary, low_id(number), FRAGMENT).await.unwrap();
    }
    let file = IndexFile::default().encode();
    let chunk = keys.chunk_id(&file);
    let mut writer = PackWriter::new(keys, 0).unwrap();
    writer.add(chunk, &file).unwrap();
    let SealedPack { bytes, table, .. } = writer.finish().unwrap();
    let pack = put(&owner, &holders[0], Admission::Ordinary, Parts::of(&bytes, 1).id(), &bytes).await.unwrap();
    surveyor.survey_all().await;
    assert!(status.standing(holders[0].base.keys.device).has_too_many_unnamed);
    assert!(packs.get(pack.id).holdings.is_empty());

    let index = Link { chunk, pack, position: table.positions().next().unwrap().1 };
    let head = Head { index, ..Head::sample(keys, 1, &[]) };
    history.add_head(&keys.sign(&head), &head).unwrap();
    index_reader.read().await.unwrap();
    assert!(history.has_read_indexes().unwrap());
}
