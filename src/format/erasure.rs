//! Systematic Reed-Solomon over a contiguous split. Fragment *i* does not depend on how many others exist.

use bytes::Bytes;
use reed_solomon_erasure::{Field, ReedSolomon, galois_8};

use super::error::FormatError;
use super::ids::{Digest, PackId};

/// The most fragments that rebuilding one pack may take.
pub const MAX_NEEDED: u8 = 32;
const DAMAGED: FormatError = FormatError::Damaged("a set of fragments");

pub fn fragment_length(pack_length: u32, needed: u8) -> u32 {
    pack_length.div_ceil(needed.into())
}

/// Returns the first `needed` fragments: the pack itself, in equal parts, the last padded with zeros.
pub fn split(pack: &Bytes, needed: u8) -> Vec<(u8, Bytes)> {
    let length = fragment_length(pack.len() as u32, needed) as usize;
    let part = |index: usize| {
        let start = (index * length).min(pack.len());
        let end = (start + length).min(pack.len());
        let part = pack.slice(start..end);
        if part.len() == length {
            return part;
        }
        let mut padded = Vec::with_capacity(length);
        padded.extend_from_slice(&part);
        padded.resize(length, 0);
        padded.into()
    };
    (0..needed).map(|index| (index, part(index.into()))).collect()
}

/// A pack's first `needed` fragments, with their hashes.
#[derive(Clone)]
pub struct Parts {
    pub fragments: Vec<(u8, Bytes)>,
    pub hashes: Vec<Digest>,
}

impl Parts {
    pub fn of(pack: &Bytes, needed: u8) -> Self {
        let fragments = split(pack, needed);
        let hashes = fragments.iter().map(|(_, bytes)| Digest::of(bytes)).collect();
        Self { fragments, hashes }
    }

    /// The id is made of hashes that the manifest needs anyway. That of a whole copy is the hash of its bytes.
    pub fn id(&self) -> PackId {
        if let [only] = &self.hashes[..] {
            return PackId(only.0);
        }
        let joined: Vec<u8> = self.hashes.iter().flat_map(|hash| hash.0).collect();
        PackId(Digest::of(&joined).0)
    }
}

/// Computes the `wanted` fragments from any `needed` others. It works as well on the same byte range of each.
pub fn derive(needed: u8, known: &[(u8, Bytes)], wanted: &[u8]) -> Result<Vec<Bytes>, FormatError> {
    if has_vector_unit() {
        derive_in::<galois_8::Field>(needed, known, wanted)
    } else {
        derive_in::<TableField>(needed, known, wanted)
    }
}

fn derive_in<F: Field<Elem = u8>>(needed: u8, known: &[(u8, Bytes)], wanted: &[u8]) -> Result<Vec<Bytes>, FormatError> {
    let find = |wanted: u8| known.iter().find(|(index, _)| *index == wanted).map(|(_, bytes)| bytes.clone());
    if let Some(all) = wanted.iter().map(|&index| find(index)).collect() {
        return Ok(all);
    }
    let (_, first) = known.first().ok_or(DAMAGED)?;
    let length = first.len();
    if known.iter().any(|(_, bytes)| bytes.len() != length) {
        return Err(DAMAGED);
    }
    let sources = known.get(..needed.into()).ok_or(DAMAGED)?;
    let weights = weights_over::<F>(sources, wanted)?;
    let fragment = |&index: &u8| match find(index) {
        Some(bytes) => Ok(bytes),
        None => {
            let weights = weights[usize::from(index)].as_deref().ok_or(DAMAGED)?;
            Ok(combine::<F>(sources, weights, length))
        }
    };
    wanted.iter().map(fragment).collect()
}

/// Returns, for each index up to the highest that is used, the weights that make its fragment from the sources.
///
/// The code is linear, so coding the identity matrix in place of the sources yields those weights. Only the wanted
/// fragments are then computed, and nothing is copied.
fn weights_over<F: Field<Elem = u8>>(
    sources: &[(u8, Bytes)],
    wanted: &[u8],
) -> Result<Vec<Option<Vec<u8>>>, FormatError> {
    let needed = sources.len();
    let indexes = sources.iter().map(|(index, _)| index).chain(wanted);
    let highest = indexes.max().map_or(0, |&index| usize::from(index));
    let mut weights = vec![None; highest.max(needed) + 1];
    for (column, (index, _)) in sources.iter().enumerate() {
        let mut row = vec![0; needed];
        row[column] = 1;
        weights[usize::from(*index)] = Some(row);
    }
    let code = ReedSolomon::<F>::new(needed, weights.len() - needed).map_err(|_| DAMAGED)?;
    code.reconstruct(&mut weights).map_err(|_| DAMAGED)?;
    Ok(weights)
}

/// Returns the weighted sum of the sources, which are each `length` bytes long.
fn combine<F: Field<Elem = u8>>(sources: &[(u8, Bytes)], weights: &[u8], length: usize) -> Bytes {
    if let [(_, whole_copy)] = sources {
        return whole_copy.clone();
    }
    let mut sum = vec![0; length];
    for (stripe, out) in sum.chunks_mut(STRIPE).enumerate() {
        for (&weight, (_, bytes)) in weights.iter().zip(sources) {
            F::mul_slice_add(weight, &bytes[stripe * STRIPE..][..out.len()], out);
        }
    }
    Bytes::from(sum)
}

/// A stripe is small enough that the sum stays in the first-level cache.
const STRIPE: usize = 16 << 10;

/// The crate's vector code is compiled for Haswell and never checks the processor.
fn has_vector_unit() -> bool {
    #[cfg(target_arch = "x86_64")]
    return is_x86_feature_detected!("avx2") && is_x86_feature_detected!("bmi2");
    #[cfg(not(target_arch = "x86_64"))]
    true
}

/// This is the same field, multiplied by table, for processors that cannot run the vector code.
struct TableField;

impl Field for TableField {
    const ORDER: usize = 256;
    type Elem = u8;

    fn add(a: u8, b: u8) -> u8 {
        galois_8::add(a, b)
    }

    fn mul(a: u8, b: u8) -> u8 {
        galois_8::mul(a, b)
    }

    fn div(a: u8, b: u8) -> u8 {
        galois_8::div(a, b)
    }

    fn exp(a: u8, n: usize) -> u8 {
        galois_8::exp(a, n)
    }

    fn zero() -> u8 {
        0
    }

    fn one() -> u8 {
        1
    }

    fn nth_internal(n: usize) -> u8 {
        n as u8
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;
    use crate::format::chunker::noise;

    proptest! {
        #![proptest_config(Config {
            cases: 40, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default()
        })]

        #[test]
        fn any_needed_fragments_give_the_pack_in_either_field(
            needed in 1..=8_u8,
            mut indexes in Just((0..12).chain([100, 255]).collect::<Vec<u8>>()).prop_shuffle(),
            seed: u64,
            length in 1..150_000_usize,
        ) {
            let pack = Bytes::from(noise(seed, length));
            indexes.truncate(needed.into());
            let data = split(&pack, needed);
            let minted = derive(needed, &data, &indexes).unwrap();
            prop_assert!(minted == derive_in::<TableField>(needed, &data, &indexes).unwrap());
            let known: Vec<_> = indexes.into_iter().zip(minted).collect();
            let data_indexes: Vec<_> = (0..needed).collect();
            let rebuilt = derive(needed, &known, &data_indexes).unwrap().concat();
            prop_assert!(rebuilt[..pack.len()] == pack);
        }
    }

    #[test]
    fn parity_is_the_crates_own_whatever_the_parity_count() {
        let data = split(&noise(0, 6000).into(), 6);
        for parity in [4, 250] {
            let mut all: Vec<_> = data.iter().map(|(_, bytes)| bytes.to_vec()).collect();
            all.resize(6 + parity, vec![0; 1000]);
            ReedSolomon::<TableField>::new(6, parity).unwrap().encode(&mut all).unwrap();
            assert_eq!(derive(6, &data, &[6, 9]).unwrap(), [all[6].clone(), all[9].clone()]);
        }
    }

    #[test]
    fn a_packs_id_is_the_hash_of_its_parts_hashes() {
        let pack = Bytes::from_static(b"abcde");
        assert_eq!(Parts::of(&pack, 1).id().0, Digest::of(b"abcde").0);
        assert_eq!(Parts::of(&pack, 2).id().0, Digest::of(&[Digest::of(b"abc").0, Digest::of(b"de\0").0].concat()).0);
    }

    #[test]
    fn too_few_or_repeated_fragments_are_an_error() {
        let data = split(&noise(0, 100).into(), 3);
        assert!(derive(3, &data[..2], &[2]).is_err());
        assert!(derive(3, &[data[0].clone(), data[1].clone(), data[1].clone()], &[2]).is_err());
    }
}
