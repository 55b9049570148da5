//! The examples in PROTOCOL.md, replayed.
//!
//! A fenced block whose label is a listener's name is one conversation with a fresh daemon.
//! `>` lines are sent, and `<` lines are expected, with `…` standing for any text.

use crate::support::*;

fn matches(pattern: &str, line: &str) -> bool {
    match pattern.split_once('…') {
        None => pattern == line,
        Some((start, rest)) => {
            line.strip_prefix(start).is_some_and(|line| (0..=line.len()).any(|at| matches(rest, &line[at..])))
        }
    }
}

#[test]
fn the_examples_in_the_protocol_are_true() {
    let mut replayed = 0;
    for block in include_str!("../../PROTOCOL.md").split("```").skip(1).step_by(2) {
        let (service, script) = block.split_once('\n').unwrap();
        if service == "text" {
            continue;
        }
        let daemon = Daemon::with_all_listeners(&[]);
        let (udp, mut tcp) = (daemon.udp(), (service != "ducky").then(|| daemon.tcp(service)));
        let lines: Vec<_> = script.lines().map(|line| (line.starts_with('>'), line.get(2..).unwrap_or(""))).collect();
        for run in lines.chunk_by(|one, next| one.0 == next.0) {
            let end = if tcp.is_some() { "\r\n" } else { "\n" };
            let text: String = run.iter().map(|(_, line)| format!("{line}{end}")).collect();
            let text = text.replace("(1,024 bytes)", &"x".repeat(1024));
            if run[0].0 {
                tcp.as_ref().map_or_else(|| udp.send(&text), |tcp| tcp.send(&text));
            } else {
                let reply = tcp.as_mut().map_or_else(|| udp.read(), |tcp| run.iter().map(|_| tcp.line()).collect());
                assert!(matches(&text, &reply), "expected {text:?}, got {reply:?}");
                replayed += 1;
            }
        }
        udp.expect_silence();
    }
    assert!(replayed >= 25, "{replayed}");
}

#[test]
fn the_protocol_names_every_statistic() {
    for (name, _) in Daemon::start(&[]).client().stats().unwrap().iter() {
        assert!(include_str!("../../PROTOCOL.md").contains(&format!("`{name}`")), "{name}");
    }
}
