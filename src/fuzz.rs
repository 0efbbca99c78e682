//! Feeds bytes to every parser of this project. `scripts/fuzz` runs the targets under libFuzzer.
//!
//! The first byte of an input chooses the parser. Besides not crashing, what is read must be written back the same.

use std::path::Path;
use std::sync::{Arc, LazyLock};

use bytes::Bytes;

use crate::circle::roster::Roster;
use crate::folder::snapshot::ignore_rules::Rules;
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
use crate::repository::history::naming::parse_time;
use crate::settings::file::ConfigFile;
use crate::settings::{KEYS, value};
use crate::sim::trace;
use crate::store::log;
use crate::volume::acl::Acl;

struct Parser {
    /// It panics if it finds a fault. A refusal of the input is no fault, so results are often dropped.
    check: fn(&[u8]),
    /// Makes an input for the fuzzer to start from.
    seed: fn() -> Vec<u8>,
}

const fn parser(check: fn(&[u8]), seed: fn() -> Vec<u8>) -> Parser {
    Parser { check, seed }
}

/// The parsers of one kind of input.
pub struct Target(&'static [Parser]);

static OWNER: LazyLock<Arc<Keys>> = LazyLock::new(|| Keys::repeatable_sample(1, "device"));
static FRAGMENT: [u8; 40_000] = [7; 40_000];

impl Target {
    pub fn named(name: &str) -> Option<Self> {
        match name {
            "records" => Some(Self(RECORDS)),
            "packs" => Some(Self(PACKS)),
            "text" => Some(Self(TEXT)),
            _ => None,
        }
    }

    pub fn seeds(&self) -> Vec<Vec<u8>> {
        self.0.iter().zip(0..).map(|(parser, number)| [vec![number], (parser.seed)()].concat()).collect()
    }

    pub fn run(&self, input: &[u8]) {
        if let Some((&number, bytes)) = input.split_first() {
            let parser = &self.0[usize::from(number) % self.0.len()];
            (parser.check)(bytes);
        }
    }
}

fn record<R: Record>(bytes: &[u8]) {
    if let Ok(read) = R::decode(bytes) {
        let written = read.encode();
        assert_eq!(R::decode(&written).map(|again| again.encode()), Ok(written));
    }
}

/// Zeros are empty lists, absent options and first variants.
fn blank() -> Vec<u8> {
    [&[1][..], &[0; 140]].concat()
}

fn roster_records() -> Vec<u8> {
    let founder = &*OWNER;
    let guest = Keys::repeatable_sample(2, "guest");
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
    for chunk in [&FRAGMENT[..90], b"two"] {
        writer.add(OWNER.chunk_id(chunk), chunk).expect("a chunk can be added");
    }
    writer.finish().expect("a pack can be finished")
}

fn manifest() -> Manifest {
    let pack = PackRef { id: PackId::default(), length: 9, needed: 1, total: 1, epoch: 0 };
    Manifest { owner: OWNER.owner, device: OWNER.device, pack, hashes: vec![Digest::default()] }
}

const RECORDS: &[Parser] = &[
    parser(record::<Request>, || {
        Request::publish(vec![RosterRecord::Certificate(OWNER.certificate().clone())]).encode()
    }),
    parser(roster, roster_records),
    parser(record::<Head>, || Head::sample(&OWNER, 1, &[]).encode()),
    parser(record::<Claim>, || Claim { device: OWNER.device, counter: 1, heads: [].into(), packs: None }.encode()),
    parser(record::<Manifest>, || manifest().encode()),
    parser(record::<FragmentLabel>, || {
        FragmentLabel { manifest: OWNER.sign(&manifest()), index: 0, hash: Digest::default() }.encode()
    }),
    parser(record::<Table>, || sealed().table.encode()),
    parser(record::<SpanList>, || {
        SpanList(vec![Span::Hole(9), Span::Data(Slice::whole(ChunkId::default(), 9))]).encode()
    }),
    parser(record::<Page>, || [&[1, 0, 1, 1, b'a', 1][..], &[0; 16]].concat()),
    parser(record::<IndexFile>, || vec![1, 0, 0, 0]),
    parser(record::<Certificate>, || OWNER.certificate().body().to_vec()),
    parser(record::<Consent>, || OWNER.consent(OWNER.device).body().to_vec()),
    parser(record::<Admission>, || Admission::sample(&OWNER, &OWNER, &OWNER).encode()),
    parser(record::<Identity>, || OWNER.identity().encode()),
    parser(record::<Invitation>, blank),
    parser(record::<Snapshot>, blank),
    parser(record::<Card>, blank),
    parser(record::<Loan>, blank),
    parser(record::<Expulsion>, blank),
    parser(record::<EpochKeys>, blank),
    parser(record::<Envelope>, blank),
    parser(record::<log::Entry>, || log::Entry::Head(OWNER.sign(&Head::sample(&OWNER, 1, &[]))).encode()),
];

fn ciphertext(bytes: &[u8]) {
    _ = pack::check(&OWNER, 0, bytes);
    let parts = [Bytes::copy_from_slice(bytes)];
    let place = BlockRef { offset: 8, stored_length: 17, plain_length: 90 };
    _ = Header::parse(bytes).and_then(|header| header.open(&OWNER, 0, 0, &parts)?.block(&place));
}

/// Anyone can encrypt to an owner, so what is inside a pack is input too.
fn plaintext(bytes: &[u8]) {
    let age_keys = OWNER.of_epoch(0).expect("every device has the first key");
    let (_, recipient) = &*age_keys;
    let sealed = age::encrypt(recipient, bytes).expect("anything can be encrypted");
    _ = pack::check(&OWNER, 0, &sealed);
}

fn decrypted_pack() -> Vec<u8> {
    let age_keys = OWNER.of_epoch(0).expect("every device has the first key");
    let (identity, _) = &*age_keys;
    age::decrypt(identity, &sealed().bytes).expect("an owner can read its own pack")
}

fn block(bytes: &[u8]) {
    let place = BlockRef { offset: 8, stored_length: bytes.len() as u32, plain_length: 1000 };
    if let Ok(plain) = pack::decompress(&place, Bytes::copy_from_slice(bytes)) {
        assert!(plain.len() <= 1000);
    }
}

fn proven(bytes: &[u8]) {
    static HASH: LazyLock<Digest> = LazyLock::new(|| Digest::of(&FRAGMENT));
    if let Ok(range) = proof::check(bytes, *HASH, 40_000, &(39_000..40_000)) {
        assert!(range == FRAGMENT[39_000..]);
    }
}

fn fragments(bytes: &[u8]) {
    let Some((&[needed, wanted, length], rest)) = bytes.split_first_chunk() else { return };
    let needed = needed % 4 + 1;
    let length = usize::from(length % 16) + 2;
    let indexed_fragment = |piece: &[u8]| (piece[0], Bytes::copy_from_slice(&piece[1..]));
    let known: Vec<_> = rest.chunks(length).take(6).map(indexed_fragment).collect();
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
    parser(ciphertext, || sealed().bytes.into()),
    parser(plaintext, decrypted_pack),
    parser(block, || zstd::bulk::compress(&FRAGMENT[..999], 3).unwrap_or_default()),
    parser(proven, || proof::prove(&FRAGMENT, &(39_000..40_000)).unwrap_or_default()),
    parser(fragments, || vec![1, 5, 1, 0, 9, 9, 3, 8, 8]),
    parser(acl, || [vec![2, 0, 0, 0], [1, 4, 0x20].map(|tag| [tag, 0, 6, 0, 0, 0, 0, 0]).concat()].concat()),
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
    let text = String::from_utf8_lossy(bytes);
    let now = jiff::Timestamp::UNIX_EPOCH.to_zoned_datetime(jiff::tz::TimeZone::UTC);
    // Any answer will do, as long as there is one.
    _ = value::size(&text);
    _ = value::limit(&text);
    _ = value::duration(&text);
    _ = value::probability(&text);
    _ = value::addresses(&text);
    _ = PeerAddress::parse(&text);
    _ = relay_of(&text);
    _ = parse_time(&text, &now);
    _ = Invitation::from_token(&text);
    _ = Phrase::parse(&text);
    assert!(!printable(bytes).contains(is_unprintable));
}

fn ignore_file(bytes: &[u8]) {
    let mut rules = Rules::default();
    rules.add_file(bytes);
    rules.below(b"directory").ignores(b"name.o", false);
}

const TEXT: &[Parser] = &[
    parser(settings, || {
        b"# mine\n[cache]\nlimit = \"5GB\"\n[network]\nupload_limit = '1MB/s 08:00-23:00, none'\n".into()
    }),
    parser(
        |bytes| _ = kit::read(bytes),
        || kit::render(&Phrase::from_entropy(&[3; 32]), "laptop", "2031-01-02").as_bytes().into(),
    ),
    parser(typed, || b"2 days ago".into()),
    parser(typed, || b"/dns/example.org/tcp/7465".into()),
    parser(typed, || {
        Invitation { inviter: OWNER.device, addresses: Vec::new(), secret: [0; 16], pass: None }.to_token().into()
    }),
    parser(|bytes| _ = trace::read(bytes), || b"# hosts\na 2 0 9 20 2000000\nb 1 5 6\n".into()),
    parser(ignore_file, || b"/target/\n*.o\n!a[b-c]/**/d\n".into()),
];

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed, TestRunner};

    use super::*;

    /// The first byte is left alone, since it chooses the parser.
    fn mutations(valid: Vec<u8>) -> impl Strategy<Value = Vec<u8>> {
        (0..4, 1..valid.len(), any::<u8>()).prop_map(move |(kind, at, byte)| {
            let mut input = valid.clone();
            match kind {
                0 => input.truncate(at),
                1 => input.insert(at, byte),
                _ => input[at] = byte,
            }
            input
        })
    }

    #[test]
    fn every_parser_survives_mutations_of_a_valid_input() {
        for name in ["records", "packs", "text"] {
            let target = Target::named(name).unwrap();
            for seed in target.seeds() {
                let config =
                    Config { cases: 64, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() };
                let outcome = TestRunner::new(config).run(&mutations(seed), |input| {
                    target.run(&input);
                    Ok(())
                });
                assert!(outcome.is_ok(), "{name}: {outcome:?}");
            }
        }
    }
}
