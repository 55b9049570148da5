//! Files piped through each of the four netcats.

use crate::support::*;
use std::io::{Read, Write};
use std::process::{Command, Stdio};

const MIB: usize = 1 << 20;
const CREATED: &str = "201 STATUS_CREATED\n";

/// Pipes `input` through `tool`, and checks that `expected` comes back and nothing more.
#[track_caller]
fn check(tool: &str, daemon: &Daemon, input: &str, expected: &str) {
    let (input, expected) = (format!("{input}#end TTL none\n"), format!("{expected}#end 508 ERR_NO_DATA\n"));
    let command = tool.replace("PORT", &daemon.address().port().to_string());
    let mut words = command.split(' ');
    let mut process =
        Process::spawn(Command::new(words.next().unwrap()).args(words).stdin(Stdio::piped()).stdout(Stdio::piped()));
    // Its input stays open, since each tool has its own idea of what to do at the end of it.
    let (mut stdin, stdout) = (process.0.stdin.take().unwrap(), process.0.stdout.take().unwrap());
    let mut output = String::new();
    let (done, wait) = std::sync::mpsc::channel();
    std::thread::scope(|scope| {
        scope.spawn(|| stdin.write_all(input.as_bytes()).unwrap());
        scope.spawn(|| done.send(stdout.take(expected.len() as u64).read_to_string(&mut output)));
        // Ending the tool also ends a read that is waiting for lost bytes.
        let _ = wait.recv_timeout(PATIENCE);
        drop(process);
    });
    assert!(output == expected, "{tool}: got {} of {} bytes: {output:.100}", output.len(), expected.len());
}

fn works_through(tool: &str) {
    let (daemon, value) = (Daemon::start(&[]), letters(1, MIB));
    check(tool, &daemon, &format!("SET k {value}\n"), CREATED);
    check(tool, &daemon, &format!("SET k x{value}\n"), "504 ERR_MAX_DATA_SIZE\n");
    check(tool, &daemon, "GET k\n", &format!("200 OK {value}\n"));

    let each = |line: fn(u64, String) -> String| {
        (0..3_000).map(|key| line(key, letters(key, 1 + key as usize % 90))).collect::<String>()
    };
    check(tool, &daemon, &each(|key, value| format!("SET key{key} {value}\n")), &CREATED.repeat(3_000));
    check(tool, &daemon, &each(|key, _| format!("GET key{key}\n")), &each(|_, value| format!("200 OK {value}\n")));
}

#[test]
fn openbsd() {
    works_through("nc.openbsd -u localhost PORT");
}

#[test]
fn traditional() {
    works_through("nc.traditional -u localhost PORT");
}

#[test]
fn ncat() {
    works_through("ncat -u localhost PORT");
}

#[test]
fn socat() {
    works_through("socat - UDP:localhost:PORT");
}

#[test]
fn the_readme_recipes_work_in_a_script() {
    let (daemon, scratch) = (Daemon::start(&[]), Scratch::new());
    let recipes = include_str!("../../README.md").lines().filter(|line| line.contains("| nc -u"));
    let script = recipes.collect::<Vec<_>>().join("\n").replace("20017", &daemon.address().port().to_string());
    let value = letters(1, MIB);
    scratch.write("page.txt", &value);
    let output = crate::shell(&format!("cd {}\n{script}", scratch.path().display()));
    assert_eq!(output, format!("{CREATED}200 OK data\n{CREATED}"));
    assert!(daemon.client().get("page").unwrap() == Some(value.into()));
}
