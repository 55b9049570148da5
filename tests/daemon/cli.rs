//! What the tests of subcommands and of passwords share.

use crate::support::*;
use std::ffi::OsStr;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::Command;

/// The exit code, standard output and standard error.
pub type Outcome = (i32, String, String);

/// A subcommand that asks `server`, and waits for it as long as a test does.
pub fn subcommand(server: impl ToString, arguments: impl IntoIterator<Item: AsRef<OsStr>>) -> Command {
    let mut command = Command::new(BINARY);
    command.args(arguments).env("DUCKY_SERVER", server.to_string());
    command.env("DUCKY_TIMEOUT", PATIENCE.as_secs().to_string()).env_remove("DUCKY_AUTH").env_remove("DUCKY_AUTH_FILE");
    command
}

pub fn outcome(command: &mut Command, input: &[u8]) -> Outcome {
    let output = run(command, input);
    (output.status.code().unwrap(), text(&output.stdout), text(&output.stderr))
}

/// Runs the words of `line` as a subcommand.
pub fn typed(server: impl ToString, line: &str) -> Outcome {
    outcome(&mut subcommand(server, line.split(' ')), b"")
}

/// An outcome with nothing on standard error.
pub fn quiet(code: i32, output: &str) -> Outcome {
    (code, output.into(), String::new())
}

pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into()
}

#[track_caller]
pub fn expect_error((code, output, message): &Outcome, cause: &str) {
    let is_one_line = (*code, &output[..], message.lines().count()) == (2, "", 1);
    assert!(is_one_line && message.contains(cause), "expected {cause:?}, got {code} {output:?} {message:?}");
}

/// How a daemon with these arguments refuses to start. One that starts is ended, and exits 124.
pub fn refusal(arguments: &[&str]) -> Outcome {
    let mut command = Command::new("timeout");
    outcome(command.args([&PATIENCE.as_secs().to_string(), BINARY]).args(arguments).env("DUCKY_PORT", "0"), b"")
}

/// Stores any key through memcached's binary protocol.
#[track_caller]
pub fn store(tcp: &mut Tcp, key: &[u8], value: &[u8], flags: u32, seconds: u32) {
    tcp.send(binary_request(0x01, 0, [&[flags.to_be_bytes(), seconds.to_be_bytes()].concat(), key, value]));
    assert_eq!(status(&tcp.packet()), 0);
}

pub fn status(packet: &[u8]) -> u16 {
    u16::from_be_bytes([packet[6], packet[7]])
}

/// The packets that `bytes` consists of.
pub fn packets(mut bytes: &[u8]) -> Vec<&[u8]> {
    let next = || bytes.split_off(..24 + u32::from_be_bytes(*bytes.get(8..)?.first_chunk()?) as usize);
    let packets = std::iter::from_fn(next).collect();
    assert_eq!(bytes, b"");
    packets
}

/// `words` are a user, a space and a password, here and below.
pub fn text_login(words: &str) -> Vec<u8> {
    set_request("login", words.as_bytes())
}

pub fn sasl_login(words: &str) -> Vec<u8> {
    binary_request(0x21, 0, [b"", b"PLAIN", format!("\0{}", words.replacen(' ', "\0", 1)).as_bytes()])
}

pub const ADA: &str = "ada open-sesame";
pub const ADA_ENTRY: &str = "ada:open-sesame";
pub const UNAUTHENTICATED: &str = "CLIENT_ERROR unauthenticated\r\n";
pub const LOGIN_FAILED: &str = "CLIENT_ERROR authentication failure\r\n";

/// Replaces the directory's password file, which only its owner can read.
pub fn write_users(scratch: &Scratch, contents: impl AsRef<[u8]>) -> PathBuf {
    let (new, path) = (scratch.write("users.new", contents), scratch.path().join("users"));
    std::fs::set_permissions(&new, std::fs::Permissions::from_mode(0o600)).unwrap();
    std::fs::rename(new, &path).unwrap();
    path
}

/// A daemon with a password file, and with memcached's protocols on TCP and on a Unix socket.
pub struct Guarded {
    pub daemon: Daemon,
    pub scratch: Scratch,
}

impl Guarded {
    pub fn start(users: &str, arguments: &[&str]) -> Guarded {
        let scratch = Scratch::new();
        let file = format!("--auth-file={}", write_users(&scratch, users).display());
        let socket = format!("--memcached={}/socket", scratch.path().display());
        Guarded { daemon: Daemon::start(&[&[&file, &socket, "--memcached=127.0.0.1:0"], arguments].concat()), scratch }
    }

    /// One of each kind.
    pub fn connections(&self) -> [Tcp; 2] {
        [self.daemon.tcp("memcached"), Tcp::unix(&self.scratch.path().join("socket"))]
    }

    #[track_caller]
    pub fn log_in(&self, words: &str) -> [Tcp; 2] {
        let mut connections = self.connections();
        for tcp in &mut connections {
            tcp.check(text_login(words), "STORED\r\n");
        }
        connections
    }

    pub fn ask(&self, words: &str, lines: &str) -> String {
        self.daemon.udp().ask(format!("AUTH {words}\n{lines}\n"))
    }

    #[track_caller]
    pub fn admits(&self, words: &str) -> bool {
        let reply = self.ask(words, "#t TTL nothing");
        assert!(reply == "#t 508 ERR_NO_DATA\n" || reply == "#t 516 ERR_AUTH\n", "{reply}");
        reply.contains("508")
    }

    pub fn stat(&self, name: &str) -> u64 {
        let stats = self.ask(ADA, "#t STATS");
        stats.split_whitespace().find_map(|word| word.strip_prefix(name)?.strip_prefix('=')?.parse().ok()).unwrap()
    }
}
