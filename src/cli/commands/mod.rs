//! The subcommands that ask a daemon.

mod error;
mod load;
mod load_warnings;
mod progress;
mod stats;
mod watch;

use super::flags::{ClientFlags, Command};
use crate::client::error::too_large;
use crate::client::operations::{self, finish};
use crate::wire::DEFAULT_MAX_VALUE;
use crate::{Client, Error, KeyInfo, Lifetime};
use error::CliError;
use std::io::{self, BufWriter, IsTerminal, Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::unix::ffi::{OsStrExt, OsStringExt};

/// Returns whether the key was there, or what went wrong.
pub fn run(command: Command) -> Result<bool, String> {
    let server = command.daemon().server.clone();
    let mut out = BufWriter::new(io::stdout().lock());
    let result = connect(command.daemon()).and_then(|client| execute(command, client, &mut out));
    match result.and(out.flush().map_err(CliError::Output)) {
        Ok(()) => Ok(true),
        Err(CliError::Miss) => Ok(false),
        // A reader that has gone, as `head` does, has all it wanted.
        Err(CliError::Output(error)) if error.kind() == io::ErrorKind::BrokenPipe => Ok(true),
        Err(CliError::Output(error)) => Err(format!("cannot write the output: {error}")),
        Err(CliError::Daemon(
            error @ (Error::InvalidKey | Error::ValueTooLarge | Error::InvalidLifetime | Error::InvalidPrefix),
        )) => Err(error.to_string()),
        Err(CliError::Daemon(error)) => Err(format!("{server}: {error}")),
        Err(CliError::Other(message)) => Err(message),
    }
}

fn execute(command: Command, mut client: Client, out: &mut impl Write) -> Result<(), CliError> {
    match command {
        Command::Get(target) => {
            let value =
                progress::show_during(&client, || finish(operations::get(&client.caller, target.key.as_bytes())));
            out.write_all(&value?.ok_or(CliError::Miss)?)?;
            if io::stdout().is_terminal() {
                writeln!(out)?;
            }
        }
        Command::Set { target, value, ttl } => {
            let value = value.map_or_else(|| read_value(&client), |value| Ok(value.into_vec()))?;
            let set = operations::set(&client.caller, target.key.as_bytes(), value, ttl);
            match progress::show_during(&client, || finish(set)) {
                Err(Error::ValueTooLarge) => return Err(CliError::Other(too_large(max_value(&client)?))),
                result => result?,
            }
        }
        Command::Del { prefix: Some(prefix), .. } => writeln!(out, "{}", client.delete_prefix(prefix.as_bytes())?)?,
        Command::Del { key, .. } => {
            if !client.delete(key.unwrap_or_default().as_bytes())? {
                return Err(CliError::Miss);
            }
        }
        Command::Ttl(target) => {
            writeln!(out, "{}", seconds(client.ttl(target.key.as_bytes())?.ok_or(CliError::Miss)?))?
        }
        Command::Keys { prefix, long, .. } => {
            for found in client.keys(prefix.unwrap_or_default().as_bytes()) {
                let KeyInfo { key, size, lifetime } = found?;
                write_escaped(&key, out)?;
                if long { writeln!(out, "\t{size}\t{}", seconds(lifetime))? } else { writeln!(out)? }
            }
        }
        Command::Flush(_) => client.flush()?,
        Command::Load { file, .. } => load::run(&mut client, file.as_deref())?,
        Command::Stats { watch: Some(interval), .. } => watch::run(&mut client, interval, out)?,
        Command::Stats { json: true, .. } => stats::as_json(&client.stats()?, out)?,
        Command::Stats { prometheus: true, .. } => stats::for_prometheus(&client.stats()?, out)?,
        Command::Stats { .. } => {
            for (name, value) in client.stats()?.iter() {
                writeln!(out, "{name}={value}")?;
            }
        }
    }
    Ok(())
}

fn connect(daemon: &ClientFlags) -> Result<Client, CliError> {
    let (host, port) = (daemon.server.host.as_str(), daemon.server.port);
    // Both loopbacks, as the daemon takes the name, whatever /etc/hosts says.
    let loopbacks =
        [IpAddr::V4(Ipv4Addr::LOCALHOST), IpAddr::V6(Ipv6Addr::LOCALHOST)].map(|ip| SocketAddr::new(ip, port));
    let mut client = if host == "localhost" { Client::connect(&loopbacks[..]) } else { Client::connect((host, port)) }?;
    client.set_timeout(daemon.timeout);
    client.caller.0.timeout_follows_progress = true;
    Ok(client)
}

fn max_value(client: &Client) -> Result<usize, Error> {
    finish(operations::max_value(&client.caller))
}

/// Reads up to one byte more than a value may hold, which is enough to refuse it.
fn read_value(client: &Client) -> Result<Vec<u8>, CliError> {
    let mut value = Vec::new();
    let mut read_up_to = |limit: usize| {
        let result = io::stdin().take((limit + 1).saturating_sub(value.len()) as u64).read_to_end(&mut value);
        result.map(|_| value.len()).map_err(|error| CliError::Other(format!("cannot read standard input: {error}")))
    };
    if read_up_to(DEFAULT_MAX_VALUE)? > DEFAULT_MAX_VALUE {
        let limit = max_value(client).map_err(|error| {
            let refusal = too_large(DEFAULT_MAX_VALUE);
            CliError::Other(format!("{refusal} by default, and the daemon did not say if it takes more: {error}"))
        })?;
        if read_up_to(limit)? > limit {
            return Err(CliError::Other(too_large(limit)));
        }
    }
    Ok(value)
}

fn seconds(lifetime: Lifetime) -> i128 {
    match lifetime {
        Lifetime::Unlimited => -1,
        Lifetime::Remaining(time) => time.as_secs().into(),
    }
}

/// Visible characters stay as they are, a backslash is doubled, and any other byte becomes `\xHH`.
fn write_escaped(key: &[u8], out: &mut impl Write) -> io::Result<()> {
    for chunk in key.utf8_chunks() {
        for letter in chunk.valid().chars() {
            let mut buffer = [0; 4];
            let bytes = letter.encode_utf8(&mut buffer).as_bytes();
            match letter {
                '\\' => out.write_all(b"\\\\")?,
                _ if letter.is_ascii_graphic() || (!letter.is_ascii() && letter.escape_debug().len() == 1) => {
                    out.write_all(bytes)?
                }
                _ => write_hex(bytes, out)?,
            }
        }
        write_hex(chunk.invalid(), out)?;
    }
    Ok(())
}

fn write_hex(bytes: &[u8], out: &mut impl Write) -> io::Result<()> {
    for byte in bytes {
        write!(out, "\\x{byte:02x}")?;
    }
    Ok(())
}
