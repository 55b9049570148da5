//! Many clients at once: some that behave, one that is slow, and one that sends garbage, stalls and floods.

use crate::client::{Client, UDP_FRAME};
use crate::commands::{Command, LARGE_KEYS, Protocol, Verb};
use crate::history::History;
use crate::run::{Run, draw_route};
use crate::support::{PATIENCE, letters, noise};
use crate::system::{Addresses, Listener};
use fastrand::Rng;
use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

/// Connections that stall may each hold 2 MiB. All of them fit the connections' 32 MiB beside the others.
const MOST_STALLED: usize = 10;
/// Places that they leave to the clients that behave.
const SLOTS_LEFT: usize = 6;

/// Each runs over and over on a thread of its own.
const WORKERS: [fn(&Load, &mut Rng) -> io::Result<()>; 7] =
    [talk, talk, talk, talk_slowly, only_write, churn, misbehave];

struct Load {
    addresses: Arc<Addresses>,
    history: Arc<History>,
    most_stalled: usize,
    /// Frequent flushes would keep the cache from ever being full.
    may_flush: bool,
    is_over: AtomicBool,
}

impl Load {
    fn goes_on(&self) -> bool {
        !self.is_over.load(Ordering::Relaxed)
    }

    /// Only a restart excuses an error.
    fn repeat(&self, work: fn(&Load, &mut Rng) -> io::Result<()>, mut random: Rng) {
        while self.goes_on() {
            let before = self.addresses.restarts.load(Ordering::SeqCst);
            if let Err(error) = work(self, &mut random) {
                let has_restarted = before % 2 == 1 || self.addresses.restarts.load(Ordering::SeqCst) != before;
                assert!(has_restarted, "a client was not answered: {error}");
                std::thread::sleep(Duration::from_millis(1));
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
    let load = &Load {
        addresses: run.system.addresses.clone(),
        history: run.history.clone(),
        most_stalled: MOST_STALLED.min(run.system.settings.max_connections - SLOTS_LEFT),
        may_flush: run.random.u8(..8) == 0,
        is_over: false.into(),
    };
    run.note("the load begins");
    std::thread::scope(|scope| {
        for work in WORKERS {
            let random = run.random.fork();
            scope.spawn(move || load.repeat(work, random));
        }
        let _stop = StopOnDrop(load);
        event(run);
    });
    run.settle();
}

fn talk(load: &Load, random: &mut Rng) -> io::Result<()> {
    let mut client = Client::connect(draw_route(random, |_| true), &load.addresses, &load.history)?;
    for _ in (0..random.u8(1..30)).take_while(|_| load.goes_on()) {
        let mut commands = client.draw(random, true);
        commands.retain(|command| load.may_flush || command.verb != Verb::Flush);
        client.send(&commands)?;
        client.receive()?;
    }
    Ok(())
}

/// Sends a large value in pieces, at a rate that is slow but useful, and takes its time to read it back.
fn talk_slowly(load: &Load, random: &mut Rng) -> io::Result<()> {
    let mut client = Client::connect(draw_route(random, |route| !route.0.is_udp()), &load.addresses, &load.history)?;
    let key = LARGE_KEYS[random.usize(..LARGE_KEYS.len())];
    client.pause_between_pieces = Some(Duration::from_millis(10));
    client.send(&[Command::new(Verb::Set, key, 900_000), Command::new(Verb::Get, key, 0)])?;
    std::thread::sleep(Duration::from_millis(50));
    client.receive()
}

/// Never reads, and so does not notice when the daemon ends its side of the connection.
fn only_write(load: &Load, _: &mut Rng) -> io::Result<()> {
    let client = Client::connect((Listener::MemcachedTcp, Protocol::Text), &load.addresses, &load.history)?;
    while load.goes_on() {
        client.write(b"set unread 0 0 1 noreply\r\nv\r\n")?;
        std::thread::sleep(Duration::from_millis(5));
    }
    Ok(())
}

/// Keeps the cache full with many keys of its own, so it knows the one value that a read may return.
fn churn(load: &Load, random: &mut Rng) -> io::Result<()> {
    let mut client = ducky::Client::connect(load.addresses.network(Listener::Ducky)).unwrap();
    client.set_timeout(PATIENCE);
    let (name, source, mut latest) = (random.u64(..), letters(random.u64(..), 8_000), HashMap::new());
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

fn misbehave(load: &Load, random: &mut Rng) -> io::Result<()> {
    use Listener::*;
    let (large, mut stalled) = (letters(1, 1_000_000), Vec::new());
    let mut pacing = Client::connect((Ducky, Protocol::Tagged), &load.addresses, &load.history)?;
    while load.goes_on() {
        let garbage = noise(random.u64(..), random.usize(..3_000));
        let (memcached, stream) =
            ([MemcachedTcp, MemcachedUnix][random.usize(..2)], draw_route(random, |route| !route.0.is_udp()).0);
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
            _ => (memcached, format!("set l2 0 0 1048576\r\n{}", &large[..random.usize(..large.len())]).into()),
        };
        let socket = load.addresses.connect(listener)?;
        socket.set_nonblocking(true)?;
        // It sends what fits, and does not mind what becomes of that.
        let _ = socket.send(&bytes);
        if !listener.is_udp() {
            stalled.push(socket);
        }
        if stalled.len() > load.most_stalled {
            stalled.swap_remove(random.usize(..stalled.len()));
        }
        // Other clients' datagrams must not be pushed out of the socket.
        pacing.send(&[Command::new(Verb::Delete, "nothing", 0)])?;
        pacing.receive()?;
        std::thread::sleep(Duration::from_micros(500));
    }
    Ok(())
}
