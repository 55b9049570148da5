//! The subcommands that ask a daemon. This file connects, runs one, and turns its result into an exit code.
//!
//! | file | job |
//! |---|---|
//! | `write` | `set` and `add` |
//! | `stored`, `escapes` | `get`, `ttl`, `touch` and `del`, which take any key; keys as `keys` prints them |
//! | `listing` | `keys`, `dump` and `del --prefix` |
//! | `load`, `load_warnings`; `cached`; `stats`, `watch` | those commands |
//! | `progress`, `error` | standard error; why a command ended early |

mod cached;
mod error;
mod escapes;
mod listing;
mod load;
mod load_warnings;
mod progress;
mod stats;
mod stored;
mod watch;
mod write;

use super::subcommands::{ClientFlags, Command};
use super::values::{DEFAULT_PORT, MEMCACHED_PORT, unless_off};
use super::{FAILURE_OR_MISS, auth_file, environment};
use crate::wire::auth::Credentials;
use crate::{Client, Error};
use error::CliError;
use std::io::{self, BufWriter, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::unix::ffi::OsStrExt;
use std::process::ExitCode;

/// As much as a pipe holds.
const OUTPUT_BUFFER: usize = 64 * 1024;

/// The error says what went wrong.
pub fn run(command: Command) -> Result<ExitCode, String> {
    let (server, port) = (command.daemon().server.name(), command.daemon().server.port);
    let mut out = BufWriter::with_capacity(OUTPUT_BUFFER, io::stdout().lock());
    let keys = command.stored_keys().to_vec();
    let credentials = credentials(command.daemon());
    let has_outer_blank = matches!(&credentials, Ok(Some(credentials)) if credentials.has_outer_blank());
    // Two commands have work to do even without a daemon.
    let client = credentials.map_err(CliError::Other).and_then(|credentials| connect(command.daemon(), credentials));
    let result = stored::refusing_blanks(&keys, execute(command, client, &mut out));
    match result.and(out.flush().map_err(CliError::Output)) {
        Ok(()) => Ok(ExitCode::SUCCESS),
        Err(CliError::Miss) => Ok(FAILURE_OR_MISS.into()),
        Err(CliError::Exit(code)) => Ok(code.into()),
        // A reader that has gone, as `head` does, has all it wanted.
        Err(CliError::Output(error)) if error.kind() == io::ErrorKind::BrokenPipe => Ok(ExitCode::SUCCESS),
        Err(CliError::Output(error)) => Err(format!("cannot write the output: {error}")),
        Err(CliError::Daemon(
            error @ (Error::InvalidKey
            | Error::ValueTooLarge
            | Error::InvalidLifetime
            | Error::InvalidPrefix
            | Error::NotANumber),
        )) => Err(error.to_string()),
        Err(CliError::Daemon(error @ Error::Unauthorized)) if has_outer_blank => {
            Err(format!("{server}: {error}; {}", auth_file::OUTER_BLANK))
        }
        Err(CliError::Daemon(error @ Error::Unauthorized)) => {
            Err(format!("{server}: {error}; give it in DUCKY_AUTH=user:password, or with --auth-file"))
        }
        Err(CliError::Daemon(error)) if may_be_memcacheds_port(&error, port) => {
            Err(format!("{server}: {error}; if that is memcached's port, name the daemon's own UDP port instead"))
        }
        Err(CliError::Daemon(error)) => Err(format!("{server}: {error}")),
        Err(CliError::Other(message)) => Err(message),
    }
}

/// The port of `--memcached` is closed to UDP, and that of `--memcached-udp` gives no reply that the client knows.
fn may_be_memcacheds_port(error: &Error, port: u16) -> bool {
    match error {
        Error::NothingListening => port != DEFAULT_PORT,
        Error::TimedOut => port == MEMCACHED_PORT,
        _ => false,
    }
}

fn execute(command: Command, client: Result<Client, CliError>, out: &mut impl Write) -> Result<(), CliError> {
    match command {
        Command::Get(target) => stored::get(&client?, &target, out)?,
        Command::Set { item, expected } => write::set(&client?, item, expected.as_deref().map(OsStrExt::as_bytes))?,
        Command::Add(item) => write::add(&client?, item)?,
        Command::Incr(count) => {
            writeln!(out, "{}", client?.increment(count.target.key.as_bytes(), count.by, count.ttl)?)?
        }
        Command::Decr(count) => {
            writeln!(out, "{}", client?.decrement(count.target.key.as_bytes(), count.by, count.ttl)?)?
        }
        Command::Del { prefix: Some(prefix), .. } => listing::delete(&mut client?, prefix.as_bytes(), out)?,
        Command::Del { keys, expected, spelling, .. } => {
            stored::delete(&client?, &keys, spelling, expected.as_deref().map(OsStrExt::as_bytes))?
        }
        Command::Ttl(target) => stored::ttl(&client?, &target, out)?,
        Command::Touch { target, ttl } => stored::touch(&client?, &target, ttl)?,
        Command::Cached { target, ttl, command } => cached::run(client, &target, ttl, &command, out)?,
        Command::Keys { prefix, long, null, .. } => {
            listing::keys(&client?, prefix.unwrap_or_default().as_bytes(), long, null, out)?
        }
        Command::Flush(_) => client?.flush()?,
        Command::Dump { prefix, .. } => listing::dump(client, prefix.unwrap_or_default().as_bytes(), out)?,
        Command::Load { file, .. } => load::run(&mut client?, file.as_deref())?,
        Command::Stats { watch: Some(interval), .. } => watch::run(&mut client?, interval, out)?,
        Command::Stats { json: true, .. } => stats::as_json(&client?.stats()?, out)?,
        Command::Stats { prometheus: true, .. } => stats::for_prometheus(&client?.stats()?, out)?,
        Command::Stats { .. } => {
            for (name, value) in client?.stats()?.iter() {
                writeln!(out, "{name}={value}")?;
            }
        }
    }
    Ok(())
}

fn connect(daemon: &ClientFlags, credentials: Option<Credentials>) -> Result<Client, CliError> {
    let (host, port) = (daemon.server.host.as_str(), daemon.server.port);
    // Both loopbacks, as the daemon takes the name, whatever /etc/hosts says.
    let loopbacks =
        [IpAddr::V4(Ipv4Addr::LOCALHOST), IpAddr::V6(Ipv6Addr::LOCALHOST)].map(|ip| SocketAddr::new(ip, port));
    let mut client = if host == "localhost" {
        Client::open(&loopbacks[..], credentials)
    } else {
        Client::open((host, port), credentials)
    }?;
    client.set_timeout(daemon.timeout);
    client.caller.0.timeout_follows_progress = true;
    Ok(client)
}

fn credentials(daemon: &ClientFlags) -> Result<Option<Credentials>, String> {
    match (unless_off(&daemon.auth_file), environment::auth()) {
        (Some(path), _) => Ok(auth_file::read(path)?.into_iter().next()),
        (None, Some(entry)) => Credentials::of_entry(&entry).map(Some).map_err(|fault| format!("DUCKY_AUTH: {fault}")),
        (None, None) => Ok(None),
    }
}
