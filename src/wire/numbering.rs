//! The number of a write, and its place among the same client's other writes.

use super::decimal::{parse_decimal, push_decimal};

/// A client's writes in progress span at most this many numbers.
pub const MAX_OPEN_WRITES: usize = 8192;

/// The word `number`, or `number:oldest:after`. The last two count back from `number`.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Numbering {
    pub number: u64,
    /// How far back the client's oldest write in progress is. Any write before that one must never run.
    pub oldest: u16,
    /// How far back the write is that must run before this one. Zero if there is none.
    pub after: u16,
    /// It has all three fields, which also says that its sender takes replies to several datagrams in one.
    pub is_long: bool,
}

impl Numbering {
    /// That of a write that is its client's oldest in progress. Every daemon knows this form.
    pub fn plain(number: u64) -> Numbering {
        Numbering { number, ..Numbering::default() }
    }

    pub fn oldest_number(self) -> u64 {
        self.number - u64::from(self.oldest)
    }

    pub fn predecessor(self) -> Option<u64> {
        (self.after > 0).then(|| self.number - u64::from(self.after))
    }

    pub fn parse(word: &[u8]) -> Option<Numbering> {
        let mut fields = word.splitn(3, |&byte| byte == b':');
        let number = parse_decimal(fields.next()?)?;
        let Some(oldest) = fields.next() else { return Some(Numbering::plain(number)) };
        let (oldest, after): (u16, u16) = (parse_decimal(oldest)?, parse_decimal(fields.next()?)?);
        let is_valid = after <= oldest && usize::from(oldest) < MAX_OPEN_WRITES && u64::from(oldest) <= number;
        is_valid.then_some(Numbering { number, oldest, after, is_long: true })
    }

    pub fn encode(self, out: &mut Vec<u8>) {
        push_decimal(out, self.number);
        if self.is_long {
            for distance in [self.oldest, self.after] {
                out.push(b':');
                push_decimal(out, distance.into());
            }
        }
    }
}
