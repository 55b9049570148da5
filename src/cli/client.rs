//! The subcommands that ask a daemon.

use super::flags::{ClientFlags, Command, DEFAULT_PORT, Keyed};
use crate::server::listen::split_host;
use crate::wire::MAX_VALUE;
use crate::{Client, Error, Lifetime, Stats};
use std::io::{self, IsTerminal, Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::time::Duration;

/// Returns whether the key was there, or what went wrong.
pub fn run(command: Command) -> Result<bool, String> {
    let output = match command {
        Command::Get(Keyed { key, daemon }) => {
            let end = io::stdout().is_terminal().then_some(b'\n');
            ask(&daemon, |client| client.get(key.as_bytes()))?.map(|value| value.into_iter().chain(end).collect())
        }
        Command::Set { target: Keyed { key, daemon }, value, ttl } => {
            let value = value.map_or_else(read_value, |value| Ok(value.into_vec()))?;
            ask(&daemon, |client| match ttl {
                Some(seconds) => client.set_with_lifetime(key.as_bytes(), value, Duration::from_secs(seconds.into())),
                None => client.set(key.as_bytes(), value),
            })?;
            Some(Vec::new())
        }
        Command::Del(Keyed { key, daemon }) => ask(&daemon, |client| client.delete(key.as_bytes()))?.then(Vec::new),
        Command::Ttl(Keyed { key, daemon }) => {
            ask(&daemon, |client| client.ttl(key.as_bytes()))?.map(|left| match left {
                Lifetime::Unlimited => "-1\n".into(),
                Lifetime::Remaining(time) => format!("{}\n", time.as_secs()).into(),
            })
        }
        Command::Stats { daemon, json } => {
            let stats = ask(&daemon, Client::stats)?;
            Some(
                if json {
                    as_json(&stats)
                } else {
                    stats.iter().map(|(name, value)| format!("{name}={value}\n")).collect()
                }
                .into(),
            )
        }
    };
    let Some(output): Option<Vec<u8>> = output else { return Ok(false) };
    match io::stdout().write_all(&output).and_then(|()| io::stdout().flush()) {
        // A reader that has gone, as `head` does, has all it wanted.
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(format!("cannot write the output: {error}")),
        _ => Ok(true),
    }
}

fn ask<T>(daemon: &ClientFlags, call: impl FnOnce(&mut Client) -> Result<T, Error>) -> Result<T, String> {
    let (server, (host, port)) = (&daemon.server, split_host(&daemon.server));
    let port = port
        .map_or(Ok(DEFAULT_PORT), str::parse)
        .map_err(|_| format!("{server}: the port must be a number up to 65535"))?;
    // Both loopbacks, as the daemon takes the name, whatever /etc/hosts says.
    let loopbacks =
        [IpAddr::V4(Ipv4Addr::LOCALHOST), IpAddr::V6(Ipv6Addr::LOCALHOST)].map(|ip| SocketAddr::new(ip, port));
    let client = if host == "localhost" { Client::connect(&loopbacks[..]) } else { Client::connect((host, port)) };
    let result = client.and_then(|mut client| {
        client.set_timeout(daemon.timeout);
        call(&mut client)
    });
    result.map_err(|error| match error {
        Error::InvalidKey | Error::ValueTooLarge | Error::InvalidLifetime => error.to_string(),
        _ => format!("{server}: {error}"),
    })
}

/// Reads one byte more than a value may hold, which is enough to refuse it.
fn read_value() -> Result<Vec<u8>, String> {
    let mut value = Vec::new();
    let result = io::stdin().take(MAX_VALUE as u64 + 1).read_to_end(&mut value);
    result.map(|_| value).map_err(|error| format!("cannot read standard input: {error}"))
}

fn as_json(stats: &Stats) -> String {
    let quote = |text: &str| {
        let escape = |letter| {
            if matches!(letter, '"' | '\\' | ..' ') {
                format!("\\u{:04x}", letter as u32)
            } else {
                String::from(letter)
            }
        };
        format!("\"{}\"", text.chars().map(escape).collect::<String>())
    };
    let members = stats.iter().map(|(name, value)| match (value.parse::<u64>(), value.parse::<f64>()) {
        (Ok(number), _) => format!("{}: {number}", quote(name)),
        (_, Ok(number)) if number.is_finite() => format!("{}: {number}", quote(name)),
        _ => format!("{}: {}", quote(name), quote(value)),
    });
    format!("{{{}}}\n", members.collect::<Vec<_>>().join(", "))
}
