//! `drill`: goes through a recovery without changing anything.

use std::collections::BTreeSet;

use anyhow::{Context, Result, bail, ensure};
use futures::StreamExt;
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};

use super::asking::connect_or_stand_in;
use super::exit::Exit;
use super::output::{Bar, note, say};
use super::phrase::Kit;
use super::setup::expect;
use super::threads::run_async;
use crate::cluster::membership::Approach;
use crate::control::{Client, requests};
use crate::daemon::node::Node;
use crate::disk::files::create_private_directory;
use crate::disk::home::Home;
use crate::format::index::Snapshot;
use crate::format::keys::{Identity, Keys, OwnerKeys};
use crate::format::text::{count, size};
use crate::format::tree::{Content, Entry, MAX_DEPTH, Span, Target};
use crate::net::address::PeerAddress;
use crate::net::{Role, p2p};
use crate::repository::ReadError;
use crate::repository::history::naming::local;
use crate::repository::tree::{ChunkSource, Entries, Slices, VolumePath, resolve};
use crate::restore::ChunkStream;
use crate::runtime::Progress;
use crate::settings::Settings;

const BYTES_PER_FILE: u64 = 16 << 20;
/// A draw may hit a file that was tried already, or something that is no file.
const DRAWS_PER_FILE: u32 = 8;

#[derive(clap::Args)]
pub struct Drill {
    #[command(flatten)]
    kit: Kit,
    /// How many files to try
    #[arg(long, default_value_t = 20, value_parser = clap::value_parser!(u32).range(1..=100_000))]
    files: u32,
    /// The address of a member [default: those that this machine knows]
    #[arg(long, value_name = "ADDRESS", value_parser = |text: &str| expect(PeerAddress::parse(text)))]
    peer: Vec<PeerAddress>,
}

impl Drill {
    pub fn run(mut self, home: &Home) -> Result<Exit> {
        let own = if home.has_identity() || self.peer.is_empty() { Some(home.read_keys()?) } else { None };
        let phrase = self.kit.phrase()?;
        let owner = OwnerKeys::new(&phrase);
        ensure!(
            own.as_ref().is_none_or(|keys| keys.owner == owner.owner()),
            "the phrase is valid, but it is not the one for this machine's backup"
        );
        if self.peer.is_empty() {
            let known = connect_or_stand_in(home)?.ask(requests::Addresses {})?;
            self.peer = known.iter().filter_map(|address| PeerAddress::parse(address).ok()).collect();
            ensure!(!self.peer.is_empty(), "the phrase is right, but this circle has no other machine to recover from");
        }
        let directory = tempfile::Builder::new().prefix("kithfs-drill-").tempdir()?;
        let scratch = Home::new(Some(directory.path()))?;
        let keys = Keys::new(Identity::new(&phrase, "drill"))?;
        create_private_directory(&scratch.state)?;
        let mut bar = Bar::new();
        bar.show(Progress { doing: "asking the circle".into(), ..Progress::default() });
        let approach = Approach { peers: &self.peer, replaces: None, has_store: false, is_forced: false };
        let (client, recovery) = run_async(async |runtime| {
            let node = Node::start(&scratch, keys, Settings::defaults(), Role::Command, runtime, p2p::start)?;
            // The drill shows what is left when this machine is lost, so this machine's daemon must not help.
            if let Some(own) = &own {
                node.base.peers.avoid(own.device);
            }
            let (recovery, ..) = node.cluster.membership.recoverer.rehearse(&owner, &approach).await?;
            Ok((Client::standing_in(node.parts(None), None)?, recovery))
        })?;
        if let Some(shortfall) = &recovery.shortfall {
            bail!("the phrase is right, but {shortfall}");
        }
        let (_, snapshot) = recovery.snapshot.context("the phrase is right, but the holders have no snapshot yet")?;
        bar.show(Progress { doing: "restoring a sample".into(), ..Progress::default() });
        let Sample { tried, bytes, lost } = run_async(async |runtime| {
            Ok(restore_sample(&client, &snapshot, self.files, runtime.random.generator(), &bar).await)
        })?;
        drop(bar);
        if !recovery.silent.is_empty() {
            note(format_args!("note: no answer from {}", recovery.silent.join(", ")));
        }
        let files = count(tried.len(), "file");
        let time = local(snapshot.time).strftime("%Y-%m-%d %H:%M").to_string();
        ensure!(
            lost == 0,
            "the phrase is right, but {lost} of {files} cannot be restored now; `kithfs verify` says more"
        );
        say(format_args!(
            "The drill passed. With the phrase alone, {files} ({}) of the snapshot of {time} came back from the holders.",
            size(bytes)
        ))?;
        Ok(Exit::Done)
    }
}

#[derive(Default)]
struct Sample {
    tried: BTreeSet<Vec<u8>>,
    bytes: u64,
    lost: u64,
}

async fn restore_sample(client: &Client, snapshot: &Snapshot, files: u32, mut random: StdRng, bar: &Bar) -> Sample {
    let mut sample = Sample::default();
    for _ in 0..files * DRAWS_PER_FILE {
        let mut path = VolumePath::default();
        let Some(spans) = draw(client, snapshot, &mut path, &mut random).await.transpose() else { continue };
        if !sample.tried.insert(path.to_bytes()) {
            continue;
        }
        let outcome = match spans {
            Ok(spans) => read(client, &spans, &mut random).await,
            Err(error) => Err(error),
        };
        match outcome {
            Ok(bytes) => sample.bytes += bytes,
            Err(error) => {
                bar.note(format_args!("not restored: {path}: {error}"));
                sample.lost += 1;
            }
        }
        if sample.tried.len() >= files as usize {
            break;
        }
    }
    sample
}

/// Draws a file, each about as likely as any other. `path` says where the search ended.
async fn draw(
    source: &dyn ChunkSource,
    snapshot: &Snapshot,
    path: &mut VolumePath,
    random: &mut StdRng,
) -> Result<Option<Vec<Span>>, ReadError> {
    let mut node = snapshot.root.clone();
    // A directory's count leaves out files with hard links.
    let weight = |entry: &Entry| if let Target::Node(node) = &entry.target { node.files() as f64 + 0.01 } else { 1.0 };
    while let Some(directory) = node.directory().filter(|_| path.0.len() < MAX_DEPTH) {
        let all = Entries::new(source, directory).all().await?;
        let Ok(entry) = all.choose_weighted(random, weight) else { return Ok(None) };
        *path = path.join(&entry.name);
        node = resolve(source, &snapshot.links, entry.target.clone()).await?;
    }
    Ok(if let Content::File { spans, .. } = node.content { Some(spans) } else { None })
}

/// Reads a file, or random parts of a large one, and returns their size. Each chunk is checked against its id.
async fn read(client: &Client, spans: &[Span], random: &mut StdRng) -> Result<u64, ReadError> {
    let mut all = Slices::new(client, spans).take(usize::MAX).await?;
    all.shuffle(random);
    let mut ids = Vec::new();
    let mut bytes = 0;
    for (_, slice) in all {
        if bytes >= BYTES_PER_FILE {
            break;
        }
        ids.push(slice.chunk);
        bytes += u64::from(slice.length);
    }
    let mut chunks = client.stream(ids);
    while let Some(chunk) = chunks.next().await {
        chunk??;
    }
    Ok(bytes)
}
