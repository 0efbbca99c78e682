//! Text as people save it, and other people's text made fit for a terminal.

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line} is not UTF-8 or UTF-16 text; save the file as UTF-8")]
pub struct NotText {
    line: usize,
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and ends every line with `\n`.
pub fn decode(bytes: &[u8]) -> Result<String, NotText> {
    let text = decode_lossy(bytes);
    match text.find(char::REPLACEMENT_CHARACTER) {
        Some(at) => Err(NotText { line: text[..at].matches('\n').count() + 1 }),
        None => Ok(text),
    }
}

/// Works like [`decode`] but never fails, for text in which only the ASCII matters.
pub fn decode_lossy(bytes: &[u8]) -> String {
    let decode_utf16 = |unit_of: fn([u8; 2]) -> u16| {
        let (pairs, _) = bytes.as_chunks();
        let units: Vec<u16> = pairs.iter().copied().map(unit_of).collect();
        String::from_utf16_lossy(&units)
    };
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => decode_utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => decode_utf16(u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    let text = text.replace(['\u{feff}', '\u{200b}'], "").replace("\r\n", "\n").replace('\r', "\n");
    text.trim_end_matches(['\u{1a}', '\0']).to_owned()
}

/// Whether a character can move the cursor or reorder the text around it.
pub fn is_unprintable(c: char) -> bool {
    c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Puts a file name or a peer's words on one line, with everything unprintable escaped.
pub fn printable(bytes: &[u8]) -> String {
    let mut shown = String::new();
    for part in bytes.utf8_chunks() {
        for c in part.valid().chars() {
            if is_unprintable(c) { shown.extend(c.escape_default()) } else { shown.push(c) }
        }
        for byte in part.invalid() {
            // No invalid byte is ASCII, so each is escaped as `\xNN`.
            shown.extend(byte.escape_ascii().map(char::from));
        }
    }
    shown
}

/// Gives "1 file" or "41,203 files".
pub fn count(number: impl TryInto<u64>, noun: &str) -> String {
    let number = number.try_into().unwrap_or(u64::MAX);
    let ending = if number == 1 { "" } else { "s" };
    format!("{} {noun}{ending}", indicatif::HumanCount(number))
}

/// Gives "nas", "nas and desk" or "nas, desk and laptop". A long list is cut short.
pub fn names(all: &[String]) -> String {
    const MOST: usize = 6;
    match all {
        [] => String::new(),
        [only] => only.clone(),
        _ if all.len() > MOST => format!("{} and {}", all[..MOST - 1].join(", "), count(all.len() - MOST + 1, "other")),
        [others @ .., last] => format!("{} and {last}", others.join(", ")),
    }
}

/// Gives "3 days" or "5 minutes".
pub fn duration(seconds: u64) -> String {
    indicatif::HumanDuration(std::time::Duration::from_secs(seconds)).to_string()
}

/// Gives a size such as "62.1 GB".
pub fn size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).display().si().to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_saving_reads_alike() {
        let dos = "\u{feff}a = \"é\"\r\nb\r\n";
        let little: Vec<u8> = dos.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = dos.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in [dos.as_bytes(), &little, &little[2..], &big, &big[2..], "a = \"é\"\rb\r".as_bytes()] {
            assert_eq!(decode(bytes).unwrap(), "a = \"é\"\nb\n");
        }
    }

    #[test]
    fn a_legacy_code_page_is_not_guessed() {
        assert_eq!(decode(b"a\nb = \xe9"), Err(NotText { line: 2 }));
    }

    #[test]
    fn names_cannot_drive_a_terminal() {
        assert_eq!(printable(b"a\x1b[2J\n\xe8\xc3\xa9"), "a\\u{1b}[2J\\n\\xe8é");
    }
}
