//! Decimal numbers, as every text protocol writes them.

/// Reads a number made of digits alone. `None` if it is anything else, or too large for `T`.
#[inline]
pub fn parse_decimal<T: TryFrom<u64>>(digits: &[u8]) -> Option<T> {
    let push = |number: u64, byte: &u8| number.checked_mul(10)?.checked_add(char::from(*byte).to_digit(10)?.into());
    digits.iter().try_fold(0, push).filter(|_| !digits.is_empty())?.try_into().ok()
}

/// Appends a number, several times quicker than `write!` does.
#[inline]
pub fn push_decimal(out: &mut Vec<u8>, number: u64) {
    let digit = |number: u64| b'0' + (number % 10) as u8;
    match number {
        0..10 => out.push(digit(number)),
        10..100 => out.extend_from_slice(&[digit(number / 10), digit(number)]),
        _ => push_long_decimal(out, number),
    }
}

fn push_long_decimal(out: &mut Vec<u8>, mut number: u64) {
    let (mut digits, mut start) = ([0; 20], 20);
    while number > 0 {
        start -= 1;
        digits[start] = b'0' + (number % 10) as u8;
        number /= 10;
    }
    out.extend_from_slice(&digits[start..]);
}
