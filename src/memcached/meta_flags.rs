//! The flags of a meta command: reading them, and answering them in the order they were given.

use super::base64;
use super::words::{BAD_FORMAT, expiry, expiry_time, unsigned, words};
use crate::cache::Context;
use crate::protocol::text::{push_all, push_decimal};
use crate::store::Time;

/// With its letter.
const MAX_OPAQUE: usize = 32;
const BAD_TOKEN: &str = "CLIENT_ERROR bad token in command line format";
pub const LONG_OPAQUE: &str = "CLIENT_ERROR opaque token too long";

/// A meta command's key and flags.
#[derive(Default)]
pub struct Flags<'a> {
    /// The key, if it was sent in base64.
    pub decoded_key: Option<Vec<u8>>,
    pub key_as_sent: &'a [u8],
    text: &'a [u8],
    /// One bit for each ASCII letter that was given.
    given: u128,
    /// T, N and R.
    pub expires: Option<Time>,
    pub created_expires: Option<Time>,
    pub renew_before: Option<Time>,
    /// F, C, E, M, J and D.
    pub client_flags: u32,
    pub expected: Option<u64>,
    pub explicit_cas: Option<u64>,
    pub mode: Option<u8>,
    pub initial: u64,
    pub amount: Option<u64>,
    pub opaque_is_too_long: bool,
}

impl<'a> Flags<'a> {
    /// A command with no flags yet.
    pub fn new(key: &'a [u8]) -> Flags<'a> {
        Flags { key_as_sent: key, ..Flags::default() }
    }

    /// Reads the flags in `text`. The error is the line to answer with.
    pub fn read(&mut self, text: &'a [u8], context: &Context) -> Result<(), &'static str> {
        self.text = text;
        // As in memcached, a bad letter is reported at once, and of bad tokens the last.
        let mut result = Ok(());
        for word in words(text) {
            if word[0] >= 127 || self.has(word[0]) {
                return Err("CLIENT_ERROR duplicate flag");
            }
            self.given |= 1 << word[0];
            if !b"bcfhklqstuvxCDEFIJLMNOPRT".contains(&word[0]) {
                return Err("CLIENT_ERROR invalid flag");
            }
            match self.read_token(word[0], &word[1..], context) {
                Err(BAD_FORMAT) => result = result.and(Err(BAD_FORMAT)),
                Err(error) => result = Err(error),
                Ok(()) => {}
            }
        }
        result
    }

    fn read_token(&mut self, letter: u8, token: &[u8], context: &Context) -> Result<(), &'static str> {
        let expiry_time = || expiry(token).map(|expiry| Some(expiry_time(expiry, context))).ok_or(BAD_TOKEN);
        match letter {
            b'b' => self.decoded_key = Some(base64::decode(self.key_as_sent).ok_or("CLIENT_ERROR error decoding key")?),
            b'T' => self.expires = expiry_time()?,
            b'N' => self.created_expires = expiry_time()?,
            b'R' => self.renew_before = expiry_time()?.filter(|&time| time != Time::NEVER),
            b'F' => self.client_flags = unsigned(token).ok_or(BAD_FORMAT)?,
            b'C' => self.expected = Some(unsigned(token).ok_or(BAD_TOKEN)?),
            b'E' => self.explicit_cas = Some(unsigned(token).ok_or(BAD_TOKEN)?),
            b'M' if token.len() == 1 => self.mode = Some(token[0]),
            b'M' => return Err("CLIENT_ERROR incorrect length for M token"),
            b'J' => self.initial = unsigned(token).ok_or("CLIENT_ERROR invalid numeric initial value")?,
            b'D' => self.amount = Some(unsigned(token).ok_or("CLIENT_ERROR invalid numeric delta value")?),
            b'O' => self.opaque_is_too_long = token.len() >= MAX_OPAQUE,
            _ => {}
        }
        Ok(())
    }

    pub fn has(&self, letter: u8) -> bool {
        self.given >> letter & 1 == 1
    }

    /// The expiry that the flags before `letter` give an item, if any does. Flags take effect in the order given.
    pub fn expiry_before(&self, letter: u8, is_created: bool) -> Option<Time> {
        if !self.has(b'T') && !is_created {
            return None;
        }
        let earlier = words(self.text).map(|word| word[0]).take_while(|&given| given != letter);
        let expiries = earlier.filter_map(|given| match given {
            b'T' => self.expires,
            b'N' if is_created => self.created_expires,
            _ => None,
        });
        expiries.last()
    }

    /// The expiry of an item that the command creates. `None` if it may create none.
    pub fn expiry_if_created(&self) -> Option<Time> {
        const NO_LETTER: u8 = b' ';
        if self.has(b'N') { self.expiry_before(NO_LETTER, true) } else { None }
    }

    /// The answer to `t`, for an item that had `old_expiry` before the command.
    pub fn seconds_left(&self, old_expiry: Time, is_created: bool, now: Time) -> FlagValue {
        let expires = self.expiry_before(b't', is_created).unwrap_or(old_expiry);
        expires.seconds_left(now).map_or(FlagValue::Forever, FlagValue::Number)
    }

    /// Writes the return flags. The opaque and the key are known here; `other` is offered every other letter.
    pub fn write_return_flags(&self, out: &mut Vec<u8>, other: impl Fn(u8) -> Option<FlagValue>) {
        for word in words(self.text) {
            match word[0] {
                b'O' => push_all(out, &[b" ", word]),
                b'k' => push_all(out, &[b" k", self.key_as_sent, if self.has(b'b') { b" b" } else { b"" }]),
                letter => match other(letter) {
                    Some(FlagValue::Number(number)) => {
                        out.extend([b' ', letter]);
                        push_decimal(out, number);
                    }
                    Some(FlagValue::Forever) => out.extend([b' ', letter, b'-', b'1']),
                    None => {}
                },
            }
        }
    }
}

/// What a return flag says.
pub enum FlagValue {
    Number(u64),
    Forever,
}
