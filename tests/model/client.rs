//! One client, of any protocol on any transport. It tells the history what it sends and hears.

use crate::answers::{Answer, read_login_reply};
use crate::commands::{COUNTER_KEY, Command, Effect, Protocol, SMALL_KEYS, Verb};
use crate::history::History;
use crate::library::{Library, SharedHandles};
use crate::order::{Route, Sender, Sent};
use crate::passwords::Login;
use crate::support::{MIB, PATIENCE, binary_request};
use crate::system::{Addresses, Listener};
use fastrand::Rng;
use socket2::Socket;
use std::collections::VecDeque;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

/// Request 0, datagram 0 of 1.
pub const UDP_FRAME: [u8; 8] = [0, 0, 0, 0, 0, 1, 0, 0];

/// A client may send 8 MiB of commands behind a reply that it has not read. The rest is for padding and the like.
const MOST_VALUES_AHEAD: usize = 5 * MIB;
/// Behind this much TCP input, the daemon cannot tell whether a close is on its way.
const HIDES_A_CLOSE: usize = 16 * 1024;
/// A slow client moves one piece in this time.
const BEAT: Duration = Duration::from_millis(10);

pub fn routes(addresses: &Addresses) -> impl Iterator<Item = Route> {
    addresses.listeners().flat_map(|listener| {
        let protocols: &[Protocol] = match listener {
            Listener::Ducky => &[Protocol::Plain, Protocol::Tagged, Protocol::Numbered, Protocol::Transfers],
            Listener::WeensyTcp | Listener::WeensyUnix => &[Protocol::WeensyDb],
            _ => &[Protocol::Text, Protocol::Meta, Protocol::Binary],
        };
        protocols.iter().map(move |&protocol| (listener, protocol))
    })
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ending {
    Quit,
    Close,
    HalfClose,
    Reset,
    Silence,
}

pub const ENDINGS: [Ending; 5] = [Ending::Quit, Ending::Close, Ending::HalfClose, Ending::Reset, Ending::Silence];

/// How many bytes a slow client moves in each `BEAT`.
#[derive(Clone, Copy)]
pub struct Pace(usize);

impl Pace {
    /// It takes about `time` over `length` bytes, but is never so slow as to count as stalled.
    pub fn of(length: usize, time: Duration) -> Pace {
        Pace((length / (time.as_millis() / BEAT.as_millis()) as usize).max(4_096))
    }
}

/// The replies on any socket, as a stream of bytes.
struct Replies {
    socket: Socket,
    listener: Listener,
    addresses: Arc<Addresses>,
    restarts: u64,
    pace: Option<Pace>,
}

impl Read for Replies {
    fn read(&mut self, mut buffer: &mut [u8]) -> io::Result<usize> {
        if let Some(Pace(piece)) = self.pace {
            std::thread::sleep(BEAT);
            buffer = buffer.split_at_mut(piece.min(buffer.len())).0;
        }
        let start = Instant::now();
        loop {
            match self.socket.read(buffer) {
                Ok(length) if self.listener == Listener::MemcachedUdp => {
                    buffer.copy_within(UDP_FRAME.len()..length, 0);
                    return Ok(length - UDP_FRAME.len());
                }
                // A datagram that a dying daemon took draws no error.
                Err(error)
                    if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted)
                        && start.elapsed() < PATIENCE
                        && (!self.listener.is_udp()
                            || self.addresses.restarts.load(Ordering::SeqCst) == self.restarts) => {}
                result => return result,
            }
        }
    }
}

pub struct Client {
    pub id: u64,
    pub route: Route,
    replies: BufReader<Replies>,
    pub library: Option<Library>,
    pub history: Arc<History>,
    /// What each of its datagrams starts with.
    auth_line: Vec<u8>,
    is_logging_in: bool,
    unanswered: VecDeque<Sent>,
    /// How much it has sent since it last had all its answers.
    bytes_unanswered: usize,
    /// It can send no more commands.
    pub has_ended: bool,
    /// Of its writes.
    pace: Option<Pace>,
}

impl std::fmt::Display for Client {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "client {} {:?}", self.id, self.route)
    }
}

impl Client {
    pub fn connect(route: Route, addresses: &Arc<Addresses>, history: &Arc<History>) -> io::Result<Client> {
        Client::connect_as(addresses.login.as_ref(), route, addresses, history)
    }

    /// It does not wait for the answer to its login, since the daemon may not be reading.
    pub fn connect_as(
        login: Option<&Login>,
        route: Route,
        addresses: &Arc<Addresses>,
        history: &Arc<History>,
    ) -> io::Result<Client> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let (listener, restarts) = (route.0, addresses.restarts.load(Ordering::SeqCst));
        let socket = addresses.connect(listener)?;
        socket.set_read_timeout(Some(Duration::from_millis(100)))?;
        socket.set_write_timeout(Some(PATIENCE))?;
        if !listener.is_udp() && !listener.is_unix() {
            socket.set_tcp_nodelay(true)?;
        }
        let id = NEXT_ID.fetch_add(1, Ordering::Relaxed);
        let library = (route.1 == Protocol::Transfers).then(|| match login == addresses.login.as_ref() {
            true => addresses.shared_handles().handle(id),
            false => SharedHandles::connect(addresses.for_handles(), login).handle(id),
        });
        let greeting = login.map_or(Vec::new(), |login| login.encode(route.1));
        let is_logging_in = login.is_some() && !listener.is_udp();
        if is_logging_in {
            (&socket).write_all(&greeting)?;
        }
        Ok(Client {
            id,
            route,
            replies: BufReader::with_capacity(
                65_536,
                Replies { socket, listener, addresses: addresses.clone(), restarts, pace: None },
            ),
            library,
            history: history.clone(),
            auth_line: if listener.is_udp() { greeting } else { Vec::new() },
            is_logging_in,
            unanswered: VecDeque::new(),
            bytes_unanswered: 0,
            has_ended: false,
            pace: None,
        })
    }

    pub fn is_udp(&self) -> bool {
        self.route.0.is_udp()
    }

    fn is_tcp(&self) -> bool {
        !self.is_udp() && !self.route.0.is_unix()
    }

    pub fn sender(&self) -> Sender {
        Sender { id: self.id, route: self.route }
    }

    fn socket(&self) -> &Socket {
        &self.replies.get_ref().socket
    }

    /// What the kernel's tables of sockets know it by.
    pub fn inode(&self) -> u64 {
        std::fs::metadata(format!("/proc/self/fd/{}", self.socket().as_raw_fd())).unwrap().ino()
    }

    pub fn read_slowly(&mut self, pace: Pace) {
        self.replies.get_mut().pace = Some(pace);
    }

    pub fn write_slowly(&mut self, pace: Pace) {
        self.pace = Some(pace);
    }

    /// A few commands. Large ones need a daemon that is reading.
    pub fn draw(&self, random: &mut Rng, may_be_large: bool) -> Vec<Command> {
        let may_be_large = may_be_large && (!self.is_udp() || self.library.is_some());
        let max_value = self.replies.get_ref().addresses.max_value;
        let mut commands = Vec::new();
        for _ in 0..random.usize(1..=6) {
            commands.push(Command::draw(random, self.route.1, may_be_large, max_value));
            if self.library.is_none() && self.bytes_ahead(&commands) > MOST_VALUES_AHEAD {
                *commands.last_mut().unwrap() = Command::new(Verb::Get, SMALL_KEYS[0], 0);
            }
        }
        commands
    }

    /// The bytes of values that would wait behind a large reply, if it sent `commands`.
    fn bytes_ahead(&self, commands: &[Command]) -> usize {
        let unanswered = self.unanswered.iter().map(|sent| &sent.command).chain(commands);
        let ahead = unanswered.skip_while(|command| !command.reads_much());
        ahead.filter(|command| command.verb != Verb::Get).map(|command| command.length).sum()
    }

    /// Sends bytes of which the history is not told.
    pub fn write(&self, bytes: &[u8]) -> io::Result<()> {
        match (self.route.0, self.pace) {
            (Listener::MemcachedUdp, _) => self.socket().send(&[&UDP_FRAME, bytes].concat()).map(drop),
            (Listener::Ducky, _) => self.socket().send(&[&self.auth_line, bytes].concat()).map(drop),
            (_, Some(Pace(piece))) => bytes.chunks(piece).try_for_each(|piece| {
                std::thread::sleep(BEAT);
                self.socket().write_all(piece)
            }),
            _ => self.socket().write_all(bytes),
        }
    }

    /// Sends commands without waiting for their replies, unless the library makes it.
    pub fn send(&mut self, commands: &[Command]) -> io::Result<()> {
        let mut bytes = Vec::new();
        for &command in commands {
            let outdates = matches!(command.effect(), Effect::Replaces | Effect::Removes | Effect::RemovesAll);
            let comes_after_a_drop = outdates && command.key != COUNTER_KEY && command.id % 3 == 0;
            if let Some(library) =
                self.library.as_ref().filter(|library| comes_after_a_drop && library.can_drop_calls())
            {
                // It is never answered, and the write after it outdates it.
                let dropped = Command::new(Verb::Set, command.key, command.length);
                self.history.send(dropped, self.sender());
                library.begin_and_drop(dropped);
            }
            let sent = self.history.send(command, self.sender());
            if let Some(library) = &mut self.library {
                self.history.answer(sent, &library.call(command).map_err(io::Error::other)?);
                continue;
            }
            bytes.extend(command.encode(self.route.1, self.id).unwrap());
            self.unanswered.push_back(sent);
        }
        if bytes.is_empty() {
            return Ok(());
        }
        self.note_input(bytes.len(), self.unanswered.len() - 1);
        let result = self.write(&bytes);
        if result.is_err() {
            self.give_up();
            self.unanswered.truncate(self.unanswered.len() - commands.len());
        }
        result
    }

    /// `length` more bytes are about to be sent, which lie behind the first `ahead` commands that are unanswered.
    fn note_input(&mut self, length: usize, ahead: usize) {
        self.bytes_unanswered += length;
        // The login counts too.
        if self.is_tcp() && self.bytes_unanswered + 1_024 >= HIDES_A_CLOSE {
            self.unanswered.iter().take(ahead).for_each(|&sent| self.history.give_up(sent));
        }
    }

    /// Sends deletes of a key that nobody reads, so that what follows lies deep in the socket.
    pub fn pad(&mut self, count: usize) {
        if self.route.1 == Protocol::Text {
            let padding = "delete padding noreply\r\n".repeat(count);
            self.note_input(padding.len(), self.unanswered.len());
            self.write(padding.as_bytes()).unwrap();
        }
    }

    /// Reads and checks every reply that is due.
    pub fn receive(&mut self) -> io::Result<()> {
        if !self.has_ended && self.unanswered.back().is_some_and(|last| last.command.noreply) {
            self.send(&[Command::new(Verb::Get, SMALL_KEYS[0], 0)])?;
        }
        while let Some(index) = self.unanswered.iter().position(|sent| !sent.command.noreply) {
            let answer = self.read_reply(self.unanswered[index].command)?;
            for sent in self.unanswered.drain(..=index) {
                self.history.answer(sent, if sent.command.noreply { &Answer::Untold } else { &answer });
            }
        }
        if self.unanswered.is_empty() {
            self.bytes_unanswered = 0;
        }
        Ok(())
    }

    /// Sends another text login, as a proxy does for its next client. All replies must have been read.
    pub fn log_in_again(&mut self, login: &Login, noreply: bool) {
        let request = String::from_utf8(login.encode(self.route.1)).unwrap();
        self.write(request.replacen("\r\n", if noreply { " noreply\r\n" } else { "\r\n" }, 1).as_bytes()).unwrap();
        self.is_logging_in = !noreply;
    }

    /// Waits until a reply has begun to arrive, and leaves it unread.
    pub fn wait_for_a_reply(&mut self) {
        if std::mem::take(&mut self.is_logging_in) {
            read_login_reply(self.route.1, &mut self.replies).unwrap();
        }
        assert!(!self.replies.fill_buf().unwrap().is_empty(), "{self} was not answered");
    }

    fn read_reply(&mut self, command: Command) -> io::Result<Answer> {
        if std::mem::take(&mut self.is_logging_in) {
            read_login_reply(self.route.1, &mut self.replies)?;
        }
        command.read_reply(self.route.1, &mut self.replies)
    }

    /// Runs one command, of which the history is not told.
    pub fn exchange(&mut self, command: Command) -> io::Result<Answer> {
        assert!(self.unanswered.is_empty());
        if let Some(library) = &mut self.library {
            return library.call(command).map_err(io::Error::other);
        }
        self.write(&command.encode(self.route.1, self.id).unwrap())?;
        self.read_reply(command)
    }

    /// Waits until the daemon has closed the connection.
    pub fn expect_the_end(&mut self) {
        let result = self.replies.read(&mut [0]).map_err(|error| error.kind());
        assert!(matches!(result, Ok(0) | Err(ErrorKind::ConnectionReset)), "{self} is still connected: {result:?}");
    }

    pub fn expect_an_answer(&mut self) {
        let result = self.send(&[Command::new(Verb::Get, SMALL_KEYS[0], 0)]).and_then(|()| self.receive());
        result.unwrap_or_else(|error| panic!("{self} was not answered: {error}"));
    }

    /// Sends the start of a value that it will never finish.
    pub fn begin_a_value(&mut self, random: &mut Rng) {
        // The history does not know of it, so it is a wrong value wherever it is read.
        let command = Command::new(Verb::Set, SMALL_KEYS[random.usize(..SMALL_KEYS.len())], 1_500 << random.u8(..9));
        let start = match command.encode(self.route.1, self.id) {
            Some(bytes) => bytes[..random.usize(1_024..1_400)].to_vec(),
            None => format!("#t PUT c{} 1 {} 0 5000 0\n{:.1024}\n", command.id, command.key, command.value()).into(),
        };
        if self.route.0 != Listener::Ducky {
            self.history.note_cut_short(command.key);
        }
        self.note_input(start.len(), self.unanswered.len());
        self.write(&start).unwrap();
        self.has_ended = true;
    }

    /// How many of the bytes that it has sent are not yet in the daemon's socket.
    pub fn undelivered(&self) -> usize {
        if self.is_tcp() { ducky::internals::undelivered(self.socket()) } else { 0 }
    }

    /// Waits until all that it has sent is in the daemon's socket, and hands that to the history.
    pub fn deliver(&mut self) -> Vec<Sent> {
        crate::support::eventually("TCP has delivered it", || self.undelivered() == 0);
        self.unanswered.iter().for_each(|&sent| self.history.deliver(sent));
        self.unanswered.iter().copied().collect()
    }

    /// Ends a write that another thread is blocked in.
    pub fn cut_off(&self) {
        // It fails if the daemon has reset the connection, which has the same effect.
        let _ = self.socket().shutdown(Shutdown::Both);
    }

    fn give_up(&self) {
        if !self.is_udp() {
            self.unanswered.iter().for_each(|&sent| self.history.give_up(sent));
        }
    }

    /// Returns the client if it still has its socket.
    pub fn end(mut self, ending: Ending) -> Option<Client> {
        match (ending, self.route.1) {
            (Ending::Silence, _) => return Some(self),
            (Ending::HalfClose, _) if self.is_udp() => return Some(self),
            (Ending::HalfClose, _) => {
                self.give_up();
                // It fails if the daemon has gone, which the next read shows.
                let _ = self.socket().shutdown(Shutdown::Write);
                self.has_ended = true;
                return Some(self);
            }
            _ if self.is_udp() => {}
            (Ending::Quit, Protocol::Text | Protocol::Meta) => drop(self.write(b"quit\r\n")),
            (Ending::Quit, Protocol::Binary) => drop(self.write(&binary_request(0x07, 0, [b""; 3]))),
            (Ending::Reset, _) => self.socket().set_linger(Some(Duration::ZERO)).unwrap(),
            _ => {}
        }
        None
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.give_up();
        }
    }
}
