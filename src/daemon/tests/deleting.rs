//! Forgetting, pruning, and the grace.

use std::fs;
use std::path::PathBuf;

use super::machine::{Lan, Machine, files, path, until};
use crate::control::requests;
use crate::folder::deleting::Mode;
use crate::format::chunker::noise;
use crate::policy::verdict::State;
use crate::repository::check::Depth;
use crate::repository::index::Listed;

const LARGE: usize = 3 << 20;

/// Backs up a large file beside a small one, then deletes it, and forgets the snapshot that has it.
async fn forget_a_large_file(laptop: &Machine) -> Listed {
    laptop.write("kept", &noise(1, 100_000)).await;
    laptop.write("large", &noise(2, LARGE)).await;
    laptop.back_up().await;
    let old = laptop.ask(requests::History {}).await.snapshots.pop().unwrap();
    laptop.delete("large").await;
    laptop.back_up().await;
    assert_eq!(laptop.ask(requests::Forget { ids: vec![old.0], mode: Mode::Apply }).await, [old.0]);
    old
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn a_prune_frees_the_space_only_after_the_grace_and_keeps_what_is_needed() {
    let (laptop, friends) = Lan::new().circle(2, "").await;
    forget_a_large_file(&laptop).await;
    let preview = laptop.ask(requests::Prune { mode: Mode::DryRun }).await;
    let began = tokio::time::Instant::now();
    let pruned = laptop.ask(requests::Prune { mode: Mode::Apply }).await;
    for freed_bytes in [preview.freed_bytes, pruned.freed_bytes] {
        assert!(freed_bytes > LARGE as u64 * 9 / 10, "{freed_bytes}");
    }
    assert_eq!(pruned.repacked_packs, 1);

    until("the space is free", async || friends.iter().any(|friend| friend.bytes_held_for(&laptop) < 1 << 20)).await;
    assert!(began.elapsed() >= laptop.parts().base.current_settings().grace);
    until("all have freed it", async || friends.iter().all(|friend| friend.bytes_held_for(&laptop) < 1 << 20)).await;
    assert_eq!(laptop.restore_newest().await, files([("kept", &noise(1, 100_000))]));
    let verified = laptop.ask(requests::Verify { depth: Depth::Full }).await;
    assert_eq!((verified.unreadable_packs, verified.short_packs), (0, 0));
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn a_snapshot_that_is_taken_back_within_the_grace_outlives_it() {
    let (laptop, _friends) = Lan::new().circle(2, "").await;
    let (id, snapshot) = forget_a_large_file(&laptop).await;
    assert!(laptop.ask(requests::Prune { mode: Mode::Apply }).await.released_packs > 0);
    assert!(laptop.ask(requests::Released {}).await.iter().any(|(released, _)| *released == id));
    assert_eq!(laptop.ask(requests::Unforget { ids: vec![id], mode: Mode::Apply }).await, [id]);

    tokio::time::sleep(laptop.parts().base.current_settings().grace * 3).await;
    assert_eq!(laptop.restore(&snapshot).await, files([("kept", &noise(1, 100_000)), ("large", &noise(2, LARGE))]));
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn nothing_is_pruned_while_most_holders_are_away() {
    let (laptop, mut friends) = Lan::new().circle(3, "").await;
    forget_a_large_file(&laptop).await;
    friends[0].stop().await;
    friends[1].stop().await;
    assert!(laptop.try_ask(requests::Prune { mode: Mode::Apply }).await.is_err());

    friends[0].start().await;
    friends[1].start().await;
    assert!(laptop.ask(requests::Prune { mode: Mode::Apply }).await.released_packs > 0);
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn a_file_is_rescued_from_a_released_pack_that_no_index_names() {
    let (mut laptop, mut friends) = Lan::new().circle(1, "").await;
    let by_size = |mut paths: Vec<PathBuf>| {
        paths.sort_by_key(|path| fs::metadata(path).unwrap().len());
        paths
    };
    forget_a_large_file(&laptop).await;
    let before = friends[0].fragment_files();
    assert_eq!(laptop.ask(requests::Prune { mode: Mode::Apply }).await.repacked_packs, 1);
    assert!(laptop.ask(requests::Evict { path: path("kept") }).await.evicted_bytes > 0);
    laptop.stop().await;
    laptop.lose_all_but_the_folder();

    // Of the old packs, only the one with the files is left. Of the new ones, only its copy is lost.
    let (mut old, mut new): (Vec<_>, Vec<_>) =
        by_size(friends[0].fragment_files()).into_iter().partition(|path| before.contains(path));
    old.pop();
    let copy = new.pop().unwrap();
    friends[0].lose_fragments(&[old, vec![copy]].concat()).await;
    laptop.start().await;

    tokio::time::sleep(laptop.parts().base.current_settings().grace * 3).await;
    assert_eq!(laptop.status().await.state, State::Safe);
    assert_eq!(laptop.restore_newest().await, files([("kept", &noise(1, 100_000))]));
}
