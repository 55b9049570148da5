//! An SNTP client (RFC 4330).

use crate::timestamp::Timestamp;
use std::fmt;
use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

const LENGTH: usize = 48;
/// No leap warning, version 4, and the mode of a client.
const REQUEST: u8 = 4 << 3 | 3;
const SERVER_MODE: u8 = 4;
const UNSYNCHRONISED: u8 = 3;
const TRIES: usize = 3;

/// A server's answer, and when it came.
pub struct Reply {
    bytes: [u8; LENGTH],
    arrived: Timestamp,
}

/// Asks up to three times, waiting `patience` each time.
pub fn ask(server: SocketAddr, patience: Duration) -> Result<Reply, String> {
    let failure = |error: io::Error| match error.kind() {
        ErrorKind::ConnectionRefused => "nothing listening".to_owned(),
        _ => error.to_string(),
    };
    let any: SocketAddr =
        if server.is_ipv4() { (Ipv4Addr::UNSPECIFIED, 0).into() } else { (Ipv6Addr::UNSPECIFIED, 0).into() };
    let socket = UdpSocket::bind(any).and_then(|socket| socket.connect(server).map(|()| socket)).map_err(failure)?;
    let (mut sent, mut complaint) = (Vec::new(), format!("no reply to {TRIES} requests"));
    for _ in 0..TRIES {
        let (mut request, now, start) = ([0; LENGTH], Timestamp::now(), Instant::now());
        request[0] = REQUEST;
        request[40..].copy_from_slice(&now.0.to_be_bytes());
        socket.send(&request).map_err(failure)?;
        sent.push(now);
        // A stray datagram does not end the wait, since the real reply may be right behind it.
        while let Some(left) = patience.checked_sub(start.elapsed()).filter(|left| !left.is_zero()) {
            let mut bytes = [0; LENGTH];
            let received = socket.set_read_timeout(Some(left)).and_then(|()| socket.recv(&mut bytes));
            let reply = Reply { bytes, arrived: Timestamp::now() };
            match received {
                Ok(length) if length < LENGTH => {
                    complaint = format!("the reply is too short: {length} bytes of {LENGTH}")
                }
                Ok(_) if !sent.contains(&reply.originate()) => complaint = "the reply is to another request".into(),
                Ok(_) => return reply.checked(),
                Err(error)
                    if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut | ErrorKind::Interrupted) => {
                }
                Err(error) => return Err(failure(error)),
            }
        }
    }
    Err(complaint)
}

impl Reply {
    /// How many seconds the server's clock is ahead of this machine's.
    pub fn offset(&self) -> f64 {
        (self.receive().seconds_after(self.originate()) + self.transmit().seconds_after(self.arrived)) / 2.0
    }

    /// The round trip, without the time that the server took.
    fn delay(&self) -> f64 {
        self.arrived.seconds_after(self.originate()) - self.transmit().seconds_after(self.receive())
    }

    fn checked(self) -> Result<Reply, String> {
        let ([leap, version, mode], stratum) = (self.first_fields(), self.bytes[1]);
        if mode != SERVER_MODE || !(1..=4).contains(&version) {
            Err(format!("the reply is not an NTP server's: version {version}, mode {mode}"))
        } else if stratum == 0 && self.bytes[12].is_ascii_uppercase() {
            Err(format!(
                "the server sent a kiss-of-death with the code {}; do not ask it again soon",
                self.reference_id()
            ))
        } else if leap == UNSYNCHRONISED || !(1..=15).contains(&stratum) || self.transmit().0 == 0 {
            Err("the server is unsynchronised".into())
        } else {
            Ok(self)
        }
    }

    /// The leap indicator, the version and the mode.
    fn first_fields(&self) -> [u8; 3] {
        [self.bytes[0] >> 6, self.bytes[0] >> 3 & 7, self.bytes[0] & 7]
    }

    fn field<const N: usize>(&self, at: usize) -> [u8; N] {
        std::array::from_fn(|index| self.bytes[at + index])
    }

    fn timestamp(&self, at: usize) -> Timestamp {
        Timestamp(u64::from_be_bytes(self.field(at)))
    }

    fn originate(&self) -> Timestamp {
        self.timestamp(24)
    }

    fn receive(&self) -> Timestamp {
        self.timestamp(32)
    }

    fn transmit(&self) -> Timestamp {
        self.timestamp(40)
    }

    /// Letters at stratum 0 and 1. Above that, the address of the server's own source, or a hash of it.
    fn reference_id(&self) -> String {
        let id: [u8; 4] = self.field(12);
        let letters = id.split(|&byte| byte == 0).next().unwrap_or_default();
        if self.bytes[1] <= 1 { letters.escape_ascii().to_string() } else { Ipv4Addr::from(id).to_string() }
    }
}

impl fmt::Display for Reply {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ([leap, version, mode], stratum) = (self.first_fields(), self.bytes[1]);
        let warning = [
            "no warning",
            "the day's last minute has 61 seconds",
            "the day's last minute has 59 seconds",
            "unsynchronised",
        ];
        let power = |byte: u8| format!("{} ({} s)", byte as i8, 2_f32.powi((byte as i8).into()));
        let date =
            |at| Some(self.timestamp(at)).filter(|time| time.0 != 0).map_or("not set".into(), |time| time.to_string());
        let fields = [
            ("leap", format!("{leap} ({})", warning[usize::from(leap)])),
            ("version", version.to_string()),
            ("mode", format!("{mode} (server)")),
            ("stratum", format!("{stratum} ({})", if stratum == 1 { "primary" } else { "secondary" })),
            ("poll", power(self.bytes[2])),
            ("precision", power(self.bytes[3])),
            ("root delay", format!("{:.6} s", f64::from(i32::from_be_bytes(self.field(4))) / 65_536.0)),
            ("root dispersion", format!("{:.6} s", f64::from(u32::from_be_bytes(self.field(8))) / 65_536.0)),
            ("reference id", self.reference_id()),
            ("reference time", date(16)),
            ("originate time", date(24)),
            ("receive time", date(32)),
            ("transmit time", date(40)),
            ("offset", format!("{:+.6} s", self.offset())),
            ("round-trip delay", format!("{:.6} s", self.delay())),
        ];
        fields.iter().try_for_each(|(name, value)| writeln!(out, "{:<18}{value}", format!("{name}:")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Asks a server in the year 2040 that loses the first request, and spoils its replies with `change`.
    fn ask_mock(change: fn(&mut Vec<u8>)) -> Result<Reply, String> {
        let server = UdpSocket::bind("127.0.0.1:0").unwrap();
        let address = server.local_addr().unwrap();
        std::thread::spawn(move || {
            let (mut request, time) = ([0; LENGTH], Timestamp::from_unix(2_208_988_800).0.to_be_bytes());
            server.recv(&mut request).unwrap();
            for _ in 1..TRIES {
                let (_, from) = server.recv_from(&mut request).unwrap();
                let mut reply =
                    [&b"\x24\x01\x06\xec\0\x01\x80\0\0\0\x40\0GPS\0"[..], &time, &request[40..], &time, &time].concat();
                change(&mut reply);
                server.send_to(&reply, from).unwrap();
            }
        });
        ask(address, Duration::from_millis(300))
    }

    #[test]
    fn a_lost_request_is_repeated_and_every_field_is_read() {
        let reply = ask_mock(|_| ()).unwrap();
        let text = reply.to_string();
        for field in ["1 (primary)", "6 (64 s)", "-20 (", "1.500000 s", "0.250000 s", " GPS\n", "2040-01-01 00:00:00"] {
            assert!(text.contains(field), "{field} in {text}");
        }
        assert!((reply.offset() - Timestamp::from_unix(2_208_988_800).seconds_after(Timestamp::now())).abs() < 20.0);
    }

    #[test]
    fn each_fault_has_an_error_of_its_own() {
        let error = |change| ask_mock(change).err().unwrap();
        assert!(error(|reply| reply.truncate(47)).contains("too short"));
        assert!(error(|reply| reply[27] ^= 64).contains("another request"));
        assert!(error(|reply| reply[0] |= 0xc0).contains("unsynchronised"));
        assert!(error(|reply| reply[0] = REQUEST).contains("mode 3"));
        assert!(
            error(|reply| reply[..16].copy_from_slice(b"\xe4\0\0\0\0\0\0\0\0\0\0\0RATE"))
                .contains("kiss-of-death with the code RATE")
        );
        let silent = UdpSocket::bind("127.0.0.1:0").unwrap();
        assert!(ask(silent.local_addr().unwrap(), Duration::from_millis(10)).err().unwrap().contains("no reply"));
    }
}
