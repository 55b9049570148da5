//! An engine, the real parser, and a seeded link between them that loses, repeats and delays datagrams.

use crate::cache::log::Sender;
use crate::cache::tests::TestCache;
use crate::cache::{Context, Shared};
use crate::client::Error;
use crate::client::caller::{Call, Caller};
use crate::client::engine::{Datagrams, Deadline, Engine, PathLimits};
use crate::parser::Parser;
use crate::protocol::datagram::{Peer, Replies, Request};
use crate::store::Time;
use crate::wire::{Dialect, MAX_TRANSFER_DATAGRAM};
use std::cell::{RefCell, RefMut};
use std::collections::BTreeMap;
use std::time::Duration;

pub const MAX_VALUE: usize = 4 << 20;

pub struct Network {
    pub now: Duration,
    pub random: fastrand::Rng,
    pub engine: Engine,
    pub timeout: Duration,
    pub parser: Parser,
    pub cache: TestCache<'static>,
    /// By time of arrival; the flag is set on the way to the daemon.
    in_flight: BTreeMap<(Duration, u64), (bool, Vec<u8>)>,
    pub loss_percent: u8,
    /// What is lost besides.
    pub is_lost: fn(&[u8]) -> bool,
    pub latency: Duration,
    /// Whether a few datagrams take seconds.
    pub has_stragglers: bool,
    /// What the client is told of the route, and what really gets through.
    route_datagram: usize,
    pub longest_datagram: usize,
    /// The daemon refuses spans, as an older one does.
    pub is_old_daemon: bool,
    /// Everything the client has sent.
    pub sent: Vec<Vec<u8>>,
    /// What else happens at the daemon before each datagram.
    pub meanwhile: fn(&mut Network),
    /// What the engine was given.
    auth_line: Vec<u8>,
}

pub fn new_cache(seed: u64) -> TestCache<'static> {
    let mut shared = Shared::new(4 * MAX_VALUE, 1, seed);
    shared.settings.max_value = MAX_VALUE;
    TestCache::of(Box::leak(Box::new(shared)), 0)
}

impl Network {
    /// One whose route takes datagrams of `max_datagram` bytes.
    pub fn new(seed: u64, loss_percent: u8, max_datagram: usize) -> Network {
        Network {
            now: Duration::ZERO,
            random: fastrand::Rng::with_seed(seed),
            engine: Engine::new(seed, PathLimits { max_datagram, receive_buffer: 425_984, is_loopback: false }),
            timeout: Duration::from_secs(5),
            parser: Parser::new(Dialect::Draft, seed),
            cache: new_cache(seed),
            in_flight: BTreeMap::new(),
            loss_percent,
            is_lost: |_| false,
            latency: Duration::from_micros(200),
            has_stragglers: true,
            route_datagram: max_datagram,
            longest_datagram: max_datagram,
            is_old_daemon: false,
            sent: Vec::new(),
            meanwhile: |_| {},
            auth_line: Vec::new(),
        }
    }

    pub fn with_auth_line(self, auth_line: Vec<u8>) -> Network {
        Network { engine: self.engine.with_auth_line(&auth_line), auth_line, ..self }
    }

    pub fn deadline(&self) -> Deadline {
        Deadline::after(self.timeout, self.now)
    }

    /// Lets the engine send, and goes on to the next arrival or timer. Returns whether there was one.
    pub fn step(&mut self) -> bool {
        let mut out = Datagrams::default();
        self.engine.transmit(self.now, &mut out);
        for datagram in out.iter() {
            assert!(datagram.len() <= self.route_datagram);
            self.sent.push(datagram.to_vec());
            self.launch(true, datagram);
        }
        let timer = self.engine.next_deadline();
        if let Some(next) = self.in_flight.first_entry().filter(|next| timer.is_none_or(|timer| next.key().0 <= timer))
        {
            let ((time, _), (to_daemon, datagram)) = next.remove_entry();
            self.now = self.now.max(time);
            if to_daemon {
                (self.meanwhile)(self);
                let replies = self.serve(&datagram);
                for range in replies.datagrams {
                    self.launch(false, &replies.bytes[range]);
                }
            } else {
                self.engine.receive(self.now, &datagram);
            }
        } else if let Some(timer) = timer {
            self.now = self.now.max(timer);
        } else {
            return false;
        }
        self.engine.expire(self.now);
        self.engine.take_finished().for_each(drop);
        true
    }

    fn launch(&mut self, to_daemon: bool, datagram: &[u8]) {
        if datagram.len() > self.longest_datagram || (self.is_lost)(datagram) {
            return;
        }
        let copies = usize::from(self.random.u8(..100) >= self.loss_percent) + usize::from(self.random.u8(..100) < 5);
        for _ in 0..copies {
            let straggles = self.random.u8(..100) < 2 && self.has_stragglers;
            let delay =
                self.latency + Duration::from_micros(self.random.u64(..if straggles { 2_000_000 } else { 300 }));
            self.in_flight.insert((self.now + delay, self.random.u64(..)), (to_daemon, datagram.to_vec()));
        }
    }

    /// The sender is remote, so the tighter limits apply.
    pub fn serve(&mut self, bytes: &[u8]) -> Replies {
        let peer = Peer { address: ([10, 0, 0, 1], 1).into(), socket: 0, local: None };
        let mut replies = Replies::default();
        let old_form = self.is_old_daemon.then(|| with_spans_spoiled(bytes));
        let request =
            Request { bytes: old_form.as_deref().unwrap_or(bytes), peer, drop_count: 0, reply_capacity: usize::MAX };
        let now = Time(self.now.as_millis() as u64);
        self.cache.context = Context { now, sender: Sender::Network(peer.address), ..Context::default() };
        self.cache.handle.maintain(now);
        self.parser.time_out(&self.cache.executor(), &mut Replies::default());
        self.parser.serve_alone(&request, &mut self.cache.executor(), &mut replies);
        replies
    }
}

/// Makes each span a word that the parser refuses, as the old one does any word there, and does the same to `AUTH`.
/// Values must hold no such line.
fn with_spans_spoiled(datagram: &[u8]) -> Vec<u8> {
    let spoil = |line: &[u8]| {
        let mut words: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
        match words[..] {
            [_, b"READ", _, _, _, _, ..] => words[5] = b"x",
            [_, b"PUT", _, _, _, _, _, _, _, ..] => words[8] = b"x",
            [b"AUTH", ..] => words[0] = b"UNKNOWN",
            _ => {}
        }
        words.join(&b' ')
    };
    datagram.split(|&byte| byte == b'\n').map(spoil).collect::<Vec<_>>().join(&b'\n')
}

/// A blocking handle on a [`Network`].
pub struct Simulation(RefCell<Network>);

impl Simulation {
    pub fn new(seed: u64, loss_percent: u8) -> Simulation {
        Simulation::on(Network::new(seed, loss_percent, MAX_TRANSFER_DATAGRAM))
    }

    pub fn on(network: Network) -> Simulation {
        Simulation(network.into())
    }

    pub fn network(&self) -> RefMut<'_, Network> {
        self.0.borrow_mut()
    }
}

impl Caller for Simulation {
    fn deadline(&self) -> Deadline {
        self.network().deadline()
    }

    fn max_batch(&self) -> usize {
        crate::client::engine::max_batch(self.network().auth_line.len())
    }

    fn run(&self, calls: &mut [Call], deadline: Deadline) -> impl Future<Output = Result<(), Error>> + Send {
        let mut network = self.network();
        for call in calls.iter_mut() {
            call.start(|request| network.engine.submit(request, deadline));
        }
        while !calls.iter().filter_map(Call::job).all(|id| network.engine.is_done(id)) {
            assert!(network.step(), "a call waits for nothing");
        }
        std::future::ready(Call::collect(calls, &mut network.engine))
    }
}
