//! Feeds bytes to every parser of this project. `scripts/fuzz` runs the targets under libFuzzer.
//!
//! The first byte of an input chooses the parser. Besides not crashing, what is read must be written back the same.

use std::path::Path;
use std::sync::{Arc, LazyLock};

use bytes::Bytes;

use crate::backup::history::parse_time;
use crate::backup::ignore_rules::Rules;
use crate::format::claim::Claim;
use crate::format::envelope::Envelope;
use crate::format::head::Head;
use crate::format::ids::{ChunkId, Digest, PackId};
use crate::format::index::{IndexFile, Snapshot};
use crate::format::invitation::Invitation;
use crate::format::keys::{Identity, Keys};
use crate::format::manifest::{FragmentLabel, Manifest, PackRef};
use crate::format::membership::{Admission, Card, Certificate, Consent, EpochKeys, Expulsion, Loan, RosterRecord};
use crate::format::pack::{self, BlockRef, Header, PackWriter, Table};
use crate::format::phrase::Phrase;
use crate::format::record::Record;
use crate::format::text::{is_unprintable, printable};
use crate::format::tree::{Page, Slice, Span, SpanList};
use crate::format::wire::{Request, Response};
use crate::format::{erasure, kit, proof, rebuild};
use crate::net::address::{PeerAddress, relay_of};
use crate::net::roster::Roster;
use crate::settings::file::ConfigFile;
use crate::settings::{KEYS, value};
use crate::sim::trace;
use crate::store::log;
use crate::volume::acl::Acl;

/// A parser, and a valid input to start from.
type Parser = (fn(&[u8]), fn() -> Vec<u8>);

/// The parsers of one kind of input.
pub struct Target(&'static [Parser]);

static OWNER: LazyLock<Arc<Keys>> = LazyLock::new(|| Keys::sample(1, "device"));
static FRAGMENT: [u8; 40_000] = [7; 40_000];

impl Target {
    /// One of `records`, `packs` and `text`.
    pub fn named(name: &str) -> Option<Self> {
        [("records", RECORDS), ("packs", PACKS), ("text", TEXT)].iter().find(|it| it.0 == name).map(|it| Self(it.1))
    }

    pub fn seeds(&self) -> Vec<Vec<u8>> {
        self.0.iter().zip(0..).map(|((_, seed), number)| [vec![number], seed()].concat()).collect()
    }

    pub fn run(&self, input: &[u8]) {
        if let Some((&number, bytes)) = input.split_first() {
            self.0[usize::from(number) % self.0.len()].0(bytes);
        }
    }
}

fn record<R: Record>(bytes: &[u8]) {
    if let Ok(read) = R::decode(bytes) {
        assert_eq!(R::decode(&read.encode()).map(|again| again.encode()), Ok(read.encode()));
    }
}

/// Zeros are empty lists, absent options and first variants.
fn blank() -> Vec<u8> {
    [&[1][..], &[0; 140]].concat()
}

fn roster_records() -> Vec<u8> {
    let (founder, guest) = (&*OWNER, Keys::sample(2, "guest"));
    let certificate = |keys: &Keys| RosterRecord::Certificate(keys.certificate().clone());
    let admission = RosterRecord::Admission(founder.sign(&Admission::sample(founder, founder, &guest)));
    Response::Records(vec![certificate(&guest), admission, certificate(founder)]).encode()
}

fn roster(bytes: &[u8]) {
    record::<Response>(bytes);
    if let Ok(Response::Records(records)) = Response::decode(bytes) {
        let mut roster = Roster::new(OWNER.owner);
        roster.merge(records);
        assert!(roster.members().all(|member| roster.admits(member.owner)));
    }
}

fn sealed() -> pack::SealedPack {
    let mut writer = PackWriter::new(&OWNER, 64).expect("a pack can be begun");
    [&FRAGMENT[..90], b"two"].iter().for_each(|it| writer.add(OWNER.chunk_id(it), it).expect("a chunk can be added"));
    writer.finish().expect("a pack can be finished")
}

fn manifest() -> Manifest {
    let pack = PackRef { id: PackId::default(), length: 9, needed: 1, total: 1, epoch: 0 };
    Manifest { owner: OWNER.owner, device: OWNER.device, pack, hashes: vec![Digest::default()] }
}

const RECORDS: &[Parser] = &[
    (record::<Request>, || Request::publish(vec![RosterRecord::Certificate(OWNER.certificate().clone())]).encode()),
    (roster, roster_records),
    (record::<Head>, || Head::sample(&OWNER, 1, &[]).encode()),
    (record::<Claim>, || Claim { device: OWNER.device, counter: 1, heads: [].into(), packs: None }.encode()),
    (record::<Manifest>, || manifest().encode()),
    (record::<FragmentLabel>, || {
        FragmentLabel { manifest: OWNER.sign(&manifest()), index: 0, hash: Digest::default() }.encode()
    }),
    (record::<Table>, || sealed().table.encode()),
    (record::<SpanList>, || SpanList(vec![Span::Hole(9), Span::Data(Slice::whole(ChunkId::default(), 9))]).encode()),
    (record::<Page>, || [&[1, 0, 1, 1, b'a', 1][..], &[0; 16]].concat()),
    (record::<IndexFile>, || vec![1, 0, 0, 0]),
    (record::<Certificate>, || OWNER.certificate().body().to_vec()),
    (record::<Consent>, || OWNER.consent(OWNER.device).body().to_vec()),
    (record::<Admission>, || Admission::sample(&OWNER, &OWNER, &OWNER).encode()),
    (record::<Identity>, || OWNER.identity().encode()),
    (record::<Invitation>, blank),
    (record::<Snapshot>, blank),
    (record::<Card>, blank),
    (record::<Loan>, blank),
    (record::<Expulsion>, blank),
    (record::<EpochKeys>, blank),
    (record::<Envelope>, blank),
    (record::<log::Entry>, || log::Entry::Head(OWNER.sign(&Head::sample(&OWNER, 1, &[]))).encode()),
];

fn ciphertext(bytes: &[u8]) {
    _ = pack::check(&OWNER, 0, bytes);
    let (parts, place) = ([Bytes::copy_from_slice(bytes)], BlockRef { offset: 8, stored_length: 17, plain_length: 90 });
    _ = Header::parse(bytes).and_then(|header| header.open(&OWNER, 0, 0, &parts)?.block(&place));
}

/// Anyone can encrypt to an owner, so what is inside a pack is input too.
fn plaintext(bytes: &[u8]) {
    let sealed = OWNER.current().and_then(|(_, keys)| age::encrypt(&keys.1, bytes).ok());
    _ = pack::check(&OWNER, 0, &sealed.unwrap_or_default());
}

fn block(bytes: &[u8]) {
    let place = BlockRef { offset: 8, stored_length: bytes.len() as u32, plain_length: 1000 };
    assert!(pack::decompress(&place, Bytes::copy_from_slice(bytes)).unwrap_or_default().len() <= 1000);
}

fn proven(bytes: &[u8]) {
    static HASH: LazyLock<Digest> = LazyLock::new(|| Digest::of(&FRAGMENT));
    assert!(proof::check(bytes, *HASH, 40_000, &(39_000..40_000)).ok().is_none_or(|range| range == FRAGMENT[39_000..]));
}

fn fragments(bytes: &[u8]) {
    let Some((&[needed, wanted, length], rest)) = bytes.split_first_chunk() else { return };
    let (needed, length) = (needed % 4 + 1, usize::from(length % 16) + 2);
    let known: Vec<_> = rest.chunks(length).take(6).map(|it| (it[0], Bytes::copy_from_slice(&it[1..]))).collect();
    _ = erasure::derive(needed, &known, &[wanted]);
    assert!(rebuild::with_last(PackRef { needed, ..manifest().pack }, &known).is_none());
}

fn acl(bytes: &[u8]) {
    if let Some(mut acl) = Acl::parse(bytes) {
        acl.set_permissions(0o751);
        assert_eq!(Acl::parse(&acl.to_bytes()).map(|again| again.permissions()), Some(0o751));
    }
}

const PACKS: &[Parser] = &[
    (ciphertext, || sealed().bytes.into()),
    (plaintext, || OWNER.current().and_then(|(_, it)| age::decrypt(&it.0, &sealed().bytes).ok()).unwrap_or_default()),
    (block, || zstd::bulk::compress(&FRAGMENT[..999], 3).unwrap_or_default()),
    (proven, || proof::prove(&FRAGMENT, &(39_000..40_000)).unwrap_or_default()),
    (fragments, || vec![1, 5, 1, 0, 9, 9, 3, 8, 8]),
    (acl, || [vec![2, 0, 0, 0], [1, 4, 0x20].map(|tag| [tag, 0, 6, 0, 0, 0, 0, 0]).concat()].concat()),
];

fn settings(bytes: &[u8]) {
    if let Ok(mut file) = ConfigFile::parse_bytes(Path::new("config.toml"), bytes)
        && file.settings().is_ok()
        && file.set(&KEYS[0], "here").is_ok()
    {
        assert_eq!(file.settings().ok().and_then(|settings| settings.site).as_deref(), Some("here"));
    }
}

fn typed(bytes: &[u8]) {
    let (text, now) =
        (String::from_utf8_lossy(bytes), jiff::Timestamp::UNIX_EPOCH.to_zoned_datetime(jiff::tz::TimeZone::UTC));
    _ = (value::size(&text), value::limit(&text), value::duration(&text), value::probability(&text));
    _ = (value::addresses(&text), PeerAddress::parse(&text), relay_of(&text), parse_time(&text, &now));
    _ = (Invitation::from_token(&text), Phrase::parse(&text));
    assert!(!printable(bytes).contains(is_unprintable));
}

fn ignore_file(bytes: &[u8]) {
    let mut rules = Rules::default();
    rules.add_file(bytes);
    rules.below(b"directory").ignore(b"name.o", false);
}

const TEXT: &[Parser] = &[
    (settings, || b"# mine\n[cache]\nlimit = \"5GB\"\n[network]\nupload_limit = '1MB/s 08:00-23:00, none'\n".into()),
    (
        |bytes| _ = kit::read(bytes),
        || kit::render(&Phrase::from_entropy(&[3; 32]), "laptop", "2031-01-02").as_bytes().into(),
    ),
    (typed, || b"2 days ago".into()),
    (typed, || b"/dns/example.org/tcp/7465".into()),
    (typed, || {
        Invitation { inviter: OWNER.device, addresses: Vec::new(), secret: [0; 16], pass: None }.to_token().into()
    }),
    (|bytes| _ = trace::read(bytes), || b"# hosts\na 2 0 9 20 2000000\nb 1 5 6\n".into()),
    (ignore_file, || b"/target/\n*.o\n!a[b-c]/**/d\n".into()),
];

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn every_parser_survives_mutations_of_a_valid_input() {
        let rng = &mut StdRng::seed_from_u64(1);
        for target in ["records", "packs", "text"].map(|name| Target::named(name).unwrap()) {
            for seed in target.seeds() {
                for _ in 0..200 {
                    let (mut input, at) = (seed.clone(), rng.random_range(1..seed.len()));
                    match rng.random_range(0..4) {
                        0 => input.truncate(at),
                        1 => input.insert(at, rng.random()),
                        _ => input[at] = rng.random(),
                    }
                    target.run(&input);
                }
            }
        }
    }
}
