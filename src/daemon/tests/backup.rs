//! From the folder to the holders, and back.

use std::fs;
use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use tokio::time::sleep;

use super::machine::{Lan, Machine, files, path, until};
use crate::control::answers::Synced;
use crate::control::requests;
use crate::control::status::WorkerCondition;
use crate::daemon::node::STATE_FILE;
use crate::folder::sources::Repeat;
use crate::folder::sources::import::Import;
use crate::format::chunker::noise;
use crate::policy::local_copy::Reason;
use crate::policy::verdict::State;

#[tokio::test(flavor = "local", start_paused = true)]
async fn a_saved_file_is_backed_up_unasked_and_comes_back_without_one_holder() {
    let (laptop, mut friends) = Lan::new().circle(3, "").await;
    let photo = noise(1, 3 << 20);
    laptop.write("album/photo", &photo).await;
    assert_eq!(laptop.status().await.state, State::Pending);
    until("it is safe", async || laptop.status().await.state == State::Safe).await;

    friends[0].stop().await;
    assert_eq!(laptop.restore_newest().await, files([("album/photo", &photo)]));
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn a_new_head_is_in_the_devices_own_store_within_seconds() {
    let (laptop, _friends) = Lan::new().circle(1, "").await;
    let logged_bytes = || laptop.files_kept_for(&laptop).iter().map(|file| file.metadata().unwrap().len()).sum::<u64>();
    for version in 0..4 {
        let before = logged_bytes();
        laptop.write("letter", &[version]).await;
        laptop.back_up().await;
        sleep(Duration::from_secs(2)).await;
        assert!(logged_bytes() > before, "version {version}");
    }
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn an_evicted_file_is_read_from_the_holders_and_a_pinned_one_needs_none() {
    let (laptop, mut friends) = Lan::new().circle(2, "").await;
    let film = noise(2, 2 << 20);
    let song = noise(3, 1 << 20);
    laptop.write("film", &film).await;
    laptop.write("song", &song).await;
    let too_early = laptop.ask(requests::Evict { path: path("") }).await;
    assert_eq!((too_early.evicted_bytes, too_early.unsafe_bytes), (0, 3 << 20));

    laptop.back_up().await;
    assert_eq!(laptop.ask(requests::Evict { path: path("") }).await.evicted_bytes, 3 << 20);
    assert_eq!(laptop.ask(requests::Pin { path: path("song") }).await, 1 << 20);
    assert_eq!(laptop.read("film").await.unwrap(), film);

    for friend in &mut friends {
        friend.stop().await;
    }
    assert_eq!(laptop.read("song").await.unwrap(), song);
    assert_eq!(laptop.ask(requests::Evict { path: path("film") }).await.evicted_bytes, 0);
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn a_proof_from_before_a_sleep_lets_nothing_go() {
    let (laptop, _friends) = Lan::new().circle(1, "").await;
    laptop.write("photo", b"1").await;
    laptop.back_up().await;
    let (_, snapshot) = laptop.ask(requests::Newest {}).await.snapshot.unwrap();
    let chunks = [snapshot.root.directory().unwrap().page.unwrap()];
    let prover = &laptop.parts().repository.prover;

    // The machine falls asleep after each number of steps in turn, until the proof has no more.
    for steps in 1.. {
        let mut proofs = prover.begin(Reason::Asked);
        let mut asking = pin!(proofs.droppable(chunks));
        for _ in 0..steps {
            if let Poll::Ready(droppable) = futures::poll!(&mut asking) {
                assert!(steps > 1);
                assert_eq!(droppable.unwrap().len(), 1);
                return;
            }
            sleep(Duration::from_millis(50)).await;
        }
        sleep(Duration::from_secs(600)).await;
        assert!(asking.await.unwrap().is_empty(), "after {steps} steps");
    }
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn a_backup_waits_for_its_holders_and_says_so() {
    let (laptop, mut friends) = Lan::new().circle(2, "").await;
    for friend in &mut friends {
        friend.stop().await;
    }
    laptop.write("letter", b"dear").await;
    assert!(matches!(laptop.sync().await, Synced::NotBackedUp(_)));
    let workers = laptop.status().await.workers;
    let uploading = workers.iter().find(|worker| worker.name == "uploading").unwrap();
    assert_eq!(uploading.state, WorkerCondition::Waiting);

    for friend in &mut friends {
        friend.start().await;
    }
    until("it is safe", async || laptop.status().await.state == State::Safe).await;
    assert_eq!(laptop.restore_newest().await, files([("letter", b"dear")]));
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn a_kept_source_is_read_again() {
    let (laptop, _friends) = Lan::new().circle(2, "").await;
    let source = tempfile::TempDir::new().unwrap();
    let large = noise(4, 2 << 20);
    fs::write(source.path().join("large"), &large).unwrap();
    fs::write(source.path().join("old"), "old").unwrap();
    let import = Import {
        source: source.path().as_os_str().as_encoded_bytes().to_vec().into(),
        destination: path("in"),
        deletes: true,
        excludes: Vec::new(),
    };
    assert_eq!(laptop.ask(requests::Import { import, repeat: Repeat::Kept }).await.copied_files, 2);
    laptop.back_up().await;

    fs::remove_file(source.path().join("old")).unwrap();
    fs::write(source.path().join("new"), "new").unwrap();
    until("the change is imported", async || laptop.read("in/new").await.is_ok()).await;
    laptop.back_up().await;
    assert_eq!(laptop.restore_newest().await, files([("in/large", &large), ("in/new", b"new")]));
}

/// Every card has one photo, under the same name. Returns the problems.
async fn import_card(machine: &Machine, photo: &str) -> Vec<String> {
    let card = tempfile::TempDir::new().unwrap();
    fs::write(card.path().join("photo"), photo).unwrap();
    let source = card.path().as_os_str().as_encoded_bytes().to_vec().into();
    let import = Import { source, destination: path("cards"), deletes: false, excludes: Vec::new() };
    machine.ask(requests::Import { import, repeat: Repeat::Once }).await.problems
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn a_second_card_does_not_replace_a_photo_that_no_holder_has_confirmed() {
    let (mut laptop, mut friends) = Lan::new().circle(1, "").await;
    import_card(&laptop, "first").await;
    laptop.back_up().await;
    friends[0].stop().await;
    laptop.stop().await;
    laptop.lose(STATE_FILE);
    laptop.start().await;

    let problems = import_card(&laptop, "second").await;
    assert!(problems[0].contains("part of the backup is lost or unconfirmed"), "{problems:?}");
    assert_eq!(laptop.read("cards/photo").await.unwrap(), b"first");
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn a_second_card_does_not_replace_a_photo_whose_snapshot_is_lost() {
    let (laptop, mut friends) = Lan::new().circle(1, "").await;
    import_card(&laptop, "first").await;
    laptop.back_up().await;
    laptop.ask(requests::Pause { length: Duration::from_secs(86_400) }).await;
    let everything = friends[0].files_kept_for(&laptop);
    friends[0].lose_fragments(&everything).await;
    until("the loss is known", async || laptop.status().await.state == State::AtRisk).await;

    let problems = import_card(&laptop, "second").await;
    assert!(problems[0].contains("part of the backup is lost or unconfirmed"), "{problems:?}");
    assert_eq!(laptop.read("cards/photo").await.unwrap(), b"first");
}

#[tokio::test(flavor = "local", start_paused = true)]
async fn the_workers_of_an_idle_folder_rest() {
    let (laptop, _friends) = Lan::new().circle(2, "").await;
    laptop.write("letter", b"dear").await;
    laptop.back_up().await;
    sleep(Duration::from_secs(120)).await;
    let names = ["uploading", "fetching", "saving to the local disk", "freeing disk space"];
    let rounds = || names.map(|name| laptop.device().workers.states()[name].rounds);
    let before = rounds();
    sleep(Duration::from_secs(300)).await;
    assert_eq!(rounds(), before);
}
