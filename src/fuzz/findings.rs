//! What fuzzing has found.

use std::path::Path;
use std::time::Duration;

use super::{CATALOGUE, Reach, Subject};
use crate::failure::Code;
use crate::format::Half;
use crate::link::tape::{self, LOOP, Port, TURN};
use crate::link::{Line, Link, LinkError, Sequences};

#[test]
fn a_monitor_that_trickles_text_in_place_of_an_echo_is_given_up() {
    let scratch = tempfile::tempdir().unwrap();
    let input = [b"\0\0", &TURN[..], &TURN, b"\r\n> ", &TURN, &LOOP, b"."].concat();
    assert_eq!(Subject::named("monitor").run(&input, scratch.path()), "write");
}

/// How far an attempt gets on a patient monitor with flow control, which says `tape`.
fn with_flow_control(tape: &[&[u8]]) -> Reach {
    let scratch = tempfile::tempdir().unwrap();
    let profile = b"prompt = '*'\necho = false\nxon-xoff = true\ntimeout-ms = 60000\n\
        [load]\ncommand = 'RX'\nformat = 'srec'\n";
    let input = [&profile[..], &TURN, &tape.concat()].concat();
    Subject::named("profile").run(&input, scratch.path())
}

#[test]
fn a_monitor_with_flow_control_that_never_stops_talking_is_given_up() {
    assert_eq!(with_flow_control(&[&TURN, &TURN, b"\r\n*", &TURN, &LOOP, b"."]), "write");
}

#[test]
fn a_monitor_that_floods_is_given_up_before_its_time_is_over() {
    for (flood, reach) in [(1 << 10, "write"), (1 << 20, "connect")] {
        assert_eq!(with_flow_control(&[&vec![b'.'; flood], &TURN, &TURN, b"\r\n*"]), reach);
    }
}

#[test]
fn a_half_with_no_name_but_its_extension_has_one_partner() {
    let job = b"files = [{ path = '.hxl' }]";
    assert_eq!(Subject::named("job").run(job, "".as_ref()), "build");
    assert_eq!(Half::High.name("rom/.HXL"), Path::new("rom/.HXH"));
}

#[test]
fn a_huge_name_is_not_compared_with_every_chip() {
    assert_eq!(CATALOGUE.get(&"a".repeat(1 << 20)).unwrap_err().code, Code::Usage);
}

#[test]
fn an_answer_that_comes_in_small_pieces_is_searched_once() {
    let until = |end: &[u8]| {
        tape::play(&[&LOOP[..], b"abc"].concat(), Port::PLAIN, || {
            let mut link = Link::open("tape", Line::plain(9600), Sequences::default()).unwrap();
            link.until(end, 1 << 18, Duration::ZERO)
        })
    };
    assert_eq!(until(b"cabca").unwrap(), b"abcabca");
    assert!(matches!(until(b"\n=> "), Err(LinkError::Endless(_))));
}
