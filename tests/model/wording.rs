//! How each protocol words each verb.

use crate::commands::{Command, Protocol, SUFFIX, Verb};
use crate::support::binary_request;

impl Protocol {
    pub fn has(self, verb: Verb) -> bool {
        use Verb::*;
        match self {
            Protocol::Transfers => !matches!(verb, Append | SetTooLarge | Expire | Lease | Renew),
            _ => Command::new(verb, "key", 0).encode(self, 0).is_some(),
        }
    }
}

impl Command {
    /// `None` if the protocol has no such verb. The numbered writes of one `writer` must be sent in order of id.
    pub fn encode(&self, protocol: Protocol, writer: u64) -> Option<Vec<u8>> {
        use {Protocol::*, Verb::*};
        let Command { verb, key, id, operand, .. } = *self;
        let value = match verb {
            Set | Add | Replace | SetTooLarge | CompareAndSet | Fill => self.value(),
            Append => SUFFIX.into(),
            _ => String::new(),
        };
        let (length, end) = (value.len(), if self.noreply { " noreply\r\n" } else { "\r\n" });
        let packet = |opcode, extras: &[u8], key: &str| {
            let version = if matches!(verb, CompareAndSet | CompareAndDelete) { operand } else { 0 };
            Some(binary_request(opcode, version, [extras, key.as_bytes(), value.as_bytes()]))
        };
        let numbered = |verb: &str, rest: &str| format!("#{id} {verb} w{writer} {id} {key}{rest}\n");
        let put = |option: &str| numbered("PUT", &format!(" 0 {length} 0 1 {option}\n{value}"));
        // The amount, the same again for a key that is missing, and no expiry.
        let count =
            |opcode| packet(opcode, &[&operand.to_be_bytes()[..], &operand.to_be_bytes(), &[0; 4]].concat(), key);
        let text = match (protocol, verb) {
            (Plain, Get) => format!("GET {key}\n"),
            (Plain, Set) => format!("SET {key} {value}\n"),
            (Tagged, Get) => format!("#{id} GET {key}\n"),
            (Tagged, Set) => format!("#{id} SETEX {key} 3600 {value}\n"),
            (Tagged, Delete) => format!("#{id} DEL {key}\n"),
            (Tagged, Flush) => format!("#{id} FLUSH c{id} 1\n"),
            (Tagged, Add) => format!("#{id} ADD {key} 0 {value}\n"),
            (Tagged, Touch) => format!("#{id} TOUCH {key} 3600\n"),
            (Tagged, Increment) => format!("#{id} INCR {key} {operand}\n"),
            (Tagged, Decrement) => format!("#{id} DECR {key} {operand}\n"),
            (Numbered, Get | GetVersion) => format!("#{id} FETCH {key} 0 1 1\n"),
            (Numbered, Set) => put("flags=7 ms=3600000"),
            (Numbered, Add) => put("if=absent"),
            (Numbered, CompareAndSet) => put(&format!("if={operand}")),
            (Numbered, Fill) => put(&format!("lease={operand}")),
            (Numbered, Delete) => numbered(if id % 2 == 0 { "ERASE" } else { "REMOVE" }, ""),
            (Numbered, CompareAndDelete) => numbered("REMOVE", &format!(" {operand}")),
            (Numbered, Flush) => format!("#{id} FLUSH w{writer} {id}\n"),
            (Numbered, Touch) => numbered("LIFETIME", " 3600"),
            (Numbered, Increment) => numbered("COUNT", &format!(" +{operand} 0")),
            (Numbered, Decrement) => numbered("COUNT", &format!(" -{operand} 0")),
            (Numbered, Lease) => numbered("LEASE", &format!(" {operand}")),
            (Numbered, Renew) => format!("#{id} RENEW {key} {operand} 60\n"),
            (Text | WeensyDb, Get) => format!("get {key}\r\n"),
            (Text, Set | SetTooLarge) => format!("set {key} 7 0 {length}{end}{value}\r\n"),
            (Text, Add) => format!("add {key} 0 0 {length}{end}{value}\r\n"),
            (Text, Replace) => format!("replace {key} 0 3600 {length}{end}{value}\r\n"),
            (Text, Append) => format!("append {key} 0 0 {length}{end}{value}\r\n"),
            (Text | WeensyDb, Delete) => format!("delete {key}{end}"),
            (Text, Expire) => format!("touch {key} -1{end}"),
            (Text, Flush) => format!("flush_all{end}"),
            (Text, Touch) => format!("touch {key} 3600{end}"),
            (Text, Increment) => format!("incr {key} {operand}{end}"),
            (Text, Decrement) => format!("decr {key} {operand}{end}"),
            (Text, GetVersion) => format!("gets {key}\r\n"),
            (Text, CompareAndSet) => format!("cas {key} 0 0 {length} {operand}{end}{value}\r\n"),
            (Meta, Get) => format!("mg {key} v\r\n"),
            (Meta, Set | SetTooLarge) => format!("ms {key} {length}\r\n{value}\r\n"),
            (Meta, Add) => format!("ms {key} {length} ME\r\n{value}\r\n"),
            (Meta, Replace) => format!("ms {key} {length} MR\r\n{value}\r\n"),
            (Meta, Append) => format!("ms {key} {length} MA\r\n{value}\r\n"),
            (Meta, Delete) => format!("md {key}\r\n"),
            (Meta, Expire) => format!("mg {key} T-1\r\n"),
            (Meta, Touch) => format!("mg {key} T3600\r\n"),
            (Meta, Increment) => format!("ma {key} N0 J{operand} D{operand} v\r\n"),
            (Meta, Decrement) => format!("ma {key} MD D{operand} v\r\n"),
            (Meta, GetVersion) => format!("mg {key} v c\r\n"),
            (Meta, CompareAndSet) => format!("ms {key} {length} C{operand}\r\n{value}\r\n"),
            (Meta, CompareAndDelete) => format!("md {key} C{operand}\r\n"),
            (Binary, Get | GetVersion) => return packet(0x00, &[], key),
            (Binary, Set | SetTooLarge | CompareAndSet) => return packet(0x01, &[0; 8], key),
            (Binary, Add) => return packet(0x02, &[0; 8], key),
            (Binary, Replace) => return packet(0x03, &[0; 8], key),
            (Binary, Append) => return packet(0x0e, &[], key),
            (Binary, Delete | CompareAndDelete) => return packet(0x04, &[], key),
            (Binary, Flush) => return packet(0x08, &[], ""),
            (Binary, Touch) => return packet(0x1c, &3600_u32.to_be_bytes(), key),
            (Binary, Increment) => return count(0x05),
            (Binary, Decrement) => return count(0x06),
            (WeensyDb, Set) => format!("set {key} {length}\r\n{value}\r\n"),
            _ => return None,
        };
        Some(text.into())
    }
}
