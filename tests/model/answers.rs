//! What the replies of each protocol mean.

use crate::commands::{Command, Protocol, Verb};
use std::io::{self, BufRead};

#[derive(Debug, PartialEq)]
pub enum Answer {
    Done,
    /// A miss, or a write that stored nothing.
    Declined,
    /// With its version, or 0 if the reply has none, and with its flags if the reply has them.
    Value(Vec<u8>, u64, Option<u32>),
    /// A counter's new value, or a lease's token.
    Number(u64),
    NotANumber,
    Unauthorized,
    /// A write that was overtaken, in a protocol that tells that from other refusals.
    Skipped,
    NoMemory,
    /// It has been run, and nothing says with what result.
    Untold,
}

impl From<bool> for Answer {
    fn from(is_done: bool) -> Answer {
        if is_done { Answer::Done } else { Answer::Declined }
    }
}

impl Command {
    /// Reads its reply, which must be one that its verb can get.
    pub fn read_reply(&self, protocol: Protocol, input: &mut impl BufRead) -> io::Result<Answer> {
        if protocol == Protocol::Binary { self.read_binary_reply(input) } else { self.read_text_reply(protocol, input) }
    }

    fn gives_a_value(&self) -> bool {
        matches!(self.verb, Verb::Get | Verb::GetVersion)
    }

    fn gives_a_number(&self) -> bool {
        matches!(self.verb, Verb::Increment | Verb::Decrement | Verb::Lease)
    }

    fn read_binary_reply(&self, input: &mut impl BufRead) -> io::Result<Answer> {
        let (header, body) = read_packet(input)?;
        let number = |bytes: &[u8]| u64::from_be_bytes(bytes.try_into().unwrap());
        Ok(match (header[7], self.verb == Verb::SetTooLarge) {
            (0, _) if self.gives_a_value() => {
                let (flags, value) = body.split_first_chunk().unwrap();
                Answer::Value(value.into(), number(&header[16..]), Some(u32::from_be_bytes(*flags)))
            }
            (0, _) if self.gives_a_number() => Answer::Number(number(&body)),
            (0, false) => Answer::Done,
            (1 | 2 | 5, false) | (3, true) => Answer::Declined,
            (6, false) => Answer::NotANumber,
            (0x82, false) => Answer::NoMemory,
            (0x20, _) => Answer::Unauthorized,
            _ => panic!("{self:?} got {header:?}"),
        })
    }

    fn read_text_reply(&self, protocol: Protocol, input: &mut impl BufRead) -> io::Result<Answer> {
        let line = read_line(input)?;
        let mut words: Vec<_> = line.split(' ').collect();
        if matches!(protocol, Protocol::Tagged | Protocol::Numbered) {
            assert_eq!(words.remove(0), format!("#{}", self.id));
        }
        let number = |word: &str| word.parse::<u64>().unwrap_or_else(|_| panic!("{self:?} got {line:.80?}"));
        let flags = |word: &str| Some(u32::try_from(number(word)).unwrap());
        let mut read_value = |length: &str, end: &str| {
            let value = read_bytes(input, number(length) as usize)?;
            assert_eq!(read_bytes(input, end.len())?, end.as_bytes());
            io::Result::Ok(value)
        };
        let is_among = |codes: &str| self.verb != Verb::SetTooLarge && codes.split(' ').any(|code| code == words[0]);
        let (reads, counts) = (self.gives_a_value(), self.gives_a_number());
        Ok(match words[..] {
            ["516", _] | ["CLIENT_ERROR", "unauthenticated" | "authentication", ..] => Answer::Unauthorized,
            ["501", _] if matches!(self.verb, Verb::Set | Verb::Add) => Answer::Skipped,
            ["ERROR"] if protocol == Protocol::WeensyDb && self.verb == Verb::Set => Answer::Skipped,
            ["SERVER_ERROR", ..] if self.verb == Verb::SetTooLarge => Answer::Declined,
            ["SERVER_ERROR", "out", "of", "memory", ..] => Answer::NoMemory,
            ["200", _, value] if reads => Answer::Value(value.into(), 0, None),
            ["206", _, version, length, _, _, bits, ..] if reads => {
                Answer::Value(read_value(length, "\n")?, number(version), flags(bits))
            }
            ["VA", length, bits] if reads => Answer::Value(read_value(length, "\r\n")?, 0, flags(&bits[1..])),
            ["VA", length, bits, version] if reads => {
                Answer::Value(read_value(length, "\r\n")?, number(&version[1..]), flags(&bits[1..]))
            }
            ["VALUE", _, length, _] if reads && protocol == Protocol::WeensyDb => {
                Answer::Value(read_value(length, "\r\nEND\r\n")?, 0, None)
            }
            ["VALUE", _, bits, length] if reads => Answer::Value(read_value(length, "\r\nEND\r\n")?, 0, flags(bits)),
            ["VALUE", _, bits, length, version] if reads => {
                Answer::Value(read_value(length, "\r\nEND\r\n")?, number(version), flags(bits))
            }
            _ if reads && is_among("508 END EN") => Answer::Declined,
            _ if !reads && is_among("508 512 514 515 NOT_STORED NOT_FOUND EXISTS NS NF EN EX") => Answer::Declined,
            ["513", _] | ["CLIENT_ERROR", "cannot", ..] if counts => Answer::NotANumber,
            ["200", _, digits] | [digits] if counts => Answer::Number(number(digits)),
            ["VA", length] if counts => Answer::Number(number(&String::from_utf8_lossy(&read_value(length, "\r\n")?))),
            _ if !reads && !counts && is_among("201 202 207 STORED DELETED TOUCHED OK HD") => Answer::Done,
            _ => panic!("{self:?} got {line:.80?}"),
        })
    }
}

/// The answer to the next command shows whether the login counted.
pub fn read_login_reply(protocol: Protocol, input: &mut impl BufRead) -> io::Result<()> {
    if protocol == Protocol::Binary {
        let header = read_packet(input)?.0;
        assert!(matches!((header[1], header[7]), (0x21, 0 | 0x20)), "a login got {header:?}");
    } else {
        let line = read_line(input)?;
        assert!(line == "STORED" || line == "CLIENT_ERROR authentication failure", "a login got {line:.80?}");
    }
    Ok(())
}

/// Its header and its body.
fn read_packet(input: &mut impl BufRead) -> io::Result<(Vec<u8>, Vec<u8>)> {
    let header = read_bytes(input, 24)?;
    assert_eq!(header[0], 0x81, "{header:?}");
    let body = read_bytes(input, u32::from_be_bytes(header[8..12].try_into().unwrap()) as usize)?;
    Ok((header, body))
}

fn read_bytes(input: &mut impl BufRead, length: usize) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; length];
    input.read_exact(&mut bytes).map(|()| bytes)
}

fn read_line(input: &mut impl BufRead) -> io::Result<String> {
    let mut line = String::new();
    input.read_line(&mut line)?;
    if line.ends_with('\n') { Ok(line.trim_end().into()) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
}
