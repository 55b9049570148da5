//! Decimal numbers, as every text protocol writes them.

/// Reads a number made of digits alone. `None` if it is anything else, or too large for `T`.
#[inline]
pub fn parse_decimal<T: TryFrom<u64>>(digits: &[u8]) -> Option<T> {
    let push = |number: u64, byte: &u8| number.checked_mul(10)?.checked_add(char::from(*byte).to_digit(10)?.into());
    digits.iter().try_fold(0, push).filter(|_| !digits.is_empty())?.try_into().ok()
}

/// Appends a number, several times quicker than `write!` does.
#[inline]
pub fn push_decimal(out: &mut Vec<u8>, mut number: u64) {
    let start = out.len();
    loop {
        out.push(b'0' + (number % 10) as u8);
        number /= 10;
        if number == 0 {
            return out[start..].reverse();
        }
    }
}
