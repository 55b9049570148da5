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

    pub fn has_flags(self) -> bool {
        matches!(self, Protocol::Numbered | Protocol::Text | Protocol::Meta | Protocol::Binary)
    }

    pub fn has_lifetimes(self) -> bool {
        !matches!(self, Protocol::Plain | Protocol::WeensyDb)
    }
}

impl Command {
    /// `None` if the protocol has no such verb. The numbered writes of one `writer` must be sent in order of id.
    pub fn encode(&self, protocol: Protocol, writer: u64) -> Option<Vec<u8>> {
        use {Protocol::*, Verb::*};
        let Command { verb, key, id, operand, flags, seconds, .. } = *self;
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
        // A `PUT` has two ways to give a lifetime.
        let put = |option: &str| match seconds > 0 && id % 2 == 0 {
            true => numbered("PUT", &format!(" 0 {length} 0 1 flags={flags} ms={seconds}000{option}\n{value}")),
            false => numbered("PUT", &format!(" {seconds} {length} 0 1 flags={flags}{option}\n{value}")),
        };
        let store = |verb: &str| format!("{verb} {key} {flags} {seconds} {length}{end}{value}\r\n");
        let meta_store = |option: &str| format!("ms {key} {length} F{flags} T{seconds}{option}\r\n{value}\r\n");
        let binary_store = |opcode| packet(opcode, &[flags.to_be_bytes(), seconds.to_be_bytes()].concat(), key);
        // The amount, the same again for a key that is missing, and no expiry.
        let count =
            |opcode| packet(opcode, &[&operand.to_be_bytes()[..], &operand.to_be_bytes(), &[0; 4]].concat(), key);
        let text = match (protocol, verb) {
            (Plain, Get) => format!("GET {key}\n"),
            (Plain, Set) => format!("SET {key} {value}\n"),
            (Tagged, Get) => format!("#{id} GET {key}\n"),
            (Tagged, Set) if seconds == 0 => format!("#{id} SET {key} {value}\n"),
            (Tagged, Set) => format!("#{id} SETEX {key} {seconds} {value}\n"),
            (Tagged, Delete) => format!("#{id} DEL {key}\n"),
            (Tagged, Flush) => format!("#{id} FLUSH c{id} 1\n"),
            (Tagged, Add) => format!("#{id} ADD {key} {seconds} {value}\n"),
            (Tagged, Touch) => format!("#{id} TOUCH {key} {seconds}\n"),
            (Tagged, Increment) => format!("#{id} INCR {key} {operand}\n"),
            (Tagged, Decrement) => format!("#{id} DECR {key} {operand}\n"),
            (Numbered, Get | GetVersion) => format!("#{id} FETCH {key} 0 1 1\n"),
            (Numbered, Set) => put(""),
            (Numbered, Add) => put(" if=absent"),
            (Numbered, CompareAndSet) => put(&format!(" if={operand}")),
            (Numbered, Fill) => put(&format!(" lease={operand}")),
            (Numbered, Delete) => numbered(if id % 2 == 0 { "ERASE" } else { "REMOVE" }, ""),
            (Numbered, CompareAndDelete) => numbered("REMOVE", &format!(" {operand}")),
            (Numbered, Flush) => format!("#{id} FLUSH w{writer} {id}\n"),
            (Numbered, Touch) => numbered("LIFETIME", &format!(" {seconds}")),
            (Numbered, Increment) => numbered("COUNT", &format!(" +{operand} 0")),
            (Numbered, Decrement) => numbered("COUNT", &format!(" -{operand} 0")),
            (Numbered, Lease) => numbered("LEASE", &format!(" {operand}")),
            (Numbered, Renew) => format!("#{id} RENEW {key} {operand} 60\n"),
            (Text | WeensyDb, Get) => format!("get {key}\r\n"),
            (Text, Set | SetTooLarge) => store("set"),
            (Text, Add) => store("add"),
            (Text, Replace) => store("replace"),
            (Text, Append) => store("append"),
            (Text | WeensyDb, Delete) => format!("delete {key}{end}"),
            (Text, Expire) => format!("touch {key} -1{end}"),
            (Text, Flush) => format!("flush_all{end}"),
            (Text, Touch) => format!("touch {key} {seconds}{end}"),
            (Text, Increment) => format!("incr {key} {operand}{end}"),
            (Text, Decrement) => format!("decr {key} {operand}{end}"),
            (Text, GetVersion) => format!("gets {key}\r\n"),
            (Text, CompareAndSet) => format!("cas {key} {flags} {seconds} {length} {operand}{end}{value}\r\n"),
            (Meta, Get) => format!("mg {key} v f\r\n"),
            (Meta, Set | SetTooLarge) => meta_store(""),
            (Meta, Add) => meta_store(" ME"),
            (Meta, Replace) => meta_store(" MR"),
            (Meta, Append) => format!("ms {key} {length} MA\r\n{value}\r\n"),
            (Meta, Delete) => format!("md {key}\r\n"),
            (Meta, Expire) => format!("mg {key} T-1\r\n"),
            (Meta, Touch) => format!("mg {key} T{seconds}\r\n"),
            (Meta, Increment) => format!("ma {key} N0 J{operand} D{operand} v\r\n"),
            (Meta, Decrement) => format!("ma {key} MD D{operand} v\r\n"),
            (Meta, GetVersion) => format!("mg {key} v f c\r\n"),
            (Meta, CompareAndSet) => meta_store(&format!(" C{operand}")),
            (Meta, CompareAndDelete) => format!("md {key} C{operand}\r\n"),
            (Binary, Get | GetVersion) => return packet(0x00, &[], key),
            (Binary, Set | SetTooLarge | CompareAndSet) => return binary_store(0x01),
            (Binary, Add) => return binary_store(0x02),
            (Binary, Replace) => return binary_store(0x03),
            (Binary, Append) => return packet(0x0e, &[], key),
            (Binary, Delete | CompareAndDelete) => return packet(0x04, &[], key),
            (Binary, Flush) => return packet(0x08, &[], ""),
            (Binary, Touch) => return packet(0x1c, &seconds.to_be_bytes(), key),
            (Binary, Increment) => return count(0x05),
            (Binary, Decrement) => return count(0x06),
            (WeensyDb, Set) => format!("set {key} {length}\r\n{value}\r\n"),
            _ => return None,
        };
        Some(text.into())
    }
}
