//! The recovery kit: a page to print, from which the phrase can be read again.

use zeroize::Zeroizing;

use super::phrase::{Numbered, Phrase, PhraseError, WORDS, is_word, numbered_words};
use super::text::decode_lossy;

pub const MAX_BYTES: u64 = 64 << 10;

/// Lays out the words, numbered, four to a line.
pub fn word_table(phrase: &Phrase) -> Zeroizing<String> {
    let mut table = Zeroizing::new(String::new());
    for (at, word) in phrase.words().enumerate() {
        let cell = Zeroizing::new(format!("  {:>2}. {word:<9}", at + 1));
        if at % 4 == 3 {
            table.push_str(cell.trim_end());
            table.push('\n');
        } else {
            table.push_str(&cell);
        }
    }
    table
}

pub fn render(phrase: &Phrase, device_name: &str, date: &str) -> Zeroizing<String> {
    Zeroizing::new(format!(
        "kithfs recovery kit

Made on {date}, on the machine \"{device_name}\".

The words below are the only key to a backup that is kept, encrypted, on the
machines of friends. Whoever has them can read every file. Without them nobody
can. Print this page and keep it away from that machine.

{}
What this is: kithfs is a free, open-source backup program for Linux. It has no
company, server or account behind it, so there is nobody to ask for a reset.
The files are with the people who ran it together with the owner of this page:

  Friends in the circle, and how to reach them: _______________________________

  _____________________________________________________________________________

To get the files back, install kithfs on any Linux machine; any later release
will do. Ask one of those friends for an address that `kithfs status` shows on
their machine, and ask the others to leave theirs on. Then run these, and type
the words when you are asked:

  kithfs recover --name NEW-NAME --peer ADDRESS
  kithfs restore --to FOLDER

If the old machine is lost for good, add --replaces and its name to the first.
To try this page without changing anything, run `kithfs drill`.

Should the program be gone, the file docs/format.md in its source tells a
programmer how to rebuild the files from these words and the friends' stores.
",
        *word_table(phrase)
    ))
}

/// Finds the phrase in a kit, or in a file that holds little else.
pub fn read(bytes: &[u8]) -> Result<Phrase, PhraseError> {
    let text = Zeroizing::new(decode_lossy(bytes).to_lowercase());
    let lines_where = |is_wanted: fn(&Numbered) -> bool| {
        let lines: Vec<_> = text.lines().filter(|line| numbered_words(line).iter().all(is_wanted)).collect();
        Zeroizing::new(lines.join("\n"))
    };
    let numbered = lines_where(|(number, _)| number.is_some_and(|number| (1..=WORDS).contains(&number)));
    let plain = lines_where(|(_, word)| is_word(word));
    let likeliest = if numbered_words(&numbered).len() >= WORDS / 2 { &numbered } else { &text };
    // If neither reads, the first error is the one that names the user's mistake.
    Phrase::parse(likeliest).or_else(|error| Phrase::parse(&plain).map_err(|_| error))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn phrase() -> Phrase {
        Phrase::from_entropy(&std::array::from_fn(|i| i as u8 * 5))
    }

    #[test]
    fn a_kit_reads_back_however_it_was_saved() {
        let kit = render(&phrase(), "1 abandon 2 zoo", "2031-01-02");
        let wide: Vec<u8> = kit.replace('\n', "\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect();
        let titled = format!("My kithfs words:\n{}\n", phrase().words().collect::<Vec<_>>().join(" "));
        for bytes in [kit.as_bytes(), kit.to_uppercase().as_bytes(), &wide, titled.as_bytes()] {
            assert!(read(bytes).unwrap().words().eq(phrase().words()));
        }
    }

    #[test]
    fn a_typo_in_a_kit_is_named() {
        let third = phrase().words().nth(2).unwrap();
        let kit = render(&phrase(), "a", "2031-01-02").replace(&format!(" 3. {third}"), &format!(" 3. {third}q"));
        assert!(matches!(read(kit.as_bytes()), Err(PhraseError::UnknownWord { position: 3, .. })));
    }
}
