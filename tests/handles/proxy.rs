//! A relay on loopback whose rule a test can change, and which holds datagrams back until it is told to release them.
//!
//! Each client socket gets its own socket towards the daemon, as behind a NAT.

use crate::support::Faults;
use std::collections::HashMap;
use std::net::{SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::Duration;

pub enum Verdict {
    Pass,
    Drop,
    Duplicate,
    /// Sends it after a later one, or once there is a pause.
    Reorder,
    /// Keeps it until [`Proxy::release`].
    Hold,
}

type Rule = Box<dyn FnMut(&[u8]) -> Verdict + Send>;

struct Datagram {
    bytes: Vec<u8>,
    socket: Arc<UdpSocket>,
    to: SocketAddr,
}

impl Datagram {
    fn send(&self) {
        self.socket.send_to(&self.bytes, self.to).unwrap();
    }
}

struct Shared {
    rule: Mutex<Rule>,
    held: Mutex<Vec<Datagram>>,
    is_running: AtomicBool,
}

impl Shared {
    /// Forwards what `socket` receives. `route` says by which socket and where to, given the sender.
    fn forward(&self, socket: &UdpSocket, mut route: impl FnMut(SocketAddr) -> (Arc<UdpSocket>, SocketAddr)) {
        let (mut buffer, mut reordered) = (vec![0; 65_536], Vec::new());
        while self.is_running.load(Relaxed) {
            if let Ok((length, from)) = socket.recv_from(&mut buffer) {
                let (socket, to) = route(from);
                let datagram = Datagram { bytes: buffer[..length].into(), socket, to };
                // Locked to the end, so that nothing is held under a rule that has been replaced.
                let mut rule = self.rule.lock().unwrap();
                match rule(&datagram.bytes) {
                    Verdict::Pass => datagram.send(),
                    Verdict::Drop => {}
                    Verdict::Duplicate => {
                        datagram.send();
                        datagram.send();
                    }
                    Verdict::Reorder => {
                        reordered.push(datagram);
                        continue;
                    }
                    Verdict::Hold => self.held.lock().unwrap().push(datagram),
                }
            }
            while let Some(datagram) = reordered.pop() {
                datagram.send();
            }
        }
    }
}

pub struct Proxy {
    pub address: SocketAddr,
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

impl Proxy {
    /// At first it passes everything.
    pub fn start(server: SocketAddr) -> Proxy {
        let rule: Rule = Box::new(|_| Verdict::Pass);
        let shared = Arc::new(Shared { rule: rule.into(), held: Mutex::default(), is_running: true.into() });
        let (front, own) = (open(), shared.clone());
        let address = front.local_addr().unwrap();
        let thread = std::thread::spawn(move || {
            let (shared, front, mut backs) = (&own, &front, HashMap::new());
            std::thread::scope(|scope| {
                shared.forward(front, |client| {
                    let back = backs.entry(client).or_insert_with(|| {
                        let back = open();
                        back.connect(server).unwrap();
                        let replies = back.clone();
                        scope.spawn(move || shared.forward(&replies, |_| (front.clone(), client)));
                        back
                    });
                    (back.clone(), server)
                });
            });
        });
        Proxy { address, shared, thread: Some(thread) }
    }

    /// The rule sees requests and replies alike.
    pub fn set_rule(&self, rule: impl FnMut(&[u8]) -> Verdict + Send + 'static) {
        *self.shared.rule.lock().unwrap() = Box::new(rule);
    }

    /// What is held already stays held.
    pub fn pass_all(&self) {
        self.set_rule(|_| Verdict::Pass);
    }

    /// Passes `count` datagrams, and holds all after them.
    pub fn hold_after(&self, count: usize) {
        let mut seen = 0;
        self.set_rule(move |_| {
            seen += 1;
            if seen > count { Verdict::Hold } else { Verdict::Pass }
        });
    }

    pub fn hold_those_with(&self, text: &'static [u8]) {
        self.set_rule(move |bytes| {
            if bytes.windows(text.len()).any(|window| window == text) { Verdict::Hold } else { Verdict::Pass }
        });
    }

    /// Silently drops every datagram of more than `longest` bytes, and mistreats the others.
    pub fn mistreat(&self, seed: u64, faults: Faults, longest: usize) {
        let mut random = fastrand::Rng::with_seed(seed);
        self.set_rule(move |bytes| {
            let mut happens = |percent| random.u8(..100) < percent;
            if bytes.len() > longest || happens(faults.drop) {
                Verdict::Drop
            } else if happens(faults.duplicate) {
                Verdict::Duplicate
            } else if happens(faults.reorder) {
                Verdict::Reorder
            } else {
                Verdict::Pass
            }
        });
    }

    pub fn is_holding(&self) -> bool {
        !self.shared.held.lock().unwrap().is_empty()
    }

    /// Sends on what is held, in order, and passes everything from now on.
    pub fn release(&self) {
        self.pass_all();
        self.send_held();
    }

    pub fn send_held(&self) {
        for datagram in self.shared.held.lock().unwrap().drain(..) {
            datagram.send();
        }
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.shared.is_running.store(false, Relaxed);
        let result = self.thread.take().unwrap().join();
        assert!(result.is_ok() || std::thread::panicking());
    }
}

fn open() -> Arc<UdpSocket> {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    // So that the only losses are the chosen ones.
    socket2::SockRef::from(&socket).set_recv_buffer_size(4 << 20).unwrap();
    socket.set_read_timeout(Some(Duration::from_millis(2))).unwrap();
    Arc::new(socket)
}
