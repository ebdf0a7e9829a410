//! The names of a split pair. Each half is valid Intel HEX, so only its name gives it away.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Half {
    Low,
    High,
}

impl Half {
    pub fn of(path: impl AsRef<Path>) -> Option<Half> {
        let name = path.as_ref().as_os_str().as_encoded_bytes();
        match &name.last_chunk::<4>()?.to_ascii_lowercase()[..] {
            b".hxl" => Some(Half::Low),
            b".hxh" => Some(Half::High),
            _ => None,
        }
    }

    /// `path` with this half's extension, in the letter case of its own.
    pub fn name(self, path: impl AsRef<Path>) -> PathBuf {
        let path = path.as_ref();
        let extension = if self == Half::Low { "hxl" } else { "hxh" };
        // Not `with_extension`, to which a file named just `.hxl` has none.
        let bytes = path.as_os_str().as_bytes();
        let (stem, own) = bytes.split_at(bytes.len().saturating_sub(extension.len()));
        let with = |extension: &str| OsString::from_vec([stem, extension.as_bytes()].concat());
        match Half::of(path) {
            Some(half) if half == self => path.into(),
            Some(_) if own == own.to_ascii_uppercase() => with(&extension.to_uppercase()).into(),
            Some(_) => with(extension).into(),
            None => path.with_added_extension(extension),
        }
    }

    pub fn other(self) -> Half {
        if self == Half::Low { Half::High } else { Half::Low }
    }

    /// This half and the other, as the low and the high.
    pub fn order<T>(self, this: T, other: T) -> [T; 2] {
        if self == Half::Low { [this, other] } else { [other, this] }
    }

    /// The other half of `name` among `names`: spelt alike, or the only one in another letter case.
    pub fn partner<T: AsRef<OsStr>>(
        name: impl AsRef<Path>,
        names: impl IntoIterator<Item = T>,
    ) -> Option<T> {
        let wanted = Half::of(&name)?.other().name(name).into_os_string();
        let fold = |name: &OsStr| name.to_str().map(str::to_lowercase);
        let (folded, mut alike) = (fold(&wanted), Vec::new());
        for name in names.into_iter().filter(|name| Half::of(name.as_ref()).is_some()) {
            if name.as_ref() == wanted {
                return Some(name);
            } else if folded.is_some() && fold(name.as_ref()) == folded {
                alike.push(name);
            }
        }
        let found = alike.pop()?;
        alike.iter().all(|name| name.as_ref() == found.as_ref()).then_some(found)
    }

    /// The other half of the file at `path`, if it lies in the same folder.
    pub fn beside(path: &Path) -> Option<PathBuf> {
        Half::of(path)?;
        let entries = fs::read_dir(path.with_file_name(".")).ok()?;
        let names = entries.flatten().map(|entry| entry.file_name());
        Half::partner::<OsString>(path.file_name()?, names).map(|name| path.with_file_name(name))
    }
}
