//! Where a line's database is, and how to log in. No error here quotes the URL or the password.

use std::fmt::{self, Display};
use std::iter;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio_postgres::Config;
use tokio_postgres::config::{Host, SslMode, TargetSessionAttrs};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::tls::{self, Check};
use crate::failure::{Code, Failure};
use crate::text;

/// For each host.
const CONNECT_WAIT: Duration = Duration::from_secs(3);

#[derive(Clone)]
pub struct Address {
    config: Config,
    check: Check,
    roots: Option<PathBuf>,
    password_file: Option<PathBuf>,
}

fn mistake(cause: impl Display, next_step: &str) -> Failure {
    Failure::new(Code::Config, cause, next_step)
}

impl Address {
    /// `url` is as for libpq. A relative `sslrootcert` starts from `folder`.
    pub fn new(url: &str, folder: &Path) -> Result<Address, Failure> {
        let malformed = || {
            let next_step = "Write postgresql://USER@HOST[:PORT]/DATABASE[?sslmode=MODE].";
            mistake("that is no PostgreSQL URL, or has an unknown parameter", next_step)
        };
        let (base, query) = text::halves(url.trim(), '?');
        let (scheme, base) = base.split_once("://").ok_or_else(malformed)?;
        let (mut mode, mut roots, mut rest) = (None, None, Vec::new());
        // The driver knows no `sslrootcert`, nor the modes that verify.
        for pair in query.into_iter().flat_map(|query| query.split('&')) {
            match form_urlencoded::parse(pair.as_bytes()).next() {
                Some((key, value)) if key == "sslmode" => mode = Some(value.to_ascii_lowercase()),
                Some((key, value)) if key == "sslrootcert" => roots = Some(value.into_owned()),
                _ => rest.push(pair),
            }
        }
        let url = format!("{}://{base}?{}", scheme.to_ascii_lowercase(), rest.join("&"));
        let mut config: Config = url.parse().map_err(|_| malformed())?;
        // With a second @, or one after a slash, part of a password would show as the host.
        let is_torn = base.split_once(['@', '/']).is_some_and(|(_, rest)| rest.contains('@'));
        if is_torn || config.get_hosts().is_empty() || !url.starts_with("postgres") {
            return Err(malformed());
        }
        let is_local = config.get_hosts().iter().all(is_local)
            && config.get_hostaddrs().iter().all(IpAddr::is_loopback);
        let usual = if is_local && roots.is_none() { "prefer" } else { "verify-full" };
        let (ssl_mode, check) = match mode.as_deref().unwrap_or(usual) {
            "disable" => (SslMode::Disable, Check::Nothing),
            "prefer" => (SslMode::Prefer, Check::Nothing),
            "require" if roots.is_none() => (SslMode::Require, Check::Nothing),
            "require" | "verify-ca" => (SslMode::Require, Check::Issuer),
            "verify-full" => (SslMode::Require, Check::IssuerAndName),
            _ => {
                let next_step = "Give verify-full, verify-ca, require, prefer or disable.";
                return Err(mistake("its sslmode is unknown", next_step));
            }
        };
        config.ssl_mode(ssl_mode).connect_timeout(CONNECT_WAIT);
        if config.get_hosts().len() > 1 {
            config.target_session_attrs(TargetSessionAttrs::ReadWrite);
        }
        let roots = roots.filter(|roots| roots != "system").map(|roots| folder.join(roots));
        let address = Address { config, check, roots, password_file: None };
        address.tls().map(|_| address)
    }

    /// The file is read at each login, so a new password needs no restart.
    pub fn with_password_file(self, path: PathBuf) -> Result<Address, Failure> {
        password(&path)?;
        Ok(Address { password_file: Some(path), ..self })
    }

    pub(super) fn config(&self) -> Result<Config, Failure> {
        let mut config = self.config.clone();
        if let Some(path) = &self.password_file {
            config.password(password(path)?);
        }
        Ok(config)
    }

    pub(super) fn tls(&self) -> Result<MakeRustlsConnect, Failure> {
        tls::connector(self.check, self.roots.as_deref())
    }

    /// Enough to try each host, and to log in to the last.
    pub(super) fn patience(&self) -> Duration {
        CONNECT_WAIT * (self.config.get_hosts().len() as u32 + 1)
    }
}

fn is_local(host: &Host) -> bool {
    match host {
        Host::Unix(_) => true,
        Host::Tcp(name) => {
            name.eq_ignore_ascii_case("localhost")
                || name.parse().is_ok_and(|address: IpAddr| address.is_loopback())
        }
    }
}

fn password(path: &Path) -> Result<String, Failure> {
    let refuse = |cause: String| {
        mistake(cause, "Put the password alone in it, for the daemon's user to read.")
            .within(path.display())
    };
    let text = text::read(path).map_err(|error| refuse(format!("cannot read it: {error}")))?;
    // Spaces may be part of a password.
    match text.lines().filter(|line| !line.trim().is_empty()).collect::<Vec<_>>()[..] {
        [password] => Ok(password.into()),
        _ => Err(refuse("it must have one line".into())),
    }
}

/// The hosts and the database's name.
impl Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let ports = self.config.get_ports().iter().copied().cycle().chain(iter::repeat(5432));
        let hosts = self.config.get_hosts().iter().zip(ports).map(|(host, port)| match host {
            Host::Tcp(name) => format!("{name}:{port}"),
            Host::Unix(path) => path.display().to_string(),
        });
        let name = self.config.get_dbname().or(self.config.get_user()).unwrap_or_default();
        write!(f, "{}/{name}", hosts.collect::<Vec<_>>().join(","))
    }
}
