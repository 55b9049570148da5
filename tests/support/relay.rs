//! A seeded relay on loopback that mistreats one client's datagrams, both ways.

use ducky::internals::{IoMode, Socket};
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

/// Chances in percent.
#[derive(Clone, Copy, Default)]
pub struct Faults {
    pub drop: u8,
    pub duplicate: u8,
    pub reorder: u8,
}

pub struct Relay {
    pub address: SocketAddr,
    running: Arc<AtomicBool>,
    thread: JoinHandle<usize>,
}

impl Relay {
    pub fn start(server: SocketAddr, seed: u64, faults: Faults) -> Relay {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        // For its large buffers, so that the only losses are the chosen ones.
        Socket::new(socket.try_clone().unwrap(), IoMode::Portable).unwrap();
        socket.set_nonblocking(false).unwrap();
        socket.set_read_timeout(Some(Duration::from_millis(5))).unwrap();
        let (address, running) = (socket.local_addr().unwrap(), Arc::new(AtomicBool::new(true)));
        let keep_going = Arc::downgrade(&running);
        let thread = std::thread::spawn(move || {
            let (mut random, mut buffer) = (fastrand::Rng::with_seed(seed), vec![0; 65_536]);
            let (mut client, mut longest, mut held) = (server, 0, Vec::new());
            while keep_going.upgrade().is_some_and(|running| running.load(Ordering::Relaxed)) {
                let Ok((length, from)) = socket.recv_from(&mut buffer) else {
                    held.drain(..).for_each(|(bytes, to): (Vec<u8>, _)| drop(socket.send_to(&bytes, to)));
                    continue;
                };
                longest = longest.max(length);
                client = if from == server { client } else { from };
                let mut happens = |percent| random.u8(..100) < percent;
                for _ in 0..if happens(faults.drop) { 0 } else { 1 + u8::from(happens(faults.duplicate)) } {
                    held.push((buffer[..length].to_vec(), if from == server { client } else { server }));
                }
                while !held.is_empty() && !happens(faults.reorder) {
                    let (bytes, to) = held.pop().unwrap();
                    socket.send_to(&bytes, to).unwrap();
                }
            }
            longest
        });
        Relay { address, running, thread }
    }

    /// Returns the length of the longest datagram it saw.
    pub fn stop(self) -> usize {
        self.running.store(false, Ordering::Relaxed);
        self.thread.join().unwrap()
    }
}
