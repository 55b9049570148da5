//! `ducky load` with files as people save them, and with files that were meant for something else.

use crate::cli::*;
use crate::support::*;
use std::io::Read;

const DUMP: &str = "DUCKY DUMP 1\nITEM k 0 0 1 v\nEND\n";

fn load(daemon: &Daemon, file: impl AsRef<[u8]>) -> Outcome {
    daemon.client().flush().unwrap();
    outcome(&mut subcommand(daemon.address(), ["load"]), file.as_ref())
}

#[test]
fn what_an_editor_adds_or_drops_changes_nothing() {
    let daemon = Daemon::start(&[]);
    for file in [
        format!("\u{feff}{DUMP}"),
        format!("\u{feff}{DUMP}").repeat(2),
        DUMP.trim_end().into(),
        DUMP.trim_end().repeat(2),
        format!("\u{feff}{}", DUMP.trim_end()).repeat(2),
        DUMP.replace("END", "END "),
        format!("{DUMP}# a comment"),
        DUMP.replace('\n', "\r\n").trim_end().into(),
        format!("\n \n{}  ", DUMP.replace('\n', "\n \t\n")),
        DUMP.replace("ITEM", "# a comment\nITEM"),
        "\u{feff}# a comment\n#\n  ## SET k w\nSET k v\n# SET k w".into(),
    ] {
        assert_eq!(load(&daemon, &file), quiet(0, ""), "{file:?}");
        assert_eq!(daemon.udp().ask("GET k"), "200 OK v\n", "{file:?}");
    }
}

#[test]
fn a_file_that_cannot_be_loaded_is_refused_for_its_real_cause() {
    let daemon = Daemon::start(&[]);
    let gzipped = run(&mut std::process::Command::new("gzip"), DUMP.as_bytes()).stdout;
    let utf16 = format!("\u{feff}{DUMP}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    for (file, cause) in [
        (gzipped, "gzip"),
        (utf16, "a dump must be in UTF-8"),
        (include_bytes!("state-version-1").into(), "--state"),
        (DUMP.replace('\n', " \n").into(), "blanks added"),
        (DUMP.replace('\n', "\r").into(), "CR alone"),
        (DUMP.replace("v\n", "v \n").into(), "a blank added"),
        ("set a 0 0 5\r\nhello\r\n".into(), "line 1: it is a command of memcached's"),
        ("set a 1 60 5 noreply\nhello\n".into(), "memcached's"),
        ("set a 0 -1 5\r\nhello\r\n".into(), "memcached's"),
        ("set a 0 0 7\r\n# hello\r\n".into(), "memcached's"),
        ("DUCKY DUMP 1\n# a comment".into(), "cut short"),
        ("add a 0 0 5\r\nhello\r\n".into(), "memcached's"),
        ("#SET k v\n".into(), "a comment starts with `# `"),
    ] {
        let (code, _, message) = load(&daemon, &file);
        assert!(code == 2 && message.contains(cause), "{cause}: {message}");
        assert_eq!(daemon.stat("items"), 0, "{cause}");
    }
}

#[test]
fn three_numbers_are_a_value_unless_data_follows_them_even_in_a_later_read() {
    let daemon = Daemon::start(&[]);
    let file = b"set red 0 0 255\nset a 0 0 5\n".chain(&b"hello\nset b 1 2 3\n"[..]).chain(&b"set c 4 5 6"[..]);
    let mut bad_lines = Vec::new();
    assert_eq!(daemon.client().load(file, |number, _| bad_lines.push(number)).unwrap(), 3);
    assert_eq!(bad_lines, [2, 3]);
    let values = daemon.udp().ask("GET red\nGET a\nGET b\nGET c\n");
    assert_eq!(values, "200 OK 0 0 255\n508 ERR_NO_DATA\n200 OK 1 2 3\n200 OK 4 5 6\n");
}

#[test]
fn a_load_of_more_than_fits_warns_of_the_evictions() {
    let daemon = Daemon::start(&["-m4"]);
    let file: String = (0..600).map(|number| format!("SET key{number} {}\n", "v".repeat(10_000))).collect();
    let (code, _, message) = load(&daemon, file);
    let evicted: u64 = message.split(' ').find_map(|word| word.parse().ok()).unwrap_or(0);
    assert!(code == 0 && message.contains("--memory"), "{message}");
    assert!((150..=daemon.stat("evictions")).contains(&evicted), "{message}");
    assert_eq!(load(&daemon, DUMP), quiet(0, ""));
}

#[test]
fn a_line_that_only_looks_like_memcacheds_is_stored() {
    let daemon = Daemon::start(&[]);
    for (file, expected, words, value) in [
        ("SET k 255 128 64\nSTE other 1\n", 2, "lines stored: 1; skipped: 1", "255 128 64"),
        ("set k 0 0 255\n# a comment\n", 0, "", "0 0 255"),
        ("set k 0 0 0\r\n\r\n", 0, "if that is memcached's", "0 0 0"),
    ] {
        let (code, _, message) = load(&daemon, file);
        assert!(code == expected && message.contains(words), "{file:?}: {code} {message}");
        assert_eq!(daemon.udp().ask("GET k"), format!("200 OK {value}\n"));
    }
}

#[test]
fn a_dump_that_is_not_taken_for_one_is_reported_once() {
    let daemon = Daemon::start(&[]);
    let utf16: Vec<_> = format!("\u{feff}{DUMP}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    for file in [utf16, format!("# a comment\n{DUMP}").into()] {
        let (code, _, message) = load(&daemon, file);
        assert!(code == 2 && message.contains("start the file") && message.lines().count() == 2, "{message}");
    }
}
