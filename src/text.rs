//! Text as people write it: numbers in either base, and files in the encodings that editors save.

use std::borrow::Cow;
use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use serde::{Deserialize, Deserializer};

/// The most bytes in a settings, job or chip file.
pub const TOML_LIMIT: u64 = 1 << 20;

/// Parses a decimal or `0x` hex number that must fit `T`.
pub fn number<T: TryFrom<i128>>(text: &str) -> Result<T, String> {
    let trimmed = text.trim();
    let (sign, unsigned) = trimmed.strip_prefix('-').map_or((1, trimmed), |rest| (-1, rest));
    let hex = unsigned.strip_prefix("0x").or_else(|| unsigned.strip_prefix("0X"));
    let value = u64::from_str_radix(hex.unwrap_or(unsigned), if hex.is_some() { 16 } else { 10 })
        .map_err(|_| format!("`{text}` is not a decimal or 0x hex number"))?;
    T::try_from(sign * i128::from(value)).map_err(|_| format!("{text} is out of range"))
}

/// Parses `FIRST-LAST`, which includes the last, or `FIRST+LENGTH`.
pub fn range(text: &str) -> Result<Range<u64>, String> {
    let form = || format!("`{text}` is not FIRST-LAST or FIRST+LENGTH");
    let (first, second) = text.split_once(['-', '+']).ok_or_else(form)?;
    let (start, second) = (u64::from(number::<u32>(first)?), number::<u64>(second)?);
    let end = second.saturating_add(if text.contains('+') { start } else { 1 });
    match start < end && end <= 1 << 32 {
        true => Ok(start..end),
        false => Err(format!("{text} is empty, or reaches beyond 4 GiB")),
    }
}

/// What comes before the first `mark`, and what follows it if there is one.
pub fn halves(text: &str, mark: char) -> (&str, Option<&str>) {
    text.split_once(mark).map_or((text, None), |(head, tail)| (head, Some(tail)))
}

/// Decodes a TOML file saved as UTF-8 or UTF-16, with any line ending.
///
/// Bytes of a legacy code page become U+FFFD: harmless in a comment, and in a name they match nothing.
pub fn decode(bytes: &[u8]) -> String {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [1..=255, 0, ..] => (UTF_16LE, 0),
        [0, 1..=255, ..] => (UTF_16BE, 0),
        _ => (UTF_8, 0),
    });
    let (text, _) = encoding.decode_without_bom_handling(&bytes[mark..]);
    text.trim_end_matches('\u{1a}').replace("\r\n", "\n").replace('\r', "\n")
}

/// Reads and decodes a TOML file.
pub fn read(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    File::open(path)?.take(TOML_LIMIT + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > TOML_LIMIT {
        return Err(io::Error::other("it is larger than the limit of 1 MiB"));
    }
    Ok(decode(&bytes))
}

/// Whether the name ends in `.toml`, in either case, and is not hidden.
pub fn is_toml(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy().to_ascii_lowercase();
    name.ends_with(".toml") && !name.starts_with('.')
}

/// A range of addresses with its last byte, as data sheets print it.
pub fn span(range: &Range<u64>) -> String {
    format!("0x{:04X}-0x{:04X}", range.start, range.end.saturating_sub(1))
}

/// A size in the largest unit that gives a whole number.
pub fn size(bytes: u64) -> String {
    let units = [(1 << 30, "GiB"), (1 << 20, "MiB"), (1 << 10, "KiB")];
    match units.iter().find(|(unit, _)| bytes >= *unit && bytes.is_multiple_of(*unit)) {
        Some((unit, name)) => format!("{} {name}", bytes / unit),
        None if bytes == 1 => "1 byte".into(),
        None => format!("{bytes} bytes"),
    }
}

/// The start of a device's reply: quoted if it is text, else in hex.
pub fn reply(bytes: &[u8]) -> String {
    let is_text = bytes.iter().all(|byte| matches!(byte, b' '..=b'~' | b'\r' | b'\n' | b'\t'));
    let shown = &bytes[..bytes.len().min(if is_text { 120 } else { 16 })];
    let more = if shown.len() < bytes.len() { "..." } else { "" };
    if is_text {
        return format!("\"{}{more}\"", shown.escape_ascii());
    }
    shown.iter().map(|byte| format!("{byte:02X}")).collect::<Vec<_>>().join(" ") + more
}

/// Escapes control characters, so that a file name or a device's reply cannot forge a line of output.
pub fn printable(text: &str) -> Cow<'_, str> {
    if !text.contains(char::is_control) {
        return text.into();
    }
    let escape = |c: char| if c.is_control() { c.escape_default().to_string() } else { c.into() };
    text.chars().map(escape).collect::<String>().into()
}

/// "Did you mean `x`? " for the closest of `known`, or nothing when none is close.
pub fn suggest<'a>(wrong: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    // Nothing known is near so long, and each comparison takes time and memory by the letter.
    if wrong.len() > 512 {
        return String::new();
    }
    let wrong = wrong.to_ascii_lowercase();
    let scored = known.into_iter().map(|name| (strsim::damerau_levenshtein(&wrong, name), name));
    match scored.min() {
        Some((distance, name)) if distance <= 1 + name.len() / 3 => {
            format!("Did you mean `{name}`? ")
        }
        _ => String::new(),
    }
}

/// Names the line of a TOML error, on one line.
pub fn toml_error(text: &str, error: &toml::de::Error) -> String {
    let cause = with_hint(error.message());
    match error.span().and_then(|span| text.get(..span.start)) {
        Some(before) => format!("line {}: {}", before.split('\n').count(), cause),
        None => cause,
    }
}

/// Deserializes with errors that name the key, and the nearest valid one if it is unknown.
pub fn strict<'de, T: Deserialize<'de>>(from: impl Deserializer<'de>) -> Result<T, String> {
    serde_path_to_error::deserialize(from).map_err(|error| {
        let cause = with_hint(error.inner().to_string().lines().next().unwrap_or_default());
        match error.path().to_string().as_str() {
            "." => cause,
            key => format!("{key}: {cause}"),
        }
    })
}

/// Serde words it "unknown field `a`, expected one of `b`, `c`".
fn with_hint(cause: &str) -> String {
    let mut quoted = cause.split('`').skip(1).step_by(2);
    match quoted.next() {
        Some(wrong) if cause.starts_with("unknown field") => {
            let known: Vec<_> = quoted.collect();
            let hint = suggest(wrong, known.iter().copied());
            format!("unknown key `{wrong}`. {hint}The keys here are {}", known.join(", "))
        }
        _ => cause.into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_come_in_both_bases_and_must_fit() {
        assert_eq!(number::<u32>("0x1F"), Ok(31));
        assert_eq!(number::<u32>("010"), Ok(10));
        assert_eq!(number::<i64>("-0X10"), Ok(-16));
        for bad in ["", "0x", "1F", "256", "-1", "1.0"] {
            assert!(number::<u8>(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn every_encoding_gives_the_same_text() {
        let utf16: Vec<u8> = "a = 1\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
        let marked = [&[0xFF, 0xFE], &utf16[..]].concat();
        for bytes in [&b"\xEF\xBB\xBFa = 1\n"[..], b"a = 1\r", &utf16, &marked] {
            assert_eq!(decode(bytes), "a = 1\n");
        }
    }

    #[test]
    fn control_characters_are_escaped() {
        assert_eq!(printable("é\n\u{1b}[2J"), "é\\n\\u{1b}[2J");
    }
}
