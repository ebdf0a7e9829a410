//! The `[line]` table.

use std::env;
use std::path::{Path, PathBuf};

use serde::Deserialize;

use crate::failure::{Code, Failure};
use crate::pool::LeaseSize;
use crate::store::postgres::Address;

/// The name of the systemd credential that holds the password.
const CREDENTIAL: &str = "postgres-password";

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct WrittenLine {
    station: String,
    postgres: String,
    password_file: Option<PathBuf>,
    #[serde(default)]
    lease_size: LeaseSize,
}

#[derive(Clone)]
pub struct LineSettings {
    /// In lower case.
    pub station: String,
    pub address: Address,
    pub(super) lease_size: LeaseSize,
}

impl WrittenLine {
    /// Relative paths start from `folder`. It connects to nothing.
    pub fn load(self, folder: &Path) -> Result<LineSettings, Failure> {
        let plain = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
        if !(1..=64).contains(&self.station.len()) || !self.station.chars().all(plain) {
            let cause = "line.station: that is no name for a station";
            return Err(Failure::new(Code::Config, cause, "Use letters, digits, -, _ and dots."));
        }
        let address =
            Address::new(&self.postgres, folder).map_err(|f| f.within("line.postgres"))?;
        let credential = env::var_os("CREDENTIALS_DIRECTORY")
            .map(|folder| Path::new(&folder).join(CREDENTIAL))
            .filter(|path| path.exists());
        let address = match self.password_file.map(|path| folder.join(path)).or(credential) {
            Some(path) => {
                address.with_password_file(path).map_err(|f| f.within("line.password-file"))?
            }
            None => address,
        };
        let station = self.station.to_ascii_lowercase();
        Ok(LineSettings { station, address, lease_size: self.lease_size })
    }
}
