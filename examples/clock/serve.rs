//! DAYTIME (RFC 867) over TCP, and TIME (RFC 868) over UDP.

use crate::timestamp::Timestamp;
use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::time::Duration;

const FIRST_UNPRIVILEGED_PORT: u16 = 1024;
/// An error such as a lack of descriptors comes again at once, so it is waited out.
const PAUSE: Duration = Duration::from_millis(100);

/// Serves until the process is ended.
pub fn run(daytime: SocketAddr, time: SocketAddr) -> Result<(), String> {
    let listener = TcpListener::bind(daytime).map_err(|error| format!("cannot listen on {daytime}: {error}"))?;
    let socket = UdpSocket::bind(time).map_err(|error| format!("cannot listen on {time}: {error}"))?;
    let (daytime, time) = (listener.local_addr().unwrap_or(daytime), socket.local_addr().unwrap_or(time));
    println!("DAYTIME on {daytime} (TCP), TIME on {time} (UDP)");
    std::thread::spawn(move || {
        loop {
            match socket.recv_from(&mut [0; 1]) {
                // Such a port may be another server's, which would answer the answer.
                Ok((_, from)) if from.port() < FIRST_UNPRIVILEGED_PORT || from.port() == time.port() => {}
                Ok((_, from)) => drop(socket.send_to(&Timestamp::now().seconds().to_be_bytes(), from)),
                Err(_) => std::thread::sleep(PAUSE),
            }
        }
    });
    loop {
        match listener.accept() {
            // A client that has gone needs no answer.
            Ok((stream, _)) => drop(tell_the_date(stream)),
            Err(_) => std::thread::sleep(PAUSE),
        }
    }
}

fn tell_the_date(mut stream: TcpStream) -> io::Result<()> {
    stream.set_nonblocking(true)?;
    stream.write_all(format!("{}\r\n", Timestamp::now()).as_bytes())?;
    stream.shutdown(Shutdown::Write)?;
    // Closing with input unread would reset the connection.
    stream.read(&mut [0; 4096]).map(drop)
}
