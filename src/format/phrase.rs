//! The 24-word recovery phrase (BIP-39, English).

use std::cmp::Reverse;

use bip39::{Language, Mnemonic};
use zeroize::Zeroizing;

use super::text::printable;

pub const WORDS: usize = 24;

/// A phrase is neither `Debug` nor `Display`, so that it cannot reach a log.
pub struct Phrase(Mnemonic);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum PhraseError {
    #[error("word {position}, \"{word}\", is not a recovery word; the nearest is \"{nearest}\"")]
    UnknownWord { position: usize, word: String, nearest: &'static str },
    #[error("a recovery phrase has 24 words, but this has {0}")]
    Count(usize),
    #[error("all 24 words are recovery words, but they do not belong together: one is wrong or out of order")]
    Checksum,
}

impl Phrase {
    #[expect(clippy::disallowed_methods, reason = "the phrase must come from the system's randomness")]
    pub fn generate() -> Self {
        Self::from_entropy(&Zeroizing::new(rand::random()))
    }

    pub fn from_entropy(entropy: &[u8; 32]) -> Self {
        Self(Mnemonic::from_entropy(entropy).expect("32 bytes make 24 words"))
    }

    /// Reads a phrase in any letter case and layout. If the words are numbered 1 to 24, the numbers give
    /// their order, so that a phrase written in columns reads right.
    pub fn parse(text: &str) -> Result<Self, PhraseError> {
        let text = Zeroizing::new(text.to_lowercase());
        let mut words = numbered_words(&text);
        let mut numbers: Vec<_> = words.iter().map(|(number, _)| *number).collect();
        numbers.sort_unstable();
        if numbers.into_iter().eq((1..=WORDS).map(Some)) {
            words.sort_by_key(|(number, _)| *number);
        }
        // A much longer text is no attempt at a phrase, so its count says more than its first unknown word.
        if words.len() <= 2 * WORDS
            && let Some(at) = words.iter().position(|(_, word)| !is_word(word))
        {
            let word: String = words[at].1.chars().take(32).collect();
            let nearest = nearest(&word);
            return Err(PhraseError::UnknownWord { position: at + 1, word: printable(word.as_bytes()), nearest });
        }
        if words.len() != WORDS {
            return Err(PhraseError::Count(words.len()));
        }
        let joined = Zeroizing::new(words.iter().map(|(_, word)| *word).collect::<Vec<_>>().join(" "));
        Mnemonic::parse_in_normalized(Language::English, &joined).map(Self).map_err(|_| PhraseError::Checksum)
    }

    pub fn words(&self) -> impl Iterator<Item = &'static str> + '_ {
        self.0.words()
    }

    pub fn seed(&self) -> Zeroizing<[u8; 64]> {
        Zeroizing::new(self.0.to_seed_normalized(""))
    }
}

pub fn is_word(word: &str) -> bool {
    Language::English.find_word(word).is_some()
}

/// A run of letters, with the number that stands before it.
pub type Numbered<'a> = (Option<usize>, &'a str);

pub fn numbered_words(text: &str) -> Vec<Numbered<'_>> {
    let mut number = None;
    let mut words = Vec::new();
    for token in text.split(|c: char| !c.is_alphanumeric()).filter(|token| !token.is_empty()) {
        let word = token.trim_start_matches(|c: char| c.is_ascii_digit());
        let digits = &token[..token.len() - word.len()];
        if let Ok(parsed) = digits.parse() {
            number = Some(parsed);
        }
        if !word.is_empty() {
            words.push((number.take(), word));
        }
    }
    words
}

fn nearest(word: &str) -> &'static str {
    let shared_prefix = |known: &str| known.chars().zip(word.chars()).take_while(|(a, b)| a == b).count();
    let distance = |known: &&str| (strsim::damerau_levenshtein(known, word), Reverse(shared_prefix(known)));
    Language::English.word_list().iter().copied().min_by_key(distance).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample() -> Vec<&'static str> {
        Phrase::from_entropy(&std::array::from_fn(|i| i as u8 * 7)).words().collect()
    }

    fn parse(text: &str) -> Result<Vec<&'static str>, PhraseError> {
        Phrase::parse(text).map(|phrase| phrase.words().collect())
    }

    #[test]
    fn capitals_numbers_lines_and_columns_are_accepted() {
        let words = sample();
        let numbered = |order: Vec<usize>, glue: &str| {
            order.iter().map(|&i| format!("{}{glue}{}\r\n", i + 1, words[i])).collect::<String>()
        };
        for text in [
            words.join(" ").to_uppercase(),
            words.join(",\n\t"),
            numbered((0..24).collect(), ". "),
            numbered((0..24).collect(), ""),
            numbered((0..12).flat_map(|i| [i, i + 12]).collect(), ") "),
        ] {
            assert_eq!(parse(&text).unwrap(), words, "{text}");
        }
    }

    #[test]
    fn a_mistyped_word_is_named_with_the_nearest() {
        let mut words = sample();
        words[4] = "elephnat";
        let error = PhraseError::UnknownWord { position: 5, word: "elephnat".into(), nearest: "elephant" };
        assert_eq!(parse(&words.join(" ")), Err(error));
    }

    #[test]
    fn missing_and_swapped_words_are_refused() {
        let mut words = sample();
        assert_eq!(parse(&words[1..].join(" ")), Err(PhraseError::Count(23)));
        words.swap(0, 1);
        assert_eq!(parse(&words.join(" ")), Err(PhraseError::Checksum));
    }
}
