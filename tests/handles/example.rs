//! examples/axum_service.rs, run as a user would run it.

use crate::support::*;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

#[test]
fn the_axum_service_caches_and_outlasts_its_cache() {
    let daemon = Daemon::start(&[]);
    let mut command = Command::new(env!("CARGO"));
    // Cargo becomes the example, so dropping the process ends it.
    command.args(["run", "--quiet", "--locked", "--example", "axum_service", &daemon.address().to_string()]);
    let mut service = Process::spawn(command.current_dir(env!("CARGO_MANIFEST_DIR")).stdout(Stdio::piped()));
    let url = BufReader::new(service.0.stdout.take().unwrap()).lines().next().expect("its address").unwrap();
    let ask = |method: &str, path: &str| {
        let mut tcp = Tcp::connect(url.split('/').nth(2).unwrap().parse().unwrap());
        tcp.send(format!("{method} {path} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n"));
        let response = String::from_utf8(tcp.rest()).unwrap();
        let (head, body) = response.split_once("\r\n\r\n").unwrap();
        format!("{} {body}", head.split(' ').nth(1).unwrap())
    };
    let (get, back_up) = (|path| ask("GET", path), || ask("POST", "/backup"));
    // On a busy machine any call may run into the example's timeout.
    let expect_cached = || eventually("it is cached", || get("/primes/100") == "200 25 (cached)\n");

    assert_eq!(get("/primes/100"), "200 25 (computed)\n");
    expect_cached();
    assert!(matches!(daemon.client().ttl("primes:100").unwrap(), Some(ducky::Lifetime::Remaining(_))));
    assert!(get("/primes/many").starts_with("400 "));
    assert!(get("/primes/4000000000").starts_with("404 "));

    let held = daemon.client().lock("backup", PATIENCE).unwrap().unwrap();
    eventually("it is refused", || back_up() == "409 another backup is running\n");
    drop(held);
    eventually("it has backed up", || back_up().starts_with("200 backed up with token "));
    eventually("it has released the lock", || daemon.stat("locks") == 0);

    daemon.process.signal("STOP");
    assert_eq!(get("/primes/100"), "200 25 (computed)\n");
    daemon.process.signal("CONT");
    expect_cached();
    daemon.stop("TERM");
    assert!(back_up().starts_with("503 "));
    assert_eq!(get("/primes/100"), "200 25 (computed)\n");
}
