//! SQTP and CSV lists. An input's first byte says how the rest is to be read.

use std::collections::HashSet;
use std::fs;
use std::path::Path;

use super::{PASS, Reach};
use crate::pool::{WrittenPool, from_hex, to_hex};

const CSV_TABLES: [&str; 4] = [
    "csv = 'list'\ncolumn = 'serial'",
    "csv = 'list'",
    "csv = 'list'\ncolumn = 'serial'\nmac = true",
    "csv = 'list'\nmac = true",
];

pub fn sqtp_seeds() -> Vec<Vec<u8>> {
    let list = ":020000040001F9\r\n; lot 7\r\n;040000000134003493\r\n:040000000234003492\r\n\
        :040000000334003491\r\n:00000001FF\r\n";
    vec![[b"\0", list.as_bytes()].concat(), [b"\x01", list.as_bytes()].concat()]
}

pub fn csv_seeds() -> Vec<Vec<u8>> {
    let utf16 = "\u{FEFF}Serial\tKey\r\n007\tAA\r\n008\tBB".encode_utf16();
    vec![
        b"\0\xEF\xBB\xBFSerial,Key\r\n007,\"A,A\"\r\n0x08,12E34\r\n".into(),
        b"\0Ger\xE4te, 2026;;\n;;\nKey; SERIAL ;\n\xE4;SN7;\n\n;;\nBB;=\"008\";\n".into(),
        b"\0sep=|\r2026\rserial|key\r007|AA\r008|BB".into(),
        [0].into_iter().chain(utf16.flat_map(u16::to_le_bytes)).collect(),
        b"\x01Lot 42\n\nserial,\n007,\n008,\n".into(),
        b"\x02serial;key\n00:11:22:33:44:55;1\n0011.2233.4456;2\n".into(),
        b"\x03001122334459\n00-11-22-33-44-5a\n".into(),
    ]
}

pub fn sqtp(input: &[u8], scratch: &Path) -> Reach {
    let [how, file @ ..] = input else { return "refused" };
    // Few changes would get past a record's checksum by themselves.
    let mended = str::from_utf8(file).ok().filter(|_| how % 2 == 1);
    let mended = mended.map(|text| text.lines().map(with_checksum).collect::<String>());
    read("sqtp = 'list'", mended.as_ref().map_or(file, |text| text.as_bytes()), scratch)
}

fn with_checksum(line: &str) -> String {
    let record = line.split_at_checked(1).and_then(|(mark, rest)| Some((mark, from_hex(rest)?)));
    let Some((mark, mut bytes)) = record else { return format!("{line}\n") };
    bytes.pop();
    bytes.push(bytes.iter().fold(0, |sum: u8, byte| sum.wrapping_sub(*byte)));
    format!("{mark}{}\n", to_hex(&bytes, ""))
}

pub fn csv(input: &[u8], scratch: &Path) -> Reach {
    let [how, file @ ..] = input else { return "refused" };
    read(CSV_TABLES[usize::from(*how) % CSV_TABLES.len()], file, scratch)
}

/// A list that is taken must never give one number twice, and must find each that it gives.
fn read(table: &str, file: &[u8], scratch: &Path) -> Reach {
    fs::write(scratch.join("list"), file).unwrap();
    let Ok(pool) = toml::from_str::<WrittenPool>(table).unwrap().load(scratch) else {
        return "refused";
    };
    let mut keys = HashSet::new();
    for index in 0..pool.len() {
        let serial = pool.get(index).unwrap();
        assert!(keys.insert(serial.key()), "{serial:?} comes twice");
        assert_eq!(pool.position(&serial.value), Some(index), "{serial:?}");
    }
    assert_eq!(pool.definition().length, pool.len());
    PASS
}
