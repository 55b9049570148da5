//! What to say when a command line that was refused is another tool's habit.

use super::values::parse_lifetime;
use clap::error::{ContextKind, ErrorKind};
use std::ffi::OsString;

/// Other caches' commands, and Ducky's way.
const COMMANDS: [(&[&str], &str); 9] = [
    (&["setex", "psetex"], "ducky set KEY VALUE --ttl SECONDS"),
    (&["setnx"], "ducky add KEY VALUE"),
    (&["cas"], "ducky set KEY VALUE --if OLD"),
    (&["expire", "pexpire"], "ducky touch KEY --ttl SECONDS"),
    (&["incrby"], "ducky incr KEY BY"),
    (&["decrby"], "ducky decr KEY BY"),
    (&["delete", "unlink", "rm"], "ducky del KEY"),
    (&["flushall", "flushdb", "flush_all"], "ducky flush"),
    (&["scan", "list", "ls"], "ducky keys [PREFIX]"),
];

/// The line to print in place of `error`, if there is a better one.
pub fn explain(error: &clap::Error, arguments: &[OsString]) -> Option<String> {
    let words: Vec<_> = arguments.iter().skip(1).map(|word| word.to_string_lossy()).collect();
    let first = words.first()?.to_ascii_lowercase();
    if let Some((_, way)) = COMMANDS.iter().find(|(names, _)| names.contains(&first.as_str())) {
        return Some(format!("there is no command '{first}'; use `{way}`"));
    }
    let extra = error.get(ContextKind::InvalidArg).filter(|_| error.kind() == ErrorKind::UnknownArgument)?.to_string();
    let is = |names: &[&str]| names.iter().any(|name| extra.trim_start_matches('-').eq_ignore_ascii_case(name));
    let advice = match first.as_str() {
        _ if extra == "-s" || extra == "--server" => {
            return Some(
                "-s needs a command, as in `ducky -s HOST get KEY`; the daemon's own address is --listen".into(),
            );
        }
        "ttl" if parse_lifetime(&extra).is_ok() => format!("to set a lifetime, use `ducky touch KEY --ttl {extra}`"),
        "set" | "add" | "incr" | "decr" | "touch" | "cached" if parse_lifetime(&extra).is_ok() => {
            format!("for a lifetime, write `--ttl {extra}`")
        }
        "set" | "add" | "incr" | "decr" | "touch" if is(&["ex", "px", "expire"]) => {
            "for a lifetime, write `--ttl SECONDS`".into()
        }
        "set" if is(&["nx"]) => "to store only a missing key, use `ducky add`".into(),
        "set" | "add" if !extra.starts_with('-') => "put a value of several words in quotes".into(),
        "cached" if !extra.starts_with('-') => "put `--` before the command".into(),
        _ => return None,
    };
    Some(format!("unexpected argument '{}'; {advice}", extra.escape_debug()))
}
