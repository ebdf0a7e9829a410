//! What the commands that open a port themselves have in common.

use std::collections::BTreeMap;
use std::env;
use std::path::PathBuf;
use std::sync::Arc;

use super::output::{self, Exit};
use super::progress::{Bars, Stop};
use crate::burn::{Order, Record, Socket, Target, Task, Vault};
use crate::chip::{Catalogue, Chip};
use crate::failure::{Code, Failure};
use crate::protocol::{self, Options, Watcher};
use crate::recipe::ByteOrder;
use crate::text::number;

#[derive(clap::Args)]
pub struct Device {
    /// The serial port, such as /dev/ttyUSB0, tcp://HOST:PORT or rfc2217://HOST:PORT
    #[arg(long, short)]
    port: String,
    /// How to talk to the programmer or bootloader; see `burnd protocols`
    #[arg(long, value_name = "NAME")]
    protocol: String,
    /// The part number; see `burnd chips`
    #[arg(long, value_name = "NAME")]
    chip: Option<String>,
    /// The line's rate [default: the protocol's usual one]
    #[arg(long, value_name = "N", value_parser = number::<u32>)]
    baud: Option<u32>,
    #[command(flatten)]
    settings: Settings,
    #[command(flatten)]
    chips: ChipDir,
    /// Print the record as one JSON object
    #[arg(long)]
    pub json: bool,
}

#[derive(clap::Args)]
pub struct Settings {
    /// Set an option of the protocol; see `burnd protocols NAME`
    #[arg(long = "set", value_name = "KEY=VALUE", value_parser = pair)]
    pub pairs: Vec<(String, String)>,
}

#[derive(clap::Args)]
pub struct ChipDir {
    /// A folder of TOML files that describe more chips
    #[arg(long, value_name = "DIR", env = "BURND_CHIP_DIR")]
    chip_dir: Option<PathBuf>,
}

#[derive(clap::Args)]
pub struct Endian {
    /// For a 16-bit chip, which byte of each word has the lower address in the file
    #[arg(long, value_name = "ORDER", ignore_case = true)]
    pub byte_order: Option<ByteOrder>,
}

#[derive(clap::Args, Default)]
pub struct Given {
    /// This unit's value for the fields of a pool
    #[arg(long = "serial", value_name = "POOL=VALUE", value_parser = pair)]
    serials: Vec<(String, String)>,
}

impl Given {
    pub fn values(&self) -> BTreeMap<String, String> {
        self.serials.iter().cloned().collect()
    }
}

pub fn pair(text: &str) -> Result<(String, String), &'static str> {
    let (key, value) = text.split_once('=').ok_or("it must have the form KEY=VALUE")?;
    Ok((key.into(), value.into()))
}

impl Settings {
    pub fn options(&self) -> Options {
        let mut options = Options::default();
        self.pairs.iter().for_each(|(key, value)| options.set(key, value));
        options
    }
}

impl ChipDir {
    pub fn catalogue(&self) -> Result<Catalogue, Failure> {
        Catalogue::load(self.chip_dir.as_deref())
    }
}

/// Where the XDG base directories put a user's state.
fn vault() -> Vault {
    let state = env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let home = || env::home_dir().unwrap_or("/nonexistent".into()).join(".local/state");
    Vault(state.unwrap_or_else(home).join("burnd/calibration"))
}

/// The device, ready for one attempt.
pub struct Bench {
    socket: Socket,
    catalogue: Arc<Catalogue>,
    chip: Option<Arc<Chip>>,
    stop: Stop,
}

impl Device {
    pub fn bench(&self) -> Result<Bench, Failure> {
        let protocol = protocol::find(&self.protocol)?;
        let target = Target::new(&self.port, protocol, self.baud, self.settings.options())?;
        let catalogue = Arc::new(self.chips.catalogue()?);
        let chip = self.chip.as_ref().map(|name| catalogue.get(name)).transpose()?;
        let socket = Socket::new(target, catalogue.clone(), vault());
        Ok(Bench { socket, catalogue, chip, stop: Stop::default() })
    }

    /// Runs a task that needs nothing but the chip's name.
    pub fn run(&self, task: Task) -> Exit {
        let record = self.bench().and_then(|mut bench| {
            let chip = bench.chip(None)?;
            Ok(bench.attempt(Order::new(chip, task)))
        });
        output::record(record, self.json)
    }
}

impl Bench {
    pub fn target(&self) -> &Target {
        &self.socket.target
    }

    /// The chip that `--chip` or the job names. If both do, they must agree.
    pub fn chip(&self, in_job: Option<&str>) -> Result<Arc<Chip>, Failure> {
        let in_job = in_job.map(|name| self.catalogue.get(name)).transpose();
        match (self.chip.clone(), in_job.map_err(|failure| failure.with_code(Code::BadInput))?) {
            (Some(given), Some(in_job)) if given.name != in_job.name => {
                let cause = format!("the job is for the {}, not the {}", in_job.name, given.name);
                Err(Failure::new(Code::Usage, cause, "Leave --chip out, or correct the job file."))
            }
            (given, in_job) => given.or(in_job).ok_or_else(|| {
                Failure::new(Code::Usage, "no chip is named", "Give --chip; see `burnd chips`.")
            }),
        }
    }

    pub fn attempt(&mut self, order: Order) -> Record {
        self.socket.attempt(order, &mut Bars::new(self.stop.clone()))
    }

    pub fn ask(&self, prompt: &str) -> bool {
        Bars::new(self.stop.clone()).ask(prompt)
    }
}
