//! The same few requests in each protocol that a connection can speak.

use crate::cli::{ADA, sasl_login, status, text_login};
use crate::large_values::with_value;
use crate::support::*;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Protocol {
    Text,
    Meta,
    Binary,
    WeensyDb,
}

use Protocol::*;

impl Protocol {
    pub fn service(self) -> &'static str {
        if self == WeensyDb { "weensydb" } else { "memcached" }
    }

    pub fn login(self) -> Vec<u8> {
        if self == Binary { sasl_login(ADA) } else { text_login(ADA) }
    }

    pub fn set(self, key: &str, value: &[u8]) -> Vec<u8> {
        match self {
            Text => set_request(key, value),
            Meta => with_value(format!("ms {key} {}", value.len()), value),
            Binary => binary_request(0x01, 0, [&[0; 8], key.as_bytes(), value]),
            WeensyDb => with_value(format!("set {key} {}", value.len()), value),
        }
    }

    /// A set that gets no reply if it succeeds. WeensyDB has only the usual one.
    pub fn quiet_set(self, key: &str, value: &[u8]) -> Vec<u8> {
        match self {
            Text => with_value(format!("set {key} 0 0 {} noreply", value.len()), value),
            Meta => with_value(format!("ms {key} {} q", value.len()), value),
            Binary => binary_request(0x11, 0, [&[0; 8], key.as_bytes(), value]),
            WeensyDb => self.set(key, value),
        }
    }

    pub fn add(self, key: &str, value: &[u8]) -> Vec<u8> {
        self.conditional("add", 'E', 0x02, key, value)
    }

    pub fn replace(self, key: &str, value: &[u8]) -> Vec<u8> {
        self.conditional("replace", 'R', 0x03, key, value)
    }

    pub fn append(self, key: &str, value: &[u8]) -> Vec<u8> {
        self.conditional("append", 'A', 0x0e, key, value)
    }

    pub fn prepend(self, key: &str, value: &[u8]) -> Vec<u8> {
        self.conditional("prepend", 'P', 0x0f, key, value)
    }

    fn conditional(self, verb: &str, meta_mode: char, opcode: u8, key: &str, value: &[u8]) -> Vec<u8> {
        match self {
            Text => with_value(format!("{verb} {key} 0 0 {}", value.len()), value),
            Meta => with_value(format!("ms {key} {} M{meta_mode}", value.len()), value),
            Binary => {
                let extras: &[u8] = if verb.ends_with("pend") { b"" } else { &[0; 8] };
                binary_request(opcode, 0, [extras, key.as_bytes(), value])
            }
            WeensyDb => panic!("WeensyDB has no {verb}"),
        }
    }

    pub fn delete(self, key: &str) -> Vec<u8> {
        match self {
            Text | WeensyDb => format!("delete {key}\r\n").into(),
            Meta => format!("md {key}\r\n").into(),
            Binary => binary_request(0x04, 0, [b"", key.as_bytes(), b""]),
        }
    }

    /// A read that also asks for the cas number, where the protocol has one.
    pub fn get(self, key: &str) -> Vec<u8> {
        match self {
            Text => format!("gets {key}\r\n").into(),
            Meta => format!("mg {key} v c\r\n").into(),
            Binary => binary_request(0x00, 0, [b"", key.as_bytes(), b""]),
            WeensyDb => format!("get {key}\r\n").into(),
        }
    }

    /// Reads one line without its end, or one packet's status.
    #[track_caller]
    pub fn reply(self, tcp: &mut Tcp) -> String {
        if self == Binary { format!("status {:#04x}", status(&tcp.packet())) } else { tcp.line().trim_end().into() }
    }

    #[track_caller]
    pub fn ask(self, tcp: &mut Tcp, request: impl AsRef<[u8]>) -> String {
        tcp.send(request);
        self.reply(tcp)
    }

    /// Waits until the daemon has run all that `tcp` has sent. No other reply may be on its way.
    #[track_caller]
    pub fn sync(self, tcp: &mut Tcp) {
        let miss = self.pick(["END", "EN", "status 0x01", "END"]);
        assert_eq!(self.ask(tcp, self.get("nothing")), miss);
    }

    pub fn stored(self) -> &'static str {
        self.pick(["STORED", "HD", "status 0x00", "STORED ducky"])
    }

    pub fn not_stored(self) -> &'static str {
        self.pick(["NOT_STORED", "NS", "status 0x05", "ERROR"])
    }

    pub fn no_memory(self) -> &'static str {
        let text = "SERVER_ERROR out of memory storing object";
        self.pick([text, text, "status 0x82", "ERROR"])
    }

    fn pick(self, replies: [&'static str; 4]) -> &'static str {
        replies[self as usize]
    }
}

/// `request` behind the frame header of memcached's protocols over UDP.
pub fn framed(request: impl AsRef<[u8]>) -> Vec<u8> {
    [b"\0\0\0\0\0\x01\0\0", request.as_ref()].concat()
}
