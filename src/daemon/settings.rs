//! The station's settings file.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use config::{Config, FileFormat};
use serde::Deserialize;

use super::retention::Retention;
use crate::api::{Listen, Token};
use crate::burn::{Order, Target, Task};
use crate::chip::Catalogue;
use crate::failure::{Code, Failure};
use crate::format::SIZE_LIMIT;
use crate::inbox::InboxSettings;
use crate::line::WrittenLine;
use crate::link::adapters;
use crate::pool::WrittenPool;
use crate::protocol::{self, Options};
use crate::recipe::Shelf;
use crate::station::{SlotSettings, StationSettings, Supplies};
use crate::text;

pub const DEFAULT_SOCKET: &str = "/run/burnd/api.sock";

/// Settings that have been checked, with every path absolute.
pub struct Settings {
    pub state_dir: PathBuf,
    pub socket: PathBuf,
    pub listen: Option<Listen>,
    pub retention: Retention,
    pub inbox: Option<InboxSettings>,
    pub station: StationSettings,
    /// As written, the settings that a reload does not take up.
    pub fixed: toml::Table,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct Written {
    state_dir: Option<PathBuf>,
    drop_dir: Option<PathBuf>,
    drop_patience: Option<u32>,
    chip_dir: Option<PathBuf>,
    recipe_dir: Option<PathBuf>,
    job_size_limit: Option<u64>,
    #[serde(default)]
    api: WrittenApi,
    #[serde(default)]
    retention: Retention,
    #[serde(default)]
    slots: BTreeMap<String, WrittenSlot>,
    #[serde(default)]
    groups: BTreeMap<String, Vec<String>>,
    #[serde(default)]
    pools: BTreeMap<String, WrittenPool>,
    line: Option<WrittenLine>,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct WrittenApi {
    socket: Option<PathBuf>,
    listen: Option<String>,
    token_file: Option<PathBuf>,
    read_token_file: Option<PathBuf>,
    #[serde(default)]
    hosts: Vec<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct WrittenSlot {
    port: String,
    protocol: String,
    chip: Option<String>,
    baud: Option<u32>,
    hot_plug: Option<bool>,
    #[serde(default)]
    options: Options,
}

impl Settings {
    /// Reads and checks the file. It opens no port and changes nothing.
    pub fn load(path: &Path) -> Result<Settings, Failure> {
        let read = text::read(path).and_then(|text| Ok((text, std::path::absolute(path)?)));
        let settings = read
            .map_err(|error| mistake(format!("cannot read it: {error}"), "Check --config."))
            .and_then(|(text, file)| parse(&text)?.resolve(file.parent().unwrap_or(&file), &text));
        settings.map_err(|failure| failure.with_code(Code::Config).within(path.display()))
    }
}

fn parse(text: &str) -> Result<Written, Failure> {
    // Asked for a type, `config` would make 9601 of 9600.7 and 1 of true. So it is asked for none.
    let untyped = Config::builder()
        .add_source(config::File::from_str(text, FileFormat::Toml))
        .build()
        .and_then(Config::try_deserialize::<serde_json::Value>);
    untyped.map_err(|error| error.to_string()).and_then(text::strict).map_err(|cause| {
        // Only the TOML parser knows the line.
        let located = toml::from_str::<Written>(text).err().map(|e| text::toml_error(text, &e));
        let cause = match (located, cause.split_once(": ")) {
            (Some(located), Some((key, _))) if !key.contains(' ') => format!("{key}, {located}"),
            (located, _) => located.unwrap_or(cause),
        };
        mistake(cause, "Correct the settings.")
    })
}

impl Written {
    /// Relative paths start from `folder`, where the settings are.
    fn resolve(self, folder: &Path, text: &str) -> Result<Settings, Failure> {
        let mut fixed: toml::Table = text.parse().unwrap_or_default();
        fixed.retain(|key, _| {
            !["slots", "groups", "pools", "chip-dir", "recipe-dir"].contains(&key)
        });
        let chip_dir = self.chip_dir.map(|path| folder.join(path));
        let catalogue = Arc::new(Catalogue::load(chip_dir.as_deref())?);
        let mut slots: Vec<SlotSettings> = Vec::new();
        for (name, slot) in self.slots {
            let key = format!("slots.{name}");
            let slot = slot.resolve(name, folder, &catalogue).map_err(|f| f.within(&key))?;
            slots.iter().try_for_each(|other| apart(&slot, other)).map_err(|f| f.within(&key))?;
            slots.push(slot);
        }
        if slots.is_empty() {
            return Err(mistake("there is no slot", "Add a [slots.NAME] table."));
        }
        for (name, members) in &self.groups {
            let is_slot = |name: &String| slots.iter().any(|s| s.name.eq_ignore_ascii_case(name));
            if is_slot(name) || members.is_empty() || !members.iter().all(is_slot) {
                let cause =
                    format!("groups.{name}: it must list slots, and not be named as one is");
                return Err(mistake(cause, "Check the names."));
            }
        }
        let mut pools = BTreeMap::new();
        for (name, pool) in self.pools {
            let pool = pool.load(folder).map_err(|f| f.within(format!("pools.{name}")))?;
            pools.insert(name, pool);
        }
        let shelf = Shelf(self.recipe_dir.map(|path| folder.join(path)));
        let job_size_limit = self.job_size_limit.unwrap_or(64 << 20);
        // A stored file is one SQLite value, which may have 10^9 bytes.
        if !(1..=SIZE_LIMIT / 2).contains(&job_size_limit) {
            return Err(mistake("job-size-limit is out of range", "Give bytes, up to 512 MiB."));
        }
        let patience = Duration::from_secs(self.drop_patience.unwrap_or(30).into());
        Ok(Settings {
            state_dir: folder.join(self.state_dir.unwrap_or("/var/lib/burnd".into())),
            listen: self.api.listen(folder)?,
            socket: folder.join(self.api.socket.unwrap_or(DEFAULT_SOCKET.into())),
            retention: self.retention,
            inbox: self.drop_dir.map(|path| InboxSettings { folder: folder.join(path), patience }),
            fixed,
            station: StationSettings {
                slots,
                supplies: Supplies { catalogue, groups: self.groups, pools, shelf },
                job_size_limit,
                line: self.line.map(|line| line.load(folder)).transpose()?,
            },
        })
    }
}

impl WrittenApi {
    fn listen(&self, folder: &Path) -> Result<Option<Listen>, Failure> {
        let Some(address) = &self.listen else { return Ok(None) };
        let load = |key, file: &Option<PathBuf>| {
            file.as_ref()
                .map(|file| Token::load(&folder.join(file)).map_err(|f| f.within(key)))
                .transpose()
        };
        let token = load("api.token-file", &self.token_file)?;
        let read_token = load("api.read-token-file", &self.read_token_file)?;
        Listen::new(address, token, read_token, &self.hosts).map(Some)
    }
}

impl WrittenSlot {
    fn resolve(
        mut self,
        name: String,
        folder: &Path,
        catalogue: &Catalogue,
    ) -> Result<SlotSettings, Failure> {
        if !is_slot_name(&name) {
            return Err(mistake("that is no name for a slot", "Use letters, digits, - and _."));
        }
        let protocol = protocol::find(&self.protocol).map_err(|f| f.within("protocol"))?;
        let port = match self.port.contains("://") {
            true => self.port,
            false => folder.join(self.port).to_string_lossy().into(),
        };
        adapters::refuse_twins(&port).map_err(|f| f.within("port"))?;
        if let Some(profile) = self.options.text(protocol::PROFILE) {
            let located = protocol::locate_profile(profile, folder);
            self.options.set(protocol::PROFILE, &located);
        }
        let target = Target::new(&port, protocol, self.baud, self.options)?;
        let chip = self.chip.map(|chip| catalogue.get(&chip).map_err(|f| f.within("chip")));
        let chip = chip.transpose()?;
        if let Some(chip) = chip.clone() {
            target.check(&Order::new(chip, Task::Identify))?;
        }
        // These names belong to a socket or an adapter, whatever number its tty gets.
        let is_stable = ["/dev/serial/", "/dev/burnd/"].iter().any(|dir| port.starts_with(dir));
        let hot_plug = self.hot_plug.unwrap_or(is_stable) && !port.contains("://");
        Ok(SlotSettings { name, target, chip, hot_plug })
    }
}

/// A slot's name becomes a folder's, and a link's under `/dev`.
pub fn is_slot_name(name: &str) -> bool {
    let plain = |c: char| c.is_ascii_alphanumeric() || "-_".contains(c);
    (1..=64).contains(&name.len()) && name.chars().all(plain)
}

fn apart(slot: &SlotSettings, other: &SlotSettings) -> Result<(), Failure> {
    if slot.name.eq_ignore_ascii_case(&other.name) {
        Err(mistake(format!("slot {} has the same name", other.name), "Rename one."))
    } else if adapters::same_device(&slot.target.port, &other.target.port) {
        Err(mistake(format!("slot {} has the same port", other.name), "Give each its own."))
    } else {
        Ok(())
    }
}

fn mistake(cause: impl std::fmt::Display, next_step: &str) -> Failure {
    Failure::new(Code::Config, cause, next_step)
}
