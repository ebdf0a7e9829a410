//! `burnd sim`

use std::fs::File;
use std::io::Read;
use std::num::NonZeroU32;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use signal_hook::consts::{SIGINT, SIGTERM, SIGUSR1, SIGUSR2};
use signal_hook::iterator::Signals;

use super::device::{ChipDir, pair};
use super::output::{self, Exit};
use crate::failure::{Code, Failure};
use crate::format::{self, Format, WriteOptions};
use crate::image::Image;
use crate::sim::{Fault, Setup, Simulator};
use crate::text::number;

const SIGNALS: &str = "\
Signals:
  TERM, INT  Write the dumps, remove the link and exit
  USR1       Write the dumps and go on
  USR2       Put a fresh chip in the socket";

#[derive(clap::Args)]
#[command(after_help = SIGNALS)]
pub struct Args {
    /// The protocol that the device speaks
    protocol: String,
    /// The chip that it holds
    #[arg(long, value_name = "NAME")]
    chip: String,
    /// Where to put a symbolic link to the port
    #[arg(long, value_name = "PATH")]
    link: PathBuf,
    /// Write the main memory here on exit, as raw bytes
    #[arg(long, value_name = "FILE")]
    dump: Option<PathBuf>,
    /// Write every region here on exit, as Intel HEX
    #[arg(long, value_name = "FILE")]
    dump_image: Option<PathBuf>,
    /// Start with these raw bytes in the main memory
    #[arg(long, value_name = "FILE")]
    load: Option<PathBuf>,
    /// A fault of the chip or the line, such as stuck-bit=0x100:3; `--fault help` lists the forms
    #[arg(long = "fault", value_name = "SPEC")]
    faults: Vec<Fault>,
    /// Take no time for the wire or the cells
    #[arg(long)]
    fast: bool,
    /// The device's baud rate, if not its usual one
    #[arg(long, value_name = "N", value_parser = baud)]
    baud: Option<NonZeroU32>,
    /// The adapter's delay each way, in milliseconds
    #[arg(long, value_name = "MS", default_value = "0", value_parser = number::<u16>)]
    latency: u16,
    /// Choose a variant of the device
    #[arg(long = "set", value_name = "KEY=VALUE", value_parser = pair)]
    settings: Vec<(String, String)>,
    #[command(flatten)]
    chips: ChipDir,
    /// Decides whatever is random in a fault
    #[arg(long, value_name = "N", default_value = "0", value_parser = number::<u64>)]
    seed: u64,
}

fn baud(text: &str) -> Result<NonZeroU32, String> {
    NonZeroU32::new(number(text)?).ok_or_else(|| "a baud rate must be above 0".into())
}

pub fn run(args: &Args) -> Exit {
    let chip = args.chips.catalogue()?.get(&args.chip)?;
    let contents = args.load.as_deref().map(|path| load(path, chip.main().size)).transpose()?;
    let setup = Setup {
        link: args.link.clone(),
        fast: args.fast,
        baud: args.baud.map(NonZeroU32::get),
        latency: Duration::from_millis(args.latency.into()),
        contents: contents.unwrap_or_default(),
        settings: args.settings.clone(),
        faults: args.faults.clone(),
        seed: args.seed,
    };
    [&args.dump, &args.dump_image].into_iter().flatten().try_for_each(|path| check_folder(path))?;
    // Caught before the link appears, since a script may signal as soon as it does.
    let mut signals =
        Signals::new([SIGTERM, SIGINT, SIGUSR1, SIGUSR2]).map_err(Failure::internal)?;
    let mut simulator = Simulator::start(&args.protocol, chip.clone(), setup)?;
    let protocol = args.protocol.to_lowercase();
    output::line(format!("ready: {protocol} with {} at {}", chip.name, args.link.display()));
    for signal in &mut signals {
        match signal {
            SIGUSR1 => match dump(args, &simulator) {
                Ok(()) => output::line("dumped"),
                Err(failure) => output::warn(&failure.to_string()),
            },
            SIGUSR2 => {
                simulator.swap_chip();
                output::line("swapped");
            }
            _ => break,
        }
    }
    let report = simulator.stop();
    output::line(format!(
        "stopped: {} bytes received, {} sent, {} overruns",
        report.received, report.sent, report.overruns
    ));
    report.notes.iter().for_each(|note| output::warn(note));
    dump(args, &simulator)?;
    Ok(ExitCode::SUCCESS)
}

/// Reads one byte more than fits, which is enough to have the file refused.
fn load(path: &Path, size: u64) -> Result<Vec<u8>, Failure> {
    let mut bytes = Vec::new();
    File::open(path).and_then(|file| file.take(size + 1).read_to_end(&mut bytes)).map_err(|e| {
        Failure::new(Code::BadInput, format!("cannot read it: {e}"), "Check the name after --load.")
            .within(path.display())
    })?;
    Ok(bytes)
}

/// Finds a mistyped dump name at the start, not when the memory is about to be lost.
fn check_folder(path: &Path) -> Result<(), Failure> {
    let folder = path.parent().filter(|folder| *folder != "").unwrap_or(Path::new("."));
    if folder.is_dir() && !path.is_dir() {
        return Ok(());
    }
    let failure =
        Failure::new(Code::Usage, "cannot dump there", "Name a file in an existing folder.");
    Err(failure.within(path.display()))
}

fn dump(args: &Args, simulator: &Simulator) -> Result<(), Failure> {
    let options = WriteOptions::default();
    if let Some(path) = &args.dump {
        format::save(path, &Image::contiguous(0, simulator.memory()), Format::Bin, &options)?;
    }
    if let Some(path) = &args.dump_image {
        format::save(path, &simulator.image(), Format::Ihex, &options)?;
    }
    Ok(())
}
