//! Systematic Reed-Solomon over a contiguous split. Fragment *i* does not depend on how many others exist.

use bytes::Bytes;
use reed_solomon_erasure::{Field, ReedSolomon, galois_8};

use super::FormatError;
use super::ids::{Digest, PackId};

/// The most fragments that rebuilding one pack may take.
pub const MAX_NEEDED: u8 = 32;

pub fn fragment_length(pack_length: u32, needed: u8) -> u32 {
    pack_length.div_ceil(needed.into())
}

/// The first `needed` fragments: the pack itself, in equal parts, the last padded with zeros.
pub fn split(pack: &Bytes, needed: u8) -> Vec<(u8, Bytes)> {
    let length = fragment_length(pack.len() as u32, needed) as usize;
    let part = |index: usize| {
        let part = pack.slice((index * length).min(pack.len())..((index + 1) * length).min(pack.len()));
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
        Self { hashes: fragments.iter().map(|(_, bytes)| Digest::of(bytes)).collect(), fragments }
    }

    /// Made of hashes that the manifest needs anyway. A whole copy's is that of its bytes.
    pub fn id(&self) -> PackId {
        PackId(match &self.hashes[..] {
            [only] => only.0,
            all => Digest::of(&all.iter().flat_map(|hash| hash.0).collect::<Vec<_>>()).0,
        })
    }
}

/// Computes the `wanted` fragments from any `needed` others. Works as well on the same byte range of each.
pub fn derive(needed: u8, known: &[(u8, Bytes)], wanted: &[u8]) -> Result<Vec<Bytes>, FormatError> {
    if has_vector_unit() {
        derive_in::<galois_8::Field>(needed, known, wanted)
    } else {
        derive_in::<TableField>(needed, known, wanted)
    }
}

fn derive_in<F: Field<Elem = u8>>(needed: u8, known: &[(u8, Bytes)], wanted: &[u8]) -> Result<Vec<Bytes>, FormatError> {
    let damaged = || FormatError::Damaged("a set of fragments");
    let find = |index: u8| known.iter().find(|(known, _)| *known == index).map(|(_, bytes)| bytes.clone());
    if let Some(all) = wanted.iter().map(|&index| find(index)).collect() {
        return Ok(all);
    }
    let length = known.first().ok_or_else(damaged)?.1.len();
    if known.iter().any(|(_, bytes)| bytes.len() != length) {
        return Err(damaged());
    }
    // The code is linear. Coding the identity matrix in place of the known fragments yields, for every
    // index, its weights over them: only the wanted fragments are then computed, and nothing is copied.
    let (needed, known) = (usize::from(needed), known.get(..needed.into()).ok_or_else(damaged)?);
    let highest = known.iter().map(|(index, _)| index).chain(wanted).max().map_or(0, |&index| usize::from(index));
    let mut weights = vec![None; (highest + 1).max(needed + 1)];
    for (column, (index, _)) in known.iter().enumerate() {
        weights[usize::from(*index)] = Some((0..needed).map(|at| u8::from(at == column)).collect::<Vec<_>>());
    }
    ReedSolomon::<F>::new(needed, weights.len() - needed)
        .and_then(|code| code.reconstruct(&mut weights))
        .map_err(|_| damaged())?;
    let combine = |weights: &[u8]| {
        if let (1, [(_, only)]) = (needed, known) {
            return only.clone();
        }
        let mut sum = vec![0; length];
        for (stripe, out) in sum.chunks_mut(STRIPE).enumerate() {
            for (&weight, (_, bytes)) in weights.iter().zip(known) {
                F::mul_slice_add(weight, &bytes[stripe * STRIPE..][..out.len()], out);
            }
        }
        Bytes::from(sum)
    };
    let one = |&index: &u8| find(index).or_else(|| weights[usize::from(index)].as_deref().map(combine));
    wanted.iter().map(one).collect::<Option<_>>().ok_or_else(damaged)
}

/// Small enough that the sum stays in the first-level cache.
const STRIPE: usize = 16 << 10;

/// The crate's vector code is compiled for Haswell and never checks the processor.
fn has_vector_unit() -> bool {
    #[cfg(target_arch = "x86_64")]
    return is_x86_feature_detected!("avx2") && is_x86_feature_detected!("bmi2");
    #[cfg(not(target_arch = "x86_64"))]
    true
}

/// The same field, multiplied by table.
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
    use rand::rngs::StdRng;
    use rand::seq::SliceRandom;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::format::chunker::noise;

    #[test]
    fn any_needed_fragments_give_the_pack_in_either_field() {
        for seed in 0..60 {
            let mut rng = StdRng::seed_from_u64(seed);
            let needed = rng.random_range(1..=8);
            let pack = Bytes::from(noise(seed, rng.random_range(1..150_000)));
            let mut indexes: Vec<u8> = (0..12).chain([100, 255]).collect();
            indexes.shuffle(&mut rng);
            indexes.truncate(needed.into());
            let data = split(&pack, needed);
            let minted = derive(needed, &data, &indexes).unwrap();
            assert!(minted == derive_in::<TableField>(needed, &data, &indexes).unwrap(), "seed {seed}");
            let known: Vec<_> = indexes.into_iter().zip(minted).collect();
            let rebuilt = derive(needed, &known, &(0..needed).collect::<Vec<_>>()).unwrap().concat();
            assert!(rebuilt[..pack.len()] == pack, "seed {seed}");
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
