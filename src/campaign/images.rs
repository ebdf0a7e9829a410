//! Random images, and what a chip holds before it is burnt.

use std::collections::BTreeMap;
use std::ops::Range;

use fastrand::Rng;

use super::bench::{Bench, Place, pick};
use crate::chip::Kind;

/// Bytes by image address.
pub type Bytes = BTreeMap<u64, u8>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    Dense,
    Sparse,
    Repeating,
    PartlyBlank,
}

/// An image for the main memory, and for each other region half of the time.
pub fn image(rng: &mut Rng, bench: &Bench) -> (Shape, Bytes) {
    let shape = pick(rng, &[Shape::Dense, Shape::Sparse, Shape::Repeating, Shape::PartlyBlank]);
    let mut image = Bytes::new();
    for (index, place) in bench.places.iter().enumerate() {
        if index > 0 && rng.bool() {
            continue;
        }
        for count in 0..if shape == Shape::Sparse { rng.usize(1..6) } else { 1 } {
            let longest = if shape == Shape::Sparse { 40 } else { pick(rng, &[300, 1100, 2200]) };
            let mut span = span(rng, place, longest);
            if bench.is_anchored && count == 0 {
                span = place.range.start..place.range.start + (span.end - span.start);
            }
            image.extend(span.clone().zip(filling(rng, shape, place, span)));
        }
    }
    // An image of blanks alone is refused where it could not be told from an empty socket.
    if let Some(mut first) = image.first_entry() {
        *first.get_mut() &= !(1 << rng.u8(..8));
    }
    for (&at, byte) in &mut image {
        let region = bench.fitted.region_at(at).unwrap();
        *byte &= region.width_at(at);
        if bench.hides(at) {
            *byte = region.blank_at(at);
        }
    }
    (shape, image)
}

/// `image` as it might be after a small change to its source.
pub fn edited(rng: &mut Rng, image: &Bytes) -> Bytes {
    let mut image = image.clone();
    for _ in 0..rng.u8(..3) {
        let index = rng.usize(..image.len());
        *image.values_mut().nth(index).unwrap() ^= 1 << rng.u8(..8);
    }
    image
}

/// Whole words of `place`: at its start, at its end, at a round address or anywhere.
fn span(rng: &mut Rng, place: &Place, longest: u64) -> Range<u64> {
    let (word, Range { start, end }) = (place.region.word_bytes, place.range.clone());
    let length = match rng.u8(..4) {
        0 => longest.next_power_of_two() / 2,
        _ => rng.u64(1..=longest).next_multiple_of(word),
    };
    let length = length.min(end - start);
    let room = end - start - length;
    let offset = match rng.u8(..8) {
        0..3 => 0,
        3..6 if place.from_start && rng.u8(..8) > 0 => rng.u64(..=room.min(0x2000)),
        3 => room,
        4 => rng.u64(..=room) & !0xFF,
        5 => rng.u64(..=room),
        _ => rng.u64(..=room.min(0x1000)),
    };
    let first = start + offset / word * word;
    first..first + length
}

fn filling(rng: &mut Rng, shape: Shape, place: &Place, span: Range<u64>) -> Vec<u8> {
    let mut bytes: Vec<_> = span.clone().map(|_| rng.u8(..)).collect();
    match shape {
        Shape::Dense | Shape::Sparse => {}
        Shape::Repeating => {
            let period = 1 << rng.u8(..9);
            (period..bytes.len()).for_each(|index| bytes[index] = bytes[index - period]);
        }
        Shape::PartlyBlank => {
            let stretch = 4 << rng.u8(..8);
            for (at, piece) in span.step_by(stretch).zip(bytes.chunks_mut(stretch)) {
                if rng.bool() {
                    piece.copy_from_slice(&place.region.blank(at..at + piece.len() as u64));
                }
            }
        }
    }
    bytes
}

/// Nothing, other data around the image, the image itself with some bytes changed, or a copy of it
/// one address line away. A write-once chip gets only what the image can still be burnt over.
pub fn earlier(rng: &mut Rng, bench: &Bench, image: &Bytes) -> Bytes {
    let mut held = Bytes::new();
    for place in bench.places.iter().filter(|place| place.region.kind != Kind::Config) {
        let (Range { start, end }, origin) = (place.range.clone(), place.region.start);
        let own = || image.range(start..end).map(|(&at, &byte)| (at, byte));
        match rng.u8(..6) {
            0 | 1 => {}
            2 | 3 => {
                let mut next = start;
                for (at, _) in own() {
                    let around = next.max(at.saturating_sub(300))..end.min(at + 300);
                    next = around.end;
                    held.extend(around.map(|at| (at, rng.u8(..))));
                }
                held.extend(span(rng, place, 2000).map(|at| (at, rng.u8(..))));
            }
            4 => held.extend(own().map(|(at, b)| (at, if rng.u8(..) == 0 { !b } else { b }))),
            _ => {
                let line = 1 << rng.u32(..place.region.size.ilog2());
                let copy = own().map(|(at, byte)| (origin + ((at - origin) ^ line), byte));
                held.extend(copy.filter(|(at, _)| place.range.contains(at)));
            }
        }
        if place.is_write_once {
            for (at, byte) in own() {
                held.entry(at).and_modify(|held| *held |= byte);
            }
            // With no bit left to burn, nothing could show the socket to work.
            held.remove(image.keys().next().unwrap());
        }
    }
    held
}
