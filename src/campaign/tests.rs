use std::ops::Range;
use std::sync::LazyLock;

use super::run::Flaw;
use super::{campaign, protocol_of, tally};
use crate::image::Image;
use crate::protocol::{self, Area, Driver, Identity, Outcome, Protocol, Session};

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().expect(name))
}

/// Short, unless `tests/campaign` asks for more.
#[test]
fn no_fault_makes_a_record_lie_or_a_slot_unusable() {
    let (first, count) = (setting("CAMPAIGN_SEED", 0), setting("CAMPAIGN_RUNS", 24));
    let width = setting("CAMPAIGN_WIDTH", 24) as usize;
    let mut seeds: Vec<_> = (first..first + count).collect();
    if let Ok(name) = std::env::var("CAMPAIGN_DRIVER") {
        let name = protocol::find(&name).unwrap().name;
        seeds.retain(|&seed| protocol_of(seed).name == name);
    }
    let runs = campaign(seeds, width, protocol_of);
    if let [only] = &runs[..] {
        println!("{only}");
    }
    println!("\n{}", tally::table(&runs));
    let flawed: Vec<_> = runs.iter().filter(|run| run.flaw.is_some()).map(|run| run.seed).collect();
    assert!(flawed.is_empty(), "`tests/campaign 1 SEED` repeats each of {flawed:?}");
    let bitten = runs.iter().filter(|run| run.was_bitten).count();
    assert!(runs.len() < 12 || bitten > runs.len() / 2, "only {bitten} runs met their faults");
}

/// A driver whose reads give back what was written, whatever the chip holds.
struct Echo {
    real: Box<dyn Driver>,
    written: Image,
}

impl Driver for Echo {
    fn areas(&self) -> Vec<Area> {
        self.real.areas()
    }

    fn connect(&mut self, session: &mut Session) -> Outcome<Identity> {
        self.real.connect(session)
    }

    fn erase(&mut self, session: &mut Session, range: Range<u64>) -> Outcome {
        self.real.erase(session, range)
    }

    fn write(&mut self, session: &mut Session, address: u64, data: &[u8]) -> Outcome {
        self.written.put(address, data);
        self.real.write(session, address, data)
    }

    fn read(&mut self, session: &mut Session, address: u64, data: &mut [u8]) -> Outcome {
        self.real.read(session, address, data)?;
        (address..).zip(data).for_each(|(at, byte)| *byte = self.written.get(at).unwrap_or(*byte));
        Ok(())
    }

    fn disconnect(&mut self, session: &mut Session, start: bool) -> Outcome {
        self.real.disconnect(session, start)
    }
}

#[test]
fn a_broken_verify_is_caught() {
    static BROKEN: LazyLock<Protocol> = LazyLock::new(|| Protocol {
        prepare: |setup| {
            let real = protocol::find("stk500v1")?.driver(setup)?;
            Ok(Box::new(Echo { real, written: Image::default() }))
        },
        ..*protocol::find("stk500v1").unwrap()
    });
    let runs = campaign((0..12).collect(), 12, |_| &BROKEN);
    let caught = runs.iter().filter(|run| matches!(run.flaw, Some(Flaw::FalsePass(_))));
    let faults: Vec<_> = caught.map(|run| run.faults.len()).collect();
    assert!(!faults.is_empty() && !faults.contains(&0), "{faults:?}");
}
