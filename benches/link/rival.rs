//! A bulk TCP transfer that competes with Ducky for the bottleneck.

use crate::link::{Direction, Link};
use socket2::{Domain, Socket, Type};
use std::io::{self, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread::JoinHandle;

/// It runs until it is dropped.
pub struct Rival {
    ends: [Arc<TcpStream>; 2],
    threads: Vec<JoinHandle<()>>,
}

impl Rival {
    /// Fails if the kernel lacks that congestion control.
    pub fn start(link: &Link, direction: Direction, algorithm: &str) -> io::Result<Rival> {
        let (from, to) = match direction {
            Direction::ToServer => (&link.client, &link.server),
            Direction::ToClient => (&link.server, &link.client),
        };
        let listener = to.run(|| TcpListener::bind(SocketAddr::from((to.address, 0))))?;
        let sender = from.run(|| Socket::new(Domain::IPV4, Type::STREAM, None))?;
        // Once connected, a socket would keep the pacing of a default of BBR.
        sender.set_tcp_congestion(algorithm.as_bytes())?;
        sender.connect(&listener.local_addr()?.into())?;
        let ends = [sender.into(), listener.accept()?.0].map(Arc::new);
        let [sender, receiver] = ends.clone();
        let threads = vec![
            std::thread::spawn(move || while (&*sender).write_all(&[0; 65_536]).is_ok() {}),
            std::thread::spawn(move || drop(io::copy(&mut &*receiver, &mut io::sink()))),
        ];
        Ok(Rival { ends, threads })
    }
}

impl Drop for Rival {
    fn drop(&mut self) {
        for end in &self.ends {
            // Otherwise the kernel would keep the namespace for minutes, to send the rest.
            let _ = socket2::SockRef::from(&**end).set_linger(Some(std::time::Duration::ZERO));
            let _ = end.shutdown(Shutdown::Both);
        }
        self.threads.drain(..).for_each(|thread| thread.join().unwrap());
    }
}
