//! Many clients at once: some that behave, two that are slow, and one that sends garbage, stalls and floods.

use crate::client::{Client, Ending, Pace, UDP_FRAME};
use crate::commands::{Command, LARGE_KEYS, MARGIN, Protocol, SMALL_KEYS, Verb};
use crate::history::History;
use crate::order::Route;
use crate::run::{Run, draw_route};
use crate::support::{MIB, letters, noise};
use crate::system::{Addresses, Listener, Settings};
use crate::{locks, races, stale};
use fastrand::Rng;
use socket2::Socket;
use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::sleep;
use std::time::Duration;

/// Connection slots that the clients that stall leave to those that behave.
const SLOTS_LEFT: usize = 6;

type Worker = fn(&Load, &mut Rng) -> io::Result<()>;

/// Each runs over and over on a thread of its own. All but the last behave.
const WORKERS: [Worker; 20] = [
    talk,
    talk,
    talk,
    use_the_library,
    use_the_library,
    use_the_library,
    talk_slowly,
    talk_slowly,
    race,
    race,
    take_a_lock,
    take_a_lock,
    take_a_lock,
    read_or_invalidate,
    read_or_invalidate,
    read_or_invalidate,
    only_write,
    half_close,
    churn,
    misbehave,
];

struct Load {
    addresses: Arc<Addresses>,
    history: Arc<History>,
    free_slots: usize,
    /// How long a slow client takes over a value.
    slow_transfer: Duration,
    /// Frequent flushes would keep the cache from ever being full.
    may_flush: bool,
    /// Large values queue behind the uploads that stall, which leaves little time for races between small ones.
    may_talk_large: bool,
    is_roomy: bool,
    is_over: AtomicBool,
}

impl Load {
    fn goes_on(&self) -> bool {
        !self.is_over.load(Ordering::Relaxed)
    }

    /// Only a restart excuses an error.
    fn repeat(&self, work: Worker, mut random: Rng) {
        while self.goes_on() {
            let before = self.addresses.restarts.load(Ordering::SeqCst);
            if let Err(error) = work(self, &mut random) {
                let has_restarted = before % 2 == 1 || self.addresses.restarts.load(Ordering::SeqCst) != before;
                assert!(has_restarted, "a client was not answered: {error}");
                sleep(Duration::from_millis(1));
            }
        }
    }
}

/// Ends the load when dropped, in a panic too.
struct StopOnDrop<'a>(&'a Load);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.is_over.store(true, Ordering::Relaxed);
    }
}

/// Keeps the daemon under load while `event` runs.
pub fn during(run: &mut Run, event: impl FnOnce(&mut Run)) {
    run.settle();
    work(run, &WORKERS, Duration::from_millis(200), event);
    run.settle();
}

/// Clients that stall take the free slots and more memory than there is for them. They stay until every client that
/// behaves has been answered, so the daemon itself has to clear the way.
pub fn beside_stalled_clients(run: &mut Run) {
    run.settle();
    let Settings { max_connections, max_value, memory_mib, .. } = run.system.settings;
    // A roomy cache must stay so.
    let memory_mib = if run.system.settings.is_roomy() { memory_mib / 16 } else { memory_mib };
    let slots = max_connections - SLOTS_LEFT;
    let count = if run.random.bool() { slots } else { run.random.usize(2..=slots) };
    let readers = run.random.usize(..=count / 2);
    // The readers' values take twice their share of the memory, and the uploads half as much again as theirs.
    let size = |eighths: usize, count: usize| (memory_mib as usize * MIB / 8 * eighths / count).min(max_value - MARGIN);
    run.note(format!("{count} clients stall, {readers} of them in a reply"));
    let (mut writer, mut stalled) = (run.connect(|route| !route.0.is_udp()), Vec::new());
    for number in 0..count {
        let key = LARGE_KEYS[number % LARGE_KEYS.len()];
        let bytes = if number < readers {
            run.ask(&mut writer, &[Command::new(Verb::Set, key, size(4, readers))]);
            format!("get {key}\r\n").repeat(1_000 << run.random.u8(..8))
        } else {
            let size = size(6, count - readers);
            run.history.note_cut_short(key);
            format!("set {key} 0 0 {size}\r\n{}", "x".repeat(run.random.usize(..size)))
        };
        let listener = if run.random.u8(..4) == 0 { Listener::MemcachedTcp } else { Listener::MemcachedUnix };
        stalled.push(send_what_fits(&run.system.addresses, listener, bytes.as_bytes()).unwrap());
    }
    drop(writer);
    // The slow clients take longer than a stall does.
    work(run, &WORKERS[..WORKERS.len() - 1], Duration::from_millis(1_200), |_| sleep(Duration::from_millis(300)));
    drop(stalled);
    run.settle();
}

fn work(run: &mut Run, workers: &[Worker], slow_transfer: Duration, event: impl FnOnce(&mut Run)) {
    let load = &Load {
        addresses: run.system.addresses.clone(),
        history: run.history.clone(),
        free_slots: run.system.settings.max_connections - SLOTS_LEFT,
        slow_transfer,
        may_flush: run.random.u8(..8) == 0,
        may_talk_large: run.random.bool(),
        is_roomy: run.system.settings.is_roomy(),
        is_over: false.into(),
    };
    run.note("the load begins");
    run.history.begin_other_writes();
    std::thread::scope(|scope| {
        for &work in workers {
            let random = run.random.fork();
            scope.spawn(move || load.repeat(work, random));
        }
        let _stop = StopOnDrop(load);
        event(run);
    });
}

fn talk(load: &Load, random: &mut Rng) -> io::Result<()> {
    talk_by(draw_route(random, &load.addresses, |_| true), load, random)
}

/// Several of these meet on the shared handles.
fn use_the_library(load: &Load, random: &mut Rng) -> io::Result<()> {
    talk_by((Listener::Ducky, Protocol::Transfers), load, random)
}

fn talk_by(route: Route, load: &Load, random: &mut Rng) -> io::Result<()> {
    let mut client = Client::connect(route, &load.addresses, &load.history)?;
    for _ in (0..random.u8(1..30)).take_while(|_| load.goes_on()) {
        let mut commands = client.draw(random, load.may_talk_large);
        commands.retain(|command| load.may_flush || command.verb != Verb::Flush);
        client.send(&commands)?;
        client.receive()?;
    }
    Ok(())
}

/// Writes what depends on an earlier request, while the others change the key.
fn race(load: &Load, random: &mut Rng) -> io::Result<()> {
    let verb = random.choice([Verb::Fill, Verb::Fill, Verb::CompareAndSet, Verb::CompareAndDelete]).unwrap();
    // memcached's versions start again after a crash, which a client notices only by its connection.
    let route = draw_route(random, &load.addresses, |route| route.1.has(verb) && route.0 != Listener::MemcachedUdp);
    let mut client = Client::connect(route, &load.addresses, &load.history)?;
    for _ in (0..random.u8(1..20)).take_while(|_| load.goes_on()) {
        let (key, delay) = (SMALL_KEYS[random.usize(..3)], Duration::from_micros(random.u64(..2_000)));
        if verb == Verb::Fill {
            // Others wait out a lease whose grant was lost in a restart, so it is short.
            races::compute(&mut client, key, 1, || sleep(delay))?;
        } else {
            races::compare(&mut client, verb, key, || sleep(delay))?;
        }
    }
    Ok(())
}

fn take_a_lock(load: &Load, random: &mut Rng) -> io::Result<()> {
    locks::contend(&load.addresses, random).map_err(io::Error::other)
}

fn read_or_invalidate(load: &Load, random: &mut Rng) -> io::Result<()> {
    stale::read_or_invalidate(&load.addresses, random).map_err(io::Error::other)
}

/// Stores a large value and reads it back, and is slow at one of the two. Others change the key meanwhile.
fn talk_slowly(load: &Load, random: &mut Rng) -> io::Result<()> {
    let route = draw_route(random, &load.addresses, |route| !route.0.is_udp());
    let mut client = Client::connect(route, &load.addresses, &load.history)?;
    let (key, longest) = (LARGE_KEYS[random.usize(..LARGE_KEYS.len())], load.addresses.max_value - MARGIN);
    let length = if random.bool() { longest } else { random.usize(longest / 8..longest) };
    let pace = Pace::of(length, load.slow_transfer);
    if random.bool() {
        client.write_slowly(pace)
    } else {
        client.read_slowly(pace)
    }
    client.send(&[Command::new(Verb::Set, key, length), Command::new(Verb::Get, key, 0)])?;
    client.receive()
}

/// Never reads, and so does not notice when the daemon ends its side of the connection.
fn only_write(load: &Load, _: &mut Rng) -> io::Result<()> {
    let client = Client::connect((Listener::MemcachedTcp, Protocol::Text), &load.addresses, &load.history)?;
    while load.goes_on() {
        client.write(b"set unread 0 0 1 noreply\r\nv\r\n")?;
        sleep(Duration::from_millis(5));
    }
    Ok(())
}

/// Sends its commands, shuts down its sending side, and then reads, as `nc -N` does.
fn half_close(load: &Load, random: &mut Rng) -> io::Result<()> {
    let route = draw_route(random, &load.addresses, |route| !route.0.is_udp());
    let mut client = Client::connect(route, &load.addresses, &load.history)?;
    let mut commands = client.draw(random, load.may_talk_large);
    commands.retain(|command| command.verb != Verb::Flush);
    // Its answer shows that any noreply commands have been run.
    commands.push(Command::new(Verb::Get, SMALL_KEYS[0], 0));
    client.send(&commands)?;
    client.end(Ending::HalfClose).unwrap().receive()?;
    // Each connection leaves a port unusable for a minute.
    sleep(Duration::from_millis(5));
    Ok(())
}

/// Keeps the cache full with many keys of its own, so it knows the one value that a read may return.
fn churn(load: &Load, random: &mut Rng) -> io::Result<()> {
    let mut client = load.addresses.library();
    // A roomy cache must stay so, however long the test runs.
    let name = if load.is_roomy { 0 } else { random.u64(1..) };
    if load.is_roomy {
        client.delete_prefix("0:").map_err(io::Error::other)?;
    }
    let (source, mut latest) = (letters(random.u64(..), 8_000), HashMap::new());
    while load.goes_on() {
        let mut draw_key = || format!("{name}:{}", random.u32(..5_000));
        let [to_set, to_get] = [(); 2].map(|()| [(); 20].map(|()| draw_key()));
        let pairs = to_set.map(|key| (key, &source[random.usize(..4_000)..][..random.usize(..4_000)]));
        client.set_many(&pairs).map_err(io::Error::other)?;
        latest.extend(pairs);
        for (key, found) in to_get.iter().zip(client.get_many(&to_get).map_err(io::Error::other)?) {
            let is_right = found.is_none_or(|found| latest.get(key).is_some_and(|latest| latest.as_bytes() == found));
            assert!(is_right, "a wrong value for {key}");
        }
    }
    Ok(())
}

/// Logs in first, where that is needed.
pub fn send_what_fits(addresses: &Addresses, listener: Listener, bytes: &[u8]) -> io::Result<Socket> {
    let protocol = if listener.is_udp() { Protocol::Plain } else { Protocol::Text };
    let login = addresses.login.as_ref().map_or(Vec::new(), |login| login.encode(protocol));
    send_without_login(addresses, listener, &[&login, bytes].concat())
}

/// It does not mind what becomes of the bytes.
fn send_without_login(addresses: &Addresses, listener: Listener, bytes: &[u8]) -> io::Result<Socket> {
    let socket = addresses.connect(listener)?;
    socket.set_nonblocking(true)?;
    let _ = socket.send(bytes);
    Ok(socket)
}

fn misbehave(load: &Load, random: &mut Rng) -> io::Result<()> {
    use Listener::*;
    let (large, mut stalled) = (letters(1, 1_000_000), Vec::new());
    let mut pacing = Client::connect((Ducky, Protocol::Tagged), &load.addresses, &load.history)?;
    while load.goes_on() {
        let garbage = noise(random.u64(..), random.usize(..3_000));
        let memcached = [MemcachedTcp, MemcachedUnix][random.usize(..2)];
        let stream = draw_route(random, &load.addresses, |route| !route.0.is_udp()).0;
        let (listener, bytes) = match random.u8(..100) {
            0..12 => (Ducky, garbage),
            12..15 => (Ducky, b"SET s0 wrong\rSET s1 wrong\r".into()),
            15..25 => (MemcachedUdp, [&UDP_FRAME[..], &garbage].concat()),
            25..50 => (Ducky, format!("SET s2 {:.60000}", large).into()),
            50..70 => (Ducky, format!("#t PUT {} 1 s3 0 1000000 0\n{large:.1024}\n", random.u32(..20_000)).into()),
            70..75 => (Ducky, b"GET l0\n".into()),
            75..80 => (MemcachedUdp, [&UDP_FRAME[..], b"get l0 l1 l2\r\n"].concat()),
            80..90 => (stream, garbage),
            90..95 => (memcached, "get l1\r\n".repeat(random.usize(..100_000)).into()),
            _ => {
                load.history.note_cut_short("l2");
                let size = load.addresses.max_value >> random.u8(..4);
                (memcached, format!("set l2 0 0 {size}\r\n{}", &large[..random.usize(..size.min(large.len()))]).into())
            }
        };
        // A daemon with passwords has no such listener, so that share goes to clients that do not log in.
        let (listener, socket) = if listener == MemcachedUdp && load.addresses.login.is_some() {
            let (listener, bytes): (_, &[u8]) = match random.u8(..4) {
                0 => (Ducky, b"SET s0 wrong\n"),
                1 => (Ducky, b"AUTH ada guess\n#t INCR s1\n"),
                2 => (stream, b"set s2 0 0 9\r\nada guess\r\nms s2 5\r\nwrong\r\n"),
                _ => (stream, &bytes[UDP_FRAME.len()..]),
            };
            (listener, send_without_login(&load.addresses, listener, bytes)?)
        } else {
            (listener, send_what_fits(&load.addresses, listener, &bytes)?)
        };
        if !listener.is_udp() {
            stalled.push(socket);
        }
        if stalled.len() > load.free_slots {
            stalled.swap_remove(random.usize(..stalled.len()));
        }
        // Other clients' datagrams must not be pushed out of the socket.
        pacing.send(&[Command::new(Verb::Delete, "nothing", 0)])?;
        pacing.receive()?;
        sleep(Duration::from_micros(500));
    }
    Ok(())
}
