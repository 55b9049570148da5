//! The real `ducky` binary, on ports of its own choosing.

use super::{PATIENCE, Process, Tcp, Udp, eventually};
use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::process::{Command, Stdio};
use std::sync::Mutex;
use std::sync::mpsc::{Receiver, RecvTimeoutError, channel};
use std::time::Instant;

pub const BINARY: &str = env!("CARGO_BIN_EXE_ducky");
pub const ALL_LISTENERS: [&str; 3] =
    ["--memcached=127.0.0.1:0", "--memcached-udp=127.0.0.1:0", "--weensydb=127.0.0.1:0"];

pub struct Daemon {
    pub process: Process,
    /// What it logged while starting.
    pub greeting: Vec<String>,
    log: Mutex<Receiver<String>>,
}

impl Daemon {
    pub fn start(arguments: &[&str]) -> Daemon {
        Daemon::spawn(Command::new(BINARY).args(arguments))
    }

    pub fn with_all_listeners(arguments: &[&str]) -> Daemon {
        Daemon::start(&[&ALL_LISTENERS, arguments].concat())
    }

    /// Starts it from a shell, after `setup`.
    pub fn after(setup: &str, arguments: &[&str]) -> Daemon {
        Daemon::spawn(
            Command::new("bash").args(["-c", &format!("{setup}; exec \"$0\" \"$@\""), BINARY]).args(arguments),
        )
    }

    /// Runs a command that is or becomes the daemon, and waits until it is ready.
    pub fn spawn(command: &mut Command) -> Daemon {
        let mut daemon = Daemon::launch(command);
        daemon.wait_until_ready();
        daemon
    }

    /// The same, without waiting.
    pub fn launch(command: &mut Command) -> Daemon {
        let mut process = Process::spawn(command.env("DUCKY_PORT", "0").env_remove("RUST_LOG").stderr(Stdio::piped()));
        let (lines, (sender, log)) = (BufReader::new(process.0.stderr.take().unwrap()).lines(), channel());
        std::thread::spawn(move || lines.map_while(Result::ok).try_for_each(|line| sender.send(line)));
        Daemon { process, greeting: Vec::new(), log: log.into() }
    }

    pub fn wait_until_ready(&mut self) {
        while !self.greeting.last().is_some_and(|line| line.contains("is ready")) {
            let (start, log) = (Instant::now(), self.log.lock().unwrap());
            let mut line = log.recv_timeout(PATIENCE);
            // Loading a state file may take much work, so the time that it queues for a CPU does not count.
            while line == Err(RecvTimeoutError::Timeout) && start.elapsed() < PATIENCE + self.process.time_queued() {
                line = log.recv_timeout(PATIENCE / 20);
            }
            self.greeting.push(line.unwrap_or_else(|_| panic!("it did not start: {:?}", self.greeting)));
        }
    }

    pub fn addresses(&self, service: &str) -> Vec<SocketAddr> {
        let lines = self.greeting.iter().filter(|line| line.ends_with(&format!(", {service})")));
        let networks = lines.filter(|line| !line.contains("(Unix, "));
        networks.map(|line| line.split(' ').nth_back(2).unwrap().parse().unwrap()).collect()
    }

    pub fn address(&self) -> SocketAddr {
        self.addresses("ducky")[0]
    }

    pub fn udp(&self) -> Udp {
        Udp::connect(self.address())
    }

    pub fn tcp(&self, service: &str) -> Tcp {
        Tcp::connect(self.addresses(service)[0])
    }

    pub fn client(&self) -> ducky::Client {
        ducky::Client::connect(self.address()).unwrap()
    }

    pub fn stat(&self, name: &str) -> u64 {
        self.client().stats().unwrap().get(name).unwrap().parse().unwrap()
    }

    /// Waits until it has no connection, and uses next to no CPU time.
    #[track_caller]
    pub fn expect_idle(&self) {
        eventually("no connection is left", || self.stat("connections") == 0);
        self.process.expect_idle();
    }

    /// The next line of its log that holds `text`.
    #[track_caller]
    pub fn logs(&self, text: &str) -> String {
        let mut lines = std::iter::from_fn(|| self.log.lock().unwrap().recv_timeout(PATIENCE).ok());
        lines.find(|line| line.contains(text)).unwrap_or_else(|| panic!("it did not log {text:?}"))
    }

    /// Stops it with `signal`, checks that it exits 0, and returns what it logged after starting.
    pub fn stop(mut self, signal: &str) -> Vec<String> {
        self.process.signal(signal);
        self.wait_for_exit()
    }

    /// The same, once the signal has been sent.
    pub fn wait_for_exit(&mut self) -> Vec<String> {
        assert_eq!(self.process.0.wait().unwrap().code(), Some(0));
        self.log.lock().unwrap().iter().collect()
    }
}
