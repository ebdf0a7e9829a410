//! The entries of a CSV or SQTP file, each one once.

use std::collections::HashMap;
use std::fmt::Display;
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;

use encoding_rs::{Encoding, WINDOWS_1252};

use super::serial::{Serial, from_hex, key};
use crate::failure::{Code, Failure};
use crate::text;

const SIZE_LIMIT: u64 = 64 << 20;
const ENTRY_LIMIT: usize = 1_000_000;

#[derive(Debug, Default)]
pub struct List {
    /// Of the value, then of the other cells, in lower case.
    pub headings: Vec<String>,
    /// Where an SQTP file's records go.
    pub address: Option<u64>,
    entries: Vec<Entry>,
    /// By key: the line, and the index unless it is marked used.
    seen: HashMap<String, (u64, Option<usize>)>,
}

#[derive(Debug)]
struct Entry {
    value: String,
    /// Without the empty ones at the end.
    others: Vec<String>,
}

pub fn refuse(line: u64, cause: impl Display, next_step: &str) -> Failure {
    Failure::new(Code::Config, cause, next_step).within(format!("line {line}"))
}

impl List {
    pub fn load(
        path: &Path,
        parse: impl FnOnce(&str) -> Result<List, Failure>,
    ) -> Result<List, Failure> {
        let unread = |error| Failure::new(Code::Config, error, "Check the pool's file.");
        let list = read(path).map_err(unread).and_then(|(text, is_unicode)| {
            let list = parse(&text)?;
            if list.seen.is_empty() {
                return Err(unread(io::Error::other("it holds no values")));
            }
            if is_unicode { Ok(list) } else { list.ascii_only() }
        });
        list.map_err(|failure| failure.within(path.display()))
    }

    /// A file does not name its code page, so a guessed letter must never reach a chip.
    fn ascii_only(mut self) -> Result<List, Failure> {
        for Entry { value, others } in &mut self.entries {
            if !value.is_ascii() {
                let cause = "the value has a letter of an unknown code page";
                return Err(refuse(self.seen[&key(value)].0, cause, "Save the list as UTF-8."));
            }
            others.iter_mut().filter(|cell| !cell.is_ascii()).for_each(|c| *c = "\u{FFFD}".into());
        }
        Ok(self)
    }

    pub fn add(&mut self, line: u64, value: String, others: Vec<String>) -> Result<(), Failure> {
        self.note(line, &value, Some(self.entries.len()))?;
        self.entries.push(Entry { value, others });
        Ok(())
    }

    /// An entry that is never handed out, but that no other may repeat.
    pub fn add_used(&mut self, line: u64, value: &str) -> Result<(), Failure> {
        self.note(line, value, None)
    }

    fn note(&mut self, line: u64, value: &str, index: Option<usize>) -> Result<(), Failure> {
        if self.seen.len() == ENTRY_LIMIT {
            let cause = format!("the list is longer than the limit of {ENTRY_LIMIT} values");
            return Err(refuse(line, cause, "Split it."));
        }
        match self.seen.insert(key(value), (line, index)) {
            Some((first, _)) => {
                let cause = format!("the value is a duplicate of that on line {first}");
                Err(refuse(line, cause, "Remove one of them."))
            }
            None => Ok(()),
        }
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn position(&self, key: &str) -> Option<usize> {
        self.seen.get(key)?.1
    }

    pub fn get(&self, index: usize) -> Serial {
        let Entry { value, others } = &self.entries[index];
        let cells = others.iter().cloned().chain(std::iter::repeat(String::new()));
        let columns = self.headings.iter().skip(1).cloned().zip(cells);
        Serial {
            value: value.clone(),
            counted: false,
            columns: columns.collect(),
            record: self.address.and_then(|at| Some((at, from_hex(value.strip_prefix("0x")?)?))),
        }
    }
}

/// The text, and whether its encoding is certain.
fn read(path: &Path) -> io::Result<(String, bool)> {
    // Opening a pipe would wait for ever.
    if !fs::metadata(path)?.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    let mut bytes = Vec::new();
    File::open(path)?.take(SIZE_LIMIT + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > SIZE_LIMIT {
        let limit = text::size(SIZE_LIMIT);
        return Err(io::Error::other(format!("it is larger than the limit of {limit}")));
    }
    if bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xD0\xCF\x11\xE0") {
        return Err(io::Error::other("it is a workbook, which must be saved as CSV first"));
    }
    // Excel's plain "CSV" is in the system's code page.
    let is_unicode =
        Encoding::for_bom(&bytes).is_some() || bytes.contains(&0) || str::from_utf8(&bytes).is_ok();
    Ok(match is_unicode {
        true => (text::decode(&bytes), true),
        false => (text::decode(WINDOWS_1252.decode(&bytes).0.as_bytes()), false),
    })
}

#[cfg(test)]
mod tests {
    use super::super::sheet;

    #[test]
    fn a_short_row_takes_no_room_for_the_columns_that_it_lacks() {
        let list = sheet::read("a,serial,b,c\n,1\n,2,B\n", Some("serial"), false).unwrap();
        assert_eq!([0, 1].map(|row| list.entries[row].others.len()), [0, 2]);
        assert_eq!(["a", "b", "c"].map(|name| list.get(1).columns[name].clone()), ["", "B", ""]);
    }
}
