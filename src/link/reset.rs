//! Modem lines, through which most boards are reset.

use std::time::Duration;

use super::{Deadline, Link, LinkError, sleep};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signal {
    Dtr,
    Rts,
    Break,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    /// An asserted line is low on a logic-level adapter.
    Set(Signal, bool),
    Wait(Duration),
    Break(Duration),
    Send(Vec<u8>),
}

impl Link {
    /// Runs the slot's entry sequence, if it has one.
    pub fn enter(&mut self) -> Result<(), LinkError> {
        if let Some(steps) = self.sequences.entry.clone() {
            self.entered = Some(self.play(&steps)?);
        }
        Ok(())
    }

    /// Runs the slot's exit sequence, which may start the target.
    pub fn leave(&mut self) -> Result<(), LinkError> {
        self.play(&self.sequences.exit.clone()).map(drop)
    }

    /// Runs a driver's reset sequence. On a port without modem lines it stops at once and returns
    /// false.
    ///
    /// A slot's entry sequence takes its place, unless nothing has been sent since that last ran.
    pub fn pulse(&mut self, steps: &[Step]) -> Result<bool, LinkError> {
        if self.entered.is_none() {
            self.enter()?;
        }
        if let Some(moved) = self.entered {
            return Ok(moved);
        }
        for step in steps {
            if !self.step(step)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Runs every step that the port can do. Returns whether a modem line was among them.
    fn play(&mut self, steps: &[Step]) -> Result<bool, LinkError> {
        let mut moved = false;
        for step in steps {
            moved |= self.step(step)? && matches!(step, Step::Set(..));
        }
        Ok(moved)
    }

    /// Returns false if the port lacks the line.
    fn step(&mut self, step: &Step) -> Result<bool, LinkError> {
        match step {
            Step::Set(signal, asserted) => return self.transport.signal(*signal, *asserted),
            Step::Wait(time) => sleep(*time),
            Step::Break(time) => {
                if self.transport.signal(Signal::Break, true)? {
                    sleep(*time);
                }
                return self.transport.signal(Signal::Break, false);
            }
            Step::Send(text) => {
                self.send(text)?;
                // The next step, or closing the port, would cut it short.
                sleep(Deadline(self.sent_by).left());
            }
        }
        Ok(true)
    }

    /// Resets an Arduino. A capacitor turns the edge on which DTR or RTS is asserted into a pulse.
    pub fn reset_arduino(&mut self) -> Result<bool, LinkError> {
        self.pulse(&[
            Step::Set(Signal::Dtr, false),
            Step::Set(Signal::Rts, false),
            // The capacitor recovers in 5 ms; the rest is for a slow adapter.
            Step::Wait(Duration::from_millis(50)),
            Step::Set(Signal::Dtr, true),
            Step::Set(Signal::Rts, true),
        ])
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc::{self, Sender};
    use std::time::Instant;

    use super::super::{Line, Sequences, Transport};
    use super::*;

    /// A pseudo-terminal has no modem lines, so only a fake can watch them.
    struct Recorder {
        changes: Sender<(Signal, bool, Instant)>,
        has_lines: bool,
    }

    impl Transport for Recorder {
        fn read(&mut self, _: &mut [u8], _: Deadline) -> Result<usize, LinkError> {
            Err(LinkError::Gone)
        }

        fn write(&mut self, _: &[u8], _: Deadline) -> Result<(), LinkError> {
            Ok(())
        }

        fn signal(&mut self, signal: Signal, asserted: bool) -> Result<bool, LinkError> {
            self.changes.send((signal, asserted, Instant::now())).unwrap();
            Ok(self.has_lines)
        }
    }

    fn reset(has_lines: bool) -> Vec<(Signal, bool, Instant)> {
        let (changes, seen) = mpsc::channel();
        let mut link = Link::over(Box::new(Recorder { changes, has_lines }), Line::plain(9600));
        assert_eq!(link.reset_arduino().unwrap(), has_lines);
        seen.try_iter().collect()
    }

    #[test]
    fn an_arduino_gets_an_asserting_edge_after_its_capacitor_has_recovered() {
        let seen = reset(true);
        let levels: Vec<_> = seen.iter().map(|&(signal, asserted, _)| (signal, asserted)).collect();
        let (dtr, rts) = (Signal::Dtr, Signal::Rts);
        assert_eq!(levels, [(dtr, false), (rts, false), (dtr, true), (rts, true)]);
        assert!(seen[2].2 - seen[1].2 >= Duration::from_millis(50));
    }

    #[test]
    fn an_entry_replaces_the_first_pulse_and_those_that_recover() {
        let (changes, seen) = mpsc::channel();
        let recorder = Box::new(Recorder { changes, has_lines: true });
        let sequences = Sequences::parse(Some("rts=on"), None).unwrap();
        let mut link = Link { sequences, ..Link::over(recorder, Line::plain(9600)) };
        link.enter().unwrap();
        for _ in 0..2 {
            assert!(link.reset_arduino().unwrap());
            assert_eq!(seen.try_iter().map(|change| change.0).collect::<Vec<_>>(), [Signal::Rts]);
            link.send(b"?").unwrap();
        }
    }

    #[test]
    fn a_port_without_modem_lines_skips_the_pulse() {
        assert_eq!(reset(false).len(), 1);
    }
}
