//! A connection that has yet to log in: memcached's text login, and SASL PLAIN in the binary protocol.
//!
//! It knows no other command, and refuses them all alike. Afterwards `text` takes any login that is repeated.

use super::binary::{self, HEADER, REQUEST_MAGIC};
use super::words::{block_length, refuse, words, write_line};
use crate::cache::Executor;
use crate::cache::users::Users;
use crate::protocol::stream::{Discard, Step, first_line};
use crate::wire::auth::{Credentials, MAX_CREDENTIALS};

/// No login needs a longer line or body.
const MAX_LENGTH: usize = 1024;

const QUIT: u8 = 0x07;
const QUIT_QUIETLY: u8 = 0x17;
const SASL_LIST_MECHANISMS: u8 = 0x20;
const SASL_AUTH: u8 = 0x21;
const SASL_STEP: u8 = 0x22;
/// The status that asks for the next step.
const AUTH_CONTINUE: u16 = 0x21;
const AUTH_FAILURE: binary::Error = (0x20, "Auth failure.");
const UNAUTHENTICATED: &str = "CLIENT_ERROR unauthenticated";
const LOGIN_FAILED: &str = "CLIENT_ERROR authentication failure";

#[derive(Default)]
pub struct Login {
    is_binary: Option<bool>,
    discard: Discard,
    /// The client has named PLAIN, and sends its message in a second step.
    awaits_step: bool,
    /// The key of the text login that succeeded.
    pub key: Vec<u8>,
}

impl Login {
    /// Answers one command. `log_in` is given the credentials of a login, and says whether they are valid.
    pub fn step(
        &mut self,
        input: &[u8],
        executor: &Executor,
        out: &mut Vec<u8>,
        log_in: impl FnOnce(Credentials) -> bool,
    ) -> Step {
        let attempt = |credentials: Option<Credentials>| {
            executor.note_login();
            let is_valid = credentials.is_some_and(log_in);
            if !is_valid {
                executor.note_auth_failure(true);
            }
            is_valid
        };
        if let Some(step) = self.discard.step(input) {
            step
        } else if *self.is_binary.get_or_insert(input[0] == REQUEST_MAGIC) {
            self.binary_step(input, executor, out, attempt)
        } else {
            self.text_step(input, executor, out, attempt)
        }
    }

    /// The login is a `set` of any key, whose data is `user password`.
    fn text_step(
        &mut self,
        input: &[u8],
        executor: &Executor,
        out: &mut Vec<u8>,
        attempt: impl FnOnce(Option<Credentials>) -> bool,
    ) -> Step {
        let Some((line, length)) = first_line(&input[..input.len().min(MAX_LENGTH)]) else {
            if input.len() < MAX_LENGTH {
                return Step::Needs(input.len() + 1);
            }
            executor.note_auth_failure(false);
            refuse(out, UNAUTHENTICATED, executor);
            return Step::Close;
        };
        let words: Vec<_> = words(line).collect();
        let size = match words[..] {
            [b"quit"] => return Step::Close,
            [b"set" | b"add" | b"replace" | b"append" | b"prepend" | b"cas", _, _, _, size, ..]
            | [b"ms", _, size, ..] => block_length(size),
            _ => None,
        };
        let Some(size) = size.filter(|&size| words[0] == b"set" && size <= MAX_CREDENTIALS) else {
            self.discard = size.map_or(Discard::default(), |size| Discard::value(size as u64));
            executor.note_auth_failure(false);
            refuse(out, UNAUTHENTICATED, executor);
            return Step::Took(length);
        };
        let Some(block) = input.get(length..length + size + 2) else { return Step::Needs(length + size + 2) };
        if !attempt(block.strip_suffix(b"\r\n").and_then(Credentials::of_words)) {
            refuse(out, LOGIN_FAILED, executor);
            if !block.ends_with(b"\n") {
                self.discard = Discard::LINE;
            }
        } else {
            self.key = words[1].into();
            if wants_a_reply(line) {
                write_line(out, "STORED");
            }
        }
        Step::Took(length + block.len())
    }

    fn binary_step(
        &mut self,
        input: &[u8],
        executor: &Executor,
        out: &mut Vec<u8>,
        attempt: impl FnOnce(Option<Credentials>) -> bool,
    ) -> Step {
        let Some((header, rest)) = input.split_first_chunk::<HEADER>() else { return Step::Needs(HEADER) };
        let [key_length, extras_length, body_length] = binary::lengths(header);
        match (header[0], header[1]) {
            (REQUEST_MAGIC, opcode @ (SASL_AUTH | SASL_STEP)) if body_length <= MAX_LENGTH => {
                let Some(body) = rest.get(..body_length) else { return Step::Needs(HEADER + body_length) };
                let is_in_turn = std::mem::take(&mut self.awaits_step) || opcode == SASL_AUTH;
                let message = body.split_at_checked(key_length).and_then(|(mechanism, message)| {
                    (is_in_turn && extras_length == 0 && mechanism.eq_ignore_ascii_case(b"PLAIN")).then_some(message)
                });
                if opcode == SASL_AUTH && message.is_some_and(<[u8]>::is_empty) {
                    self.awaits_step = true;
                    binary::respond(out, header, AUTH_CONTINUE, 0, [b""; 3]);
                } else if attempt(message.and_then(parse_plain)) {
                    binary::respond(out, header, 0, 0, [b"", b"", b"Authenticated"]);
                } else {
                    binary::refuse(out, header, AUTH_FAILURE, executor);
                }
                return Step::Took(HEADER + body_length);
            }
            (REQUEST_MAGIC, SASL_LIST_MECHANISMS) => binary::respond(out, header, 0, 0, [b"", b"", b"PLAIN"]),
            (REQUEST_MAGIC, QUIT) => {
                binary::respond(out, header, 0, 0, [b""; 3]);
                return Step::Close;
            }
            (REQUEST_MAGIC, opcode) if opcode != QUIT_QUIETLY => {
                executor.note_auth_failure(false);
                binary::refuse(out, header, AUTH_FAILURE, executor);
            }
            _ => return Step::Close,
        }
        self.discard = Discard::bytes(body_length as u64);
        Step::Took(HEADER)
    }
}

/// A text login on a connection that is logged in already.
///
/// A proxy sends the logins of all its clients over one connection. Run as a `set`, each but the first would leave its
/// password for anyone to read. A login with a slip is told from an ordinary value by its key and its user.
#[derive(Clone, Copy)]
pub struct RepeatedLogin {
    is_valid: bool,
    wants_a_reply: bool,
}

impl RepeatedLogin {
    /// The login at the start of `input`, if there is one, and its length. The first login had `first_key`.
    pub fn parse(input: &[u8], first_key: &[u8], users: &Users) -> Option<(RepeatedLogin, usize)> {
        if !input.trim_ascii_start().starts_with(b"set ") {
            return None;
        }
        let (line, length) = first_line(input)?;
        let mut arguments = words(line).skip(1);
        let key = arguments.next()?;
        let size = block_length(arguments.nth(2)?).filter(|&size| size <= MAX_CREDENTIALS + b"\r\n".len())?;
        let block = input.get(length..length + size + 2)?;
        let data = block.strip_suffix(b"\r\n")?;
        // A password that was read from a file may still have its line end, and the file's colon.
        let data = data.strip_suffix(b"\n").unwrap_or(data);
        let data = data.strip_suffix(b"\r").unwrap_or(data);
        let mut fields = data.splitn(2, |byte| matches!(byte, b' ' | b'\t' | b':'));
        let (user, password) = (fields.next()?, fields.next().unwrap_or_default());
        let is_valid = Credentials::new(user, password).is_ok_and(|credentials| users.contains(&credentials));
        let is_a_login = is_valid || (key == first_key && users.has_user(user));
        is_a_login.then(|| (RepeatedLogin { is_valid, wants_a_reply: wants_a_reply(line) }, length + block.len()))
    }

    pub fn answer(self, executor: &Executor, out: &mut Vec<u8>) {
        executor.note_login();
        if !self.is_valid {
            executor.note_auth_failure(true);
        }
        // A proxy would take a reply that it does not expect for the next client's, and so shift all later ones.
        match (self.wants_a_reply, self.is_valid) {
            (false, _) => {}
            (true, true) => write_line(out, "STORED"),
            (true, false) => refuse(out, LOGIN_FAILED, executor),
        }
    }
}

fn wants_a_reply(line: &[u8]) -> bool {
    words(line).last() != Some(b"noreply")
}

/// RFC 4616: whom to act as, the user and the password, with a NUL between them. All users have the same rights.
fn parse_plain(message: &[u8]) -> Option<Credentials> {
    let mut fields = message.splitn(3, |&byte| byte == 0).skip(1);
    Credentials::new(fields.next()?, fields.next()?).ok()
}
