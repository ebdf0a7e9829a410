//! Changes that keep an input's shape, so that they get past its parser.

use std::ops::Range;

use fastrand::Rng;

use crate::link::tape::{GONE, LOOP, PAUSE, TURN};

const NUMBERS: &str = "0 1 2 3 4 7 8 16 17 24 32 64 255 256 65535 65536 4294967295 4294967296 \
    9223372036854775807 18446744073709551615 -1 0x7FFF 0xFFFFFFFF FFFF FFFFFFFF FFFFFFFFFFFFFFFF";
const PIECES: [&[u8]; 8] = [&TURN, &PAUSE, &LOOP, &GONE, b"\r\n", b".", b"\xFF", b"\xC3\xA9"];

pub fn mutate(input: &mut Vec<u8>, rng: &mut Rng) {
    let (at, other) = (place(input, rng), place(input, rng));
    let piece = at..input.len().min(at + rng.usize(1..5));
    let (old, new) = match rng.u8(..12) {
        0 => (piece, Vec::new()),
        1 => (at..at, PIECES[rng.usize(..PIECES.len())].into()),
        2 => (piece.clone(), vec![[0, 0x7F, 0x80, 0xFF][rng.usize(..4)]; piece.len()]),
        3 => (piece.clone(), input[piece].iter().map(|byte| byte ^ (1 << rng.u8(..8))).collect()),
        // The device says one thing for ever.
        4 => (
            piece.end..input.len(),
            [&LOOP, &input[other..input.len().min(other + rng.usize(1..24))]].concat(),
        ),
        5 => (at..input.len(), [&LOOP[..], PIECES[rng.usize(4..PIECES.len())]].concat()),
        6 => (line(input, at), Vec::new()),
        7 => (line(input, at).start..line(input, at).start, input[line(input, other)].into()),
        8 => (word(input, at), input[word(input, other)].into()),
        _ => {
            let digit = input[at..].iter().position(u8::is_ascii_digit).map_or(at, |n| at + n);
            let numbers: Vec<_> = NUMBERS.split(' ').collect();
            (word(input, digit), numbers[rng.usize(..numbers.len())].into())
        }
    };
    input.splice(old, new);
}

/// A long tape is mostly a chip's contents, so its start and its turns are preferred.
fn place(input: &[u8], rng: &mut Rng) -> usize {
    let most = if rng.u8(..4) == 0 { input.len().min(256) } else { input.len() };
    let at = rng.usize(..=most);
    let turn = input[at..].windows(2).position(|pair| pair == TURN).filter(|_| rng.bool());
    turn.map_or(at, |turn| input.len().min(at + turn + 2 + rng.usize(..8)))
}

fn word(input: &[u8], at: usize) -> Range<usize> {
    around(input, at, u8::is_ascii_alphanumeric)
}

fn line(input: &[u8], at: usize) -> Range<usize> {
    let text = around(input, at, |byte| *byte != b'\n');
    text.start..input.len().min(text.end + 1)
}

fn around(input: &[u8], at: usize, belongs: fn(&u8) -> bool) -> Range<usize> {
    let before = input[..at].iter().rev().take_while(|byte| belongs(byte)).count();
    at - before..at + input[at..].iter().take_while(|byte| belongs(byte)).count()
}
