//! The answers of an RFC 2217 server. An input is a tape.

use std::time::Duration;

use super::{PASS, Reach};
use crate::link::tape::{self, Port, TURN};
use crate::link::{Line, Link, LinkError, Sequences};

const WAIT: Duration = Duration::from_secs(1);

/// A server that agrees to all that `run` asks.
pub fn seeds() -> Vec<Vec<u8>> {
    let answer = |body: &[u8]| [&TURN[..], &[255, 250, 44], body, &[255, 240]].concat();
    let baud = answer(&[101, 0, 0, 0x25, 0x80]);
    let mut parts = vec![
        [&TURN[..], b"banner\r\n\xFF\xFD\x2C\xFF\xFD\x00\xFF\xFB\x00\xFF\xFB\x01"].concat(),
        [&TURN[..], &baud, &answer(&[102, 8]), &answer(&[103, 1]), &answer(&[104, 1])].concat(),
    ];
    for body in [[105, 1], [112, 3], [105, 9], [105, 12], [105, 8], [105, 11]] {
        parts.extend([answer(&body), baud.clone()]);
    }
    parts
        .push([&TURN[..], b"\xFF\xFF\xFF\xF1abc\xFF\xFA\x2C\x6B\x30\xFF\xF0 ready\nmore"].concat());
    vec![parts.concat()]
}

pub fn run(input: &[u8]) -> Reach {
    let talk = |link: &mut Link| -> Result<bool, LinkError> {
        link.send(b"\xFF?")?;
        link.array::<4>(WAIT)?;
        link.until(b"\n", 64, WAIT)?;
        link.settle(WAIT / 10, WAIT)
    };
    tape::play(input, Port::PLAIN, || {
        let opened = Link::open("rfc2217://tape:1", Line::plain(9600), Sequences::default());
        let Ok(mut link) = opened else { return "open" };
        match link.reset_arduino().map(|_| talk(&mut link)) {
            Err(_) => "reset",
            Ok(Err(_)) => "data",
            Ok(Ok(_)) => PASS,
        }
    })
}
