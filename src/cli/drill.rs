//! `drill`: goes through a recovery without changing anything.

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use rand::seq::IndexedRandom;

use super::Exit;
use super::client::Client;
use super::output::{Bar, note, say};
use super::phrase::Kit;
use super::setup::expect;
use crate::backup::history::local;
use crate::backup::reader::Kind;
use crate::backup::remote::Remote;
use crate::backup::tree::{Source, VolumePath, entries, resolve, slices};
use crate::backup::{Progress, ReadError};
use crate::cluster::enrol;
use crate::daemon::node::Node;
use crate::daemon::protocol::Request;
use crate::disk::files::create_private_directory;
use crate::disk::home::Home;
use crate::format::index::Snapshot;
use crate::format::keys::{Identity, Keys, OwnerKeys};
use crate::format::text::{count, size};
use crate::format::tree::{Content, Entry, MAX_DEPTH, Span, Target};
use crate::net::address::PeerAddress;
use crate::settings::Settings;

const BYTES_PER_FILE: u64 = 16 << 20;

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
        let own = (home.has_identity() || self.peer.is_empty()).then(|| home.read_keys()).transpose()?;
        let phrase = self.kit.phrase()?;
        let owner = OwnerKeys::new(&phrase);
        ensure!(
            own.as_ref().is_none_or(|keys| keys.owner == owner.owner()),
            "the phrase is valid, but it is not the one for this machine's backup"
        );
        if self.peer.is_empty() {
            let known: Vec<String> = Client::connect_or_stand_in(home)?.ask(&Request::Addresses)?;
            self.peer = known.iter().filter_map(|address| PeerAddress::parse(address).ok()).collect();
            ensure!(!self.peer.is_empty(), "the phrase is right, but this circle has no other machine to recover from");
        }
        let directory = tempfile::Builder::new().prefix("kithfs-drill-").tempdir()?;
        let (scratch, keys) = (Home::new(Some(directory.path()))?, Keys::new(Identity::new(&phrase, "drill"))?);
        create_private_directory(&scratch.state)?;
        let mut bar = Bar::new();
        bar.show(Progress { doing: "asking the circle".into(), ..Progress::default() });
        let approach = enrol::Approach { peers: &self.peer, replaces: None, has_store: false };
        let (remote, recovery) = super::runtime()?.block_on(async {
            let remote = Node::start(&scratch, keys, Settings::defaults(), false)?.remote.clone();
            own.inspect(|keys| _ = remote.net.avoided.set(keys.device));
            let recovery = enrol::rehearse(&remote, &owner, &approach).await?.0;
            anyhow::Ok((remote, recovery))
        })?;
        if let Some(shortfall) = &recovery.shortfall {
            bail!("the phrase is right, but {shortfall}");
        }
        let (_, snapshot) = recovery.snapshot.context("the phrase is right, but the holders have no snapshot yet")?;
        bar.show(Progress { doing: "restoring a sample".into(), ..Progress::default() });
        let (mut tried, mut bytes, mut lost) = (BTreeSet::new(), 0, 0u64);
        for _ in 0..self.files * 8 {
            let mut path = VolumePath::default();
            let drawn = draw(&remote, &snapshot, &mut path).transpose();
            if let Some(spans) = drawn.filter(|_| tried.insert(path.to_bytes())) {
                match spans.and_then(|spans| read(&remote, &spans)) {
                    Ok(more) => bytes += more,
                    Err(error) => {
                        bar.note(format_args!("not restored: {path}: {error}"));
                        lost += 1;
                    }
                }
            }
            if tried.len() >= self.files as usize {
                break;
            }
        }
        drop(bar);
        if !recovery.silent.is_empty() {
            note(format_args!("note: no answer from {}", recovery.silent.join(", ")));
        }
        let (files, time) = (count(tried.len(), "file"), local(snapshot.time).strftime("%Y-%m-%d %H:%M").to_string());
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

/// A file at random, each about as likely as any other. `path` says where the search ended.
fn draw(source: &dyn Source, snapshot: &Snapshot, path: &mut VolumePath) -> Result<Option<Vec<Span>>, ReadError> {
    let mut node = snapshot.root.clone();
    // A directory's count leaves out files with hard links.
    let weight = |entry: &Entry| if let Target::Node(node) = &entry.target { node.files() as f64 + 0.01 } else { 1.0 };
    while let Some(directory) = node.directory().filter(|_| path.0.len() < MAX_DEPTH) {
        let all = entries(source, directory).collect::<Result<Vec<_>, _>>()?;
        let Ok(entry) = all.choose_weighted(&mut rand::rng(), weight) else { return Ok(None) };
        *path = path.join(&entry.name);
        node = resolve(source, &snapshot.links, entry.target.clone())?;
    }
    Ok(if let Content::File { spans, .. } = node.content { Some(spans) } else { None })
}

/// Of a large file, parts at random. Each chunk is checked against its id.
fn read(remote: &Arc<Remote>, spans: &[Span]) -> Result<u64, ReadError> {
    let mut all = slices(remote, spans).collect::<Result<Vec<_>, _>>()?;
    rand::seq::SliceRandom::shuffle(&mut all[..], &mut rand::rng());
    all.iter().try_fold(0, |bytes, (_, slice)| match bytes {
        BYTES_PER_FILE.. => Ok(bytes),
        _ => remote.chunk(slice.chunk, Kind::Data).map(|_| bytes + u64::from(slice.length)),
    })
}
