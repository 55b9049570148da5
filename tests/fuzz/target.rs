//! The entry point for libFuzzer. `FUZZ_PARSER` names the parser.
#![no_main]

mod harness;

static PARSER: std::sync::LazyLock<String> =
    std::sync::LazyLock::new(|| std::env::var("FUZZ_PARSER").expect("FUZZ_PARSER"));

libfuzzer_sys::fuzz_target!(|input: &[u8]| harness::run(&PARSER, input));
