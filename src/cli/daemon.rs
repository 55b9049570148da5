//! Starting the daemon as a process of its own.

use super::auth_file::AuthFile;
use super::environment::CommandLine;
use super::flags::DaemonFlags;
use super::limits::{MemoryRoom, fit_connections};
use super::listen::{ListenAddress, SocketFile, bind_unix};
use super::reload::{Reloader, Reloads};
use super::settings::{Settings, Sources};
use super::values::MEMCACHED_PORT;
use super::variables::Variables;
use super::{environment, logging};
use crate::server::listen::{self, Endpoint, Listener, Service};
use crate::server::{Config, Daemon, MAX_THREADS, activation};
use crate::sys::socket::{Address, Transport};
use crate::sys::{process, signals};
use std::io;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

const WEENSYDB_PORT: u16 = 6169;
/// memcached_exporter's.
const METRICS_PORT: u16 = 9150;
/// memcached saves and stops on SIGUSR1.
const HOW_TO_SAVE: &str = "with --state, SIGTERM saves and stops";

/// Why the daemon could not start or go on.
pub enum DaemonError {
    /// A setting is wrong, so a restart would not help.
    Setting(String),
    Other(io::Error),
}

impl From<io::Error> for DaemonError {
    fn from(error: io::Error) -> DaemonError {
        DaemonError::Other(error)
    }
}

/// Serves until SIGINT or SIGTERM.
pub fn run(command_line: CommandLine) -> Result<(), DaemonError> {
    signals::defer_reload();
    let inherited = activation::inherited_listeners();
    let (mut sources, Settings { flags, variables }) = Sources::open(command_line).map_err(DaemonError::Setting)?;
    logging::init(&flags, &variables);
    environment::warn_of_unknown(&variables);
    logging::warn_of_bad_filter(&variables);
    sources.open_environment_copy();
    if flags.threads > 1 {
        // Each thread has UDP sockets of its own, so many threads need more than the usual limit.
        process::raise_descriptor_limit(MAX_THREADS * 64)?;
    }
    let mut listeners = inherited?;
    let auth_file = open_auth_file(&flags, &variables, &listeners).map_err(DaemonError::Setting)?;
    let has_reloads = auth_file.is_some() || sources.can_change();
    let _socket_files = bind_remaining(&flags, &mut listeners)?;
    warn_of_memcacheds_port(&listeners);
    let (signal_sender, signal_receiver) = UnixStream::pair()?;
    signals::forward_to(signal_sender)?;
    let mut memory_room = MemoryRoom::measure();
    let memory = memory_room.fit(flags.memory);
    let max_value = flags.max_value.min(memory / 4);
    if max_value < flags.max_value {
        log::warn!("--max-value is lowered to {max_value} bytes, which is a quarter of the memory");
    }
    let (max_connections, spare_descriptors) =
        fit_connections(flags.max_connections as usize, flags.threads, &listeners, has_reloads)?;
    let config = Config {
        memory,
        max_value,
        threads: flags.threads,
        dialect: flags.dialect,
        allow: flags.allow.clone(),
        users: auth_file.as_ref().map(|file| file.users.clone()),
        listing: flags.listing,
        max_connections,
        spare_descriptors,
        buffer_limit: memory_room.reserve_buffers(memory),
        idle_timeout: flags.idle_timeout(),
        busy_poll: Duration::from_micros(flags.busy_poll.into()),
        portable_io: flags.portable_io,
        has_own_process: true,
    };
    let mut startup_lines = startup_lines(&listeners, config.threads);
    startup_lines.push(match flags.auth_file() {
        Some(path) => format!("passwords are on, from {}", path.display()),
        None => "passwords are off: every allowed client is served".into(),
    });
    let mut daemon = Daemon::new(&config, listeners, activation::notifier()?)?;
    if let Some(path) = flags.state_file() {
        daemon.load_state(path, if flags.state_max_age.is_zero() { Duration::MAX } else { flags.state_max_age })?;
    }
    let start_reloads = || -> io::Result<_> {
        let (controls, at_start) = (daemon.controls()?, variables.clone());
        Ok(Reloader { controls, auth_file, sources, at_start, applied: variables, memory, memory_room }.start())
    };
    let reloads = has_reloads.then(start_reloads).transpose()?;
    let on_ready = || {
        for line in startup_lines {
            log::info!("{line}");
        }
        let threads = if config.threads > 1 { format!(" and {} threads", config.threads) } else { String::new() };
        log::info!("ducky {} is ready, with up to {} MiB{threads}", env!("CARGO_PKG_VERSION"), config.memory >> 20);
    };
    daemon.run(on_ready, &signal_receiver, &|| {
        handle_other_signals(reloads.as_ref());
        signals::stop_is_requested()
    })?;
    log::info!("stopped");
    Ok(())
}

/// Acts on SIGHUP, SIGUSR1 and SIGUSR2. One that has nothing to do here is answered in the log.
fn handle_other_signals(reloads: Option<&Reloads>) {
    let has_sighup = signals::take_reload();
    let has_user_signal = signals::take_user_signal();
    match reloads {
        _ if !has_sighup && !has_user_signal => {}
        Some(reloads) if has_sighup => reloads.request(),
        Some(_) => log::info!("still serving: the signal for a reload is SIGHUP; {HOW_TO_SAVE}"),
        None => log::info!("still serving, with nothing to reload: that takes --config or --auth-file; {HOW_TO_SAVE}"),
    }
}

fn open_auth_file(
    flags: &DaemonFlags,
    variables: &Variables,
    inherited: &[Listener],
) -> Result<Option<AuthFile>, String> {
    let Some(path) = flags.auth_file() else {
        if variables.value(environment::AUTH).is_some() {
            log::warn!("no password is asked for: DUCKY_AUTH is for the subcommands, and the daemon's is --auth-file");
        }
        // systemd before 251 drops an `Environment=` line that has %d, and still loads the credential.
        let credential = std::env::var_os("CREDENTIALS_DIRECTORY").map(|directory| Path::new(&directory).join("users"));
        if let Some(path) = credential.filter(|path| path.exists()) {
            log::warn!("no password is asked for: to use the credential, set DUCKY_AUTH_FILE={}", path.display());
        }
        return Ok(None);
    };
    match inherited.iter().find(|listener| !listener.service.has_a_login()) {
        Some(listener) => Err(format!(
            "the inherited {} socket cannot ask for a password, so it cannot be used with --auth-file",
            listener.service.name()
        )),
        None => AuthFile::open(path).map(Some),
    }
}

/// memcached's `-p 11211` is a valid flag here, but serves none of memcached's clients.
fn warn_of_memcacheds_port(listeners: &[Listener]) {
    let has_the_port =
        |listener: &Listener| listener.address.network().is_some_and(|address| address.port() == MEMCACHED_PORT);
    if listeners.iter().all(|listener| matches!(listener.service, Service::Ducky | Service::Metrics))
        && listeners.iter().any(has_the_port)
    {
        log::warn!("-p and -l set Ducky's own UDP listener; for memcached's clients, use --memcached ADDR:PORT");
    }
}

/// What the daemon listens on, and whether that leaves threads without datagrams.
fn startup_lines(listeners: &[Listener], threads: usize) -> Vec<String> {
    let mut lines = Vec::new();
    for same_address in listeners.chunk_by(|one, next| (&one.address, one.service) == (&next.address, next.service)) {
        let service = same_address[0].service;
        let is_udp = same_address[0].service.transport() == Transport::Datagram;
        let (address, kind) = match &same_address[0].address {
            Address::Network(address) => (address.to_string(), if is_udp { "UDP" } else { "TCP" }),
            Address::Unix(path) => (path.display().to_string(), "Unix"),
        };
        lines.push(format!("listening on {address} ({kind}, {})", service.name()));
        if is_udp && same_address.len() < threads {
            let idle = threads - same_address.len();
            lines.push(format!(
                "{idle} of {threads} threads get no UDP traffic from {address}, since one socket is read by one thread"
            ));
        }
    }
    lines
}

/// Adds the sockets that the flags ask for, for each service that has no inherited one.
fn bind_remaining(flags: &DaemonFlags, listeners: &mut Vec<Listener>) -> io::Result<Vec<SocketFile>> {
    let mut files = Vec::new();
    for (service, addresses, port) in [
        (Service::Ducky, &flags.listen, flags.port),
        (Service::Memcached, &flags.memcached, MEMCACHED_PORT),
        (Service::MemcachedUdp, &flags.memcached_udp, MEMCACHED_PORT),
        (Service::WeensyDb, &flags.weensydb, WEENSYDB_PORT),
        (Service::Metrics, &flags.metrics, METRICS_PORT),
    ] {
        if listeners.iter().any(|listener| listener.service == service) {
            if !addresses.is_empty() {
                log::warn!(
                    "the socket unit sets the {} addresses, so those in the settings are not used",
                    service.name()
                );
            }
            continue;
        }
        let mut endpoints = Vec::from_iter((service == Service::Ducky && addresses.is_empty()).then(Endpoint::default));
        for address in addresses {
            match address {
                ListenAddress::Network(endpoint) => endpoints.push(endpoint.clone()),
                ListenAddress::Unix(path) => {
                    let (listener, file) = bind_unix(service, path, flags.socket_mode)?;
                    listeners.push(listener);
                    files.push(file);
                }
                ListenAddress::Disabled => {}
            }
        }
        listeners.extend(listen::bind(service, &endpoints, port, flags.threads)?);
    }
    Ok(files)
}
