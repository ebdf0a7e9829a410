//! What happened in one attempt. The command line, the API and the drop folder all give this.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::reflash::Reflash;
use super::{Phase, Target};
use crate::chip::Chip;
use crate::failure::{Code, Failure};
use crate::protocol::{Options, Proof};
use crate::recipe::{Firmware, Member, Source, Transform};

/// Stored as JSON, so a field that is added later needs a default.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Record {
    /// Only in a search of a whole line.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub station: Option<String>,
    /// Its place among a station's records.
    pub id: Option<i64>,
    pub job: Option<i64>,
    pub slot: Option<String>,
    pub operation: String,
    pub port: String,
    pub protocol: String,
    pub chip: Option<String>,
    pub result: Verdict,
    pub chip_state: ChipState,
    pub image_sha256: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub base_sha256: Option<String>,
    pub label_checksum: Option<String>,
    /// Which chip of a set this is.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub member: Option<Member>,
    pub files: Vec<Source>,
    #[schemars(with = "Vec<serde_json::Map<String, serde_json::Value>>")]
    pub transforms: Vec<Transform>,
    pub options: Options,
    /// Data of the image that the user let be left out, since the device cannot write it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub left_out: Vec<Range<u64>>,
    /// The factory's values, as they were saved before erasing.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub calibration: BTreeMap<String, String>,
    /// Pool name to value.
    pub serials: BTreeMap<String, String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub barcode: Option<String>,
    /// The programmer's or bootloader's name and version.
    pub device: Option<String>,
    pub chip_id: Option<String>,
    #[schemars(with = "String", extend("format" = "date-time"))]
    pub started_at: Timestamp,
    #[schemars(with = "String", extend("format" = "date-time"))]
    pub ended_at: Timestamp,
    pub seconds: f64,
    pub phases: BTreeMap<Phase, f64>,
    pub verification: Verification,
    /// Present if pages were left unwritten, since the slot's last passed image had them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reflash: Option<Reflash>,
    pub retries: u32,
    pub warnings: Vec<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error: Option<Failure>,
    /// In the record that stands for a whole set, those of its chips.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub set: Vec<Record>,
    /// The chip turned out to be one that has already been burnt.
    #[serde(skip)]
    pub is_left_over: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Verdict {
    Pass,
    Fail,
    Unverified,
    Interrupted,
    Cancelled,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum ChipState {
    Untouched,
    /// Erased or written in part.
    Incomplete,
    /// Everything was written, which does not say that it is right.
    Written,
    Unknown,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Verification {
    pub method: Proof,
    /// The bytes found to be right, those kept or left blank around the image included.
    pub bytes: u64,
    /// The regions found to be right, in that order.
    pub regions: Vec<String>,
    /// Present if the image turns code protection on: the regions verified before it did.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub before_lock: Option<Vec<String>>,
}

impl Record {
    /// An open record. It says `interrupted`, which is true of it if it is never closed.
    pub fn begin(operation: &str, target: &Target) -> Record {
        let now = now();
        Record {
            station: None,
            id: None,
            job: None,
            slot: None,
            operation: operation.into(),
            port: target.port.clone(),
            protocol: target.protocol.name.into(),
            chip: None,
            result: Verdict::Interrupted,
            chip_state: ChipState::Untouched,
            image_sha256: None,
            base_sha256: None,
            barcode: None,
            label_checksum: None,
            member: None,
            files: Vec::new(),
            transforms: Vec::new(),
            options: target.options.clone(),
            left_out: Vec::new(),
            calibration: BTreeMap::new(),
            serials: BTreeMap::new(),
            device: None,
            chip_id: None,
            started_at: now,
            ended_at: now,
            seconds: 0.0,
            phases: BTreeMap::new(),
            verification: Verification::default(),
            reflash: None,
            retries: 0,
            warnings: Vec::new(),
            error: None,
            set: Vec::new(),
            is_left_over: false,
        }
    }

    /// Says what the chip is to hold.
    pub fn describe(&mut self, firmware: &Firmware, chip: &Chip) {
        self.image_sha256 = Some(firmware.sha256.clone());
        self.base_sha256.clone_from(&firmware.base_sha256);
        let is_known = firmware.fields.is_empty() || !firmware.serials.is_empty();
        self.label_checksum = chip
            .label_checksum(&firmware.image)
            .filter(|_| is_known && firmware.secrets.is_empty());
        self.member.clone_from(&firmware.member);
        self.serials.clone_from(&firmware.serials);
        self.files.clone_from(&firmware.sources);
        self.transforms.clone_from(&firmware.transforms);
    }

    /// The record that stands for all of `chips`: the first that did not pass, or else the last.
    pub fn of_set(mut chips: Vec<Record>) -> Option<Record> {
        if chips.len() <= 1 {
            return chips.pop();
        }
        let deciding = chips.iter().find(|chip| chip.result != Verdict::Pass).or(chips.last())?;
        Some(Record { set: chips.clone(), ..deciding.clone() })
    }

    /// What to ask of an operator who has left the last chip of a set in the socket.
    pub fn reminder(&self) -> Option<String> {
        let member = self.member.as_ref().filter(|_| self.is_left_over)?;
        Some(format!("The socket holds a chip that is already burnt. Insert {member}"))
    }

    pub fn close(mut self, outcome: Result<(), Failure>) -> Record {
        self.ended_at = now();
        self.seconds = (self.phases.values().fold(0.0, |sum, time| sum + time) * 1e3).round() / 1e3;
        self.result = match outcome.as_ref().map_err(|failure| failure.code) {
            Ok(()) => Verdict::Pass,
            Err(Code::Unverified) => Verdict::Unverified,
            Err(Code::Interrupted) => Verdict::Interrupted,
            Err(Code::Cancelled) => Verdict::Cancelled,
            Err(_) => Verdict::Fail,
        };
        self.error = outcome.err().map(|failure| {
            let next_step = format!("{} {}", self.chip_state.sentence(), failure.next_step);
            Failure { next_step, ..failure }
        });
        self
    }
}

/// The time, to the millisecond.
fn now() -> Timestamp {
    let now = Timestamp::now();
    now.round(jiff::Unit::Millisecond).unwrap_or(now)
}

impl ChipState {
    fn sentence(self) -> &'static str {
        match self {
            ChipState::Untouched => "The chip was not changed.",
            ChipState::Incomplete => "The chip may be partly erased or written: do not use it.",
            ChipState::Written => "The chip was written but has not passed: do not use it.",
            ChipState::Unknown => "The chip's state is unknown: do not use it.",
        }
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.serialize(f)
    }
}
