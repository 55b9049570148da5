//! A daemon that can be reached in every protocol, over TCP and Unix sockets, with or without passwords.

use crate::cli::{ADA, ADA_ENTRY, write_users};
use crate::protocols::Protocol;
use crate::support::*;
use command_fds::{CommandFdExt, FdMapping};
use socket2::SockRef;
use std::net::{Shutdown, SocketAddr, TcpListener, UdpSocket};
use std::ops::Deref;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixListener;
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;
use std::thread::sleep;
use std::time::Duration;

/// A write that has waited this long is late.
pub const TOO_LONG: Duration = Duration::from_millis(1_300);

/// As an argument, this gives the daemon a password file. It then has no WeensyDB, and no memcached over UDP.
pub const PASSWORDS: &str = "--auth-file";

/// Makes the tests of `in_every_mode!`, and one more with passwords.
macro_rules! in_every_mode_and_with_passwords {
    ($($test:ident)*) => {
        in_every_mode! { $($test)* }

        mod with_passwords {$(
            #[test]
            fn $test() {
                super::$test($crate::server::PASSWORDS);
            }
        )*}
    };
}

pub(crate) use in_every_mode_and_with_passwords;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Transport {
    Tcp,
    Unix,
}

pub const TRANSPORTS: [Transport; 2] = [Transport::Tcp, Transport::Unix];

/// One way for a connection to reach the daemon.
pub type Route = (Protocol, Transport);

/// Where clients find the daemon, whether or not it is running.
pub struct Addresses {
    pub has_passwords: bool,
    directory: Scratch,
    ducky: SocketAddr,
    /// One for each of `services`.
    tcp: Vec<SocketAddr>,
}

fn services(has_passwords: bool) -> &'static [&'static str] {
    if has_passwords { &["memcached"] } else { &["memcached", "weensydb"] }
}

impl Addresses {
    pub fn protocols(&self) -> &'static [Protocol] {
        use Protocol::*;
        if self.has_passwords { &[Text, Meta, Binary] } else { &[Text, Meta, Binary, WeensyDb] }
    }

    pub fn routes(&self) -> Vec<Route> {
        self.protocols().iter().flat_map(|&protocol| TRANSPORTS.map(|transport| (protocol, transport))).collect()
    }

    /// The routes that have adds, appends, counters and quiet commands.
    pub fn memcached_routes(&self) -> Vec<Route> {
        self.routes().into_iter().filter(|&(protocol, _)| protocol != Protocol::WeensyDb).collect()
    }

    /// A connection that has sent nothing.
    pub fn connect(&self, service: &str, transport: Transport) -> Tcp {
        match transport {
            Transport::Tcp => Tcp::connect(self.tcp[usize::from(service == "weensydb")]),
            Transport::Unix => Tcp::unix(&self.directory.path().join(service)),
        }
    }

    /// Connects and sends any login and `request`, without waiting for the daemon.
    pub fn send(&self, (protocol, transport): Route, request: impl AsRef<[u8]>) -> Tcp {
        let login = if self.has_passwords { protocol.login() } else { Vec::new() };
        let tcp = self.connect(protocol.service(), transport);
        tcp.send([&login, request.as_ref()].concat());
        tcp
    }

    /// As `send`, and then shuts down the sending side, as `nc -N` does.
    pub fn send_and_shut_down(&self, route: Route, request: impl AsRef<[u8]>) -> Tcp {
        let tcp = self.send(route, request);
        tcp.stream().shutdown(Shutdown::Write).unwrap();
        tcp
    }

    /// Reads the reply to the login that `send` has sent, if it sent one.
    #[track_caller]
    pub fn expect_login(&self, protocol: Protocol, tcp: &mut Tcp) {
        if self.has_passwords {
            let protocol = if protocol == Protocol::Meta { Protocol::Text } else { protocol };
            assert_eq!(protocol.reply(tcp), protocol.stored());
        }
    }

    /// The reply to the first request behind any login.
    #[track_caller]
    pub fn first_reply(&self, protocol: Protocol, tcp: &mut Tcp) -> String {
        self.expect_login(protocol, tcp);
        protocol.reply(tcp)
    }

    /// A connection that has a slot, and has logged in.
    #[track_caller]
    pub fn open(&self, route: Route) -> Tcp {
        let mut tcp = self.send(route, "");
        self.expect_login(route.0, &mut tcp);
        route.0.sync(&mut tcp);
        tcp
    }

    pub fn udp(&self) -> Udp {
        Udp::connect(self.ducky)
    }

    /// `lines` of the Ducky protocol, behind any password.
    pub fn datagram(&self, lines: impl AsRef<str>) -> String {
        if self.has_passwords { format!("AUTH {ADA}\n{}", lines.as_ref()) } else { lines.as_ref().into() }
    }

    #[track_caller]
    pub fn ask(&self, lines: impl AsRef<str>) -> String {
        self.udp().ask(self.datagram(lines))
    }

    pub fn client(&self) -> ducky::Client {
        let (user, password) = ADA.split_once(' ').unwrap();
        let mut client = match self.has_passwords {
            true => ducky::Client::connect_with_password(self.ducky, user, password).unwrap(),
            false => ducky::Client::connect(self.ducky).unwrap(),
        };
        client.set_timeout(PATIENCE);
        client
    }

    pub fn get(&self, key: &str) -> Option<String> {
        self.client().get(key).unwrap().map(|value| String::from_utf8(value).unwrap())
    }

    pub fn set(&self, key: &str, value: &str) {
        self.client().set(key, value).unwrap();
    }

    #[track_caller]
    pub fn stat(&self, name: &str) -> u64 {
        let stats = self.ask("#t STATS\n");
        let value = stats.split_whitespace().find_map(|word| word.strip_prefix(name)?.strip_prefix('='));
        value.unwrap_or_else(|| panic!("there is no {name}")).parse().unwrap()
    }

    pub fn state_file(&self) -> PathBuf {
        self.directory.path().join("state")
    }
}

pub struct Server {
    pub daemon: Daemon,
    addresses: Arc<Addresses>,
}

impl Deref for Server {
    type Target = Addresses;

    fn deref(&self) -> &Addresses {
        &self.addresses
    }
}

/// `arguments`, with a file in `directory` for `PASSWORDS`.
fn with_password_file(arguments: &[&str], directory: &Scratch) -> Vec<String> {
    let complete = |&argument: &&str| match argument {
        PASSWORDS => format!("{PASSWORDS}={}", write_users(directory, ADA_ENTRY).display()),
        _ => argument.into(),
    };
    arguments.iter().map(complete).collect()
}

impl Server {
    pub fn start(arguments: &[&str]) -> Server {
        let (directory, has_passwords) = (Scratch::new(), arguments.contains(&PASSWORDS));
        let mut flags = with_password_file(arguments, &directory);
        for service in services(has_passwords) {
            flags.push(format!("--{service}=127.0.0.1:0"));
            flags.push(format!("--{service}={}", directory.path().join(service).display()));
        }
        if !has_passwords {
            flags.push("--memcached-udp=127.0.0.1:0".into());
        }
        let daemon = Daemon::start(&Vec::from_iter(flags.iter().map(String::as_str)));
        let tcp = services(has_passwords).iter().map(|service| daemon.addresses(service)[0]).collect();
        Server { addresses: Arc::new(Addresses { has_passwords, directory, ducky: daemon.address(), tcp }), daemon }
    }

    /// A socket for memcached's protocols over UDP, which a daemon with passwords does not serve.
    pub fn memcached_udp(&self) -> Option<Udp> {
        (!self.has_passwords).then(|| Udp::connect(self.daemon.addresses("memcached-udp")[0]))
    }

    /// Waits until it has accepted and closed every client so far.
    #[track_caller]
    pub fn expect_all_closed(&self) {
        self.routes().into_iter().for_each(|route| drop(self.open(route)));
        eventually("no connection is left", || self.stat("connections") == 0);
        self.daemon.process.expect_idle();
    }

    /// Lets the changes so far age. The daemon may overestimate a wait, and would then take them for newer writes.
    pub fn settle(&self) {
        sleep(Duration::from_millis(600));
        self.stat("items");
    }
}

/// Sockets that outlive their daemon, as those of a systemd socket unit do. Its daemons have `--state`.
pub struct Unit {
    addresses: Arc<Addresses>,
    sockets: Vec<(&'static str, OwnedFd)>,
    flags: Vec<String>,
}

impl Deref for Unit {
    type Target = Addresses;

    fn deref(&self) -> &Addresses {
        &self.addresses
    }
}

impl Unit {
    pub fn new(arguments: &[&str]) -> Unit {
        let (directory, has_passwords) = (Scratch::new(), arguments.contains(&PASSWORDS));
        let udp = UdpSocket::bind("127.0.0.1:0").unwrap();
        let (ducky, mut tcp) = (udp.local_addr().unwrap(), Vec::new());
        let mut sockets = vec![("ducky", OwnedFd::from(udp))];
        for &service in services(has_passwords) {
            let listener = TcpListener::bind("127.0.0.1:0").unwrap();
            SockRef::from(&listener).listen(4096).unwrap();
            tcp.push(listener.local_addr().unwrap());
            sockets.push((service, listener.into()));
            sockets.push((service, UnixListener::bind(directory.path().join(service)).unwrap().into()));
        }
        let mut flags = with_password_file(arguments, &directory);
        let addresses = Arc::new(Addresses { has_passwords, directory, ducky, tcp });
        flags.push(format!("--state={}", addresses.state_file().display()));
        Unit { addresses, sockets, flags }
    }

    pub fn start(&self) -> Server {
        let (names, sockets): (Vec<_>, Vec<_>) =
            self.sockets.iter().map(|(name, socket)| (*name, socket.try_clone().unwrap())).unzip();
        let mappings = sockets.into_iter().zip(3..).map(|(parent_fd, child_fd)| FdMapping { parent_fd, child_fd });
        let mut command = Command::new("sh");
        command.args(["-c", "LISTEN_PID=$$ exec \"$0\" \"$@\"", BINARY]).args(&self.flags);
        command.env("LISTEN_FDS", names.len().to_string()).env("LISTEN_FDNAMES", names.join(":"));
        command.fd_mappings(mappings.collect()).unwrap();
        Server { daemon: Daemon::spawn(&mut command), addresses: self.addresses.clone() }
    }
}

/// Ends a connection with a reset, once what it has sent has arrived.
pub fn reset(client: Tcp) {
    eventually("it has been delivered", || {
        client.stream().local_addr().is_err() || ducky::internals::undelivered(client.stream()) == 0
    });
    SockRef::from(client.stream()).set_linger(Some(Duration::ZERO)).unwrap();
}

/// Runs each case on a thread of its own, so that cases which mostly wait do so together.
pub fn at_once<T: Send>(cases: impl IntoIterator<Item = T>, test: impl Fn(T) + Sync) {
    std::thread::scope(|scope| {
        for case in cases {
            scope.spawn(|| test(case));
        }
    });
}

/// For a test that keeps hundreds of connections open. It asks for more than it needs, since tests share the limit.
pub fn allow_many_descriptors() {
    assert!(ducky::internals::raise_descriptor_limit(16_384).unwrap() >= 4096, "this test needs 4,096 descriptors");
}
