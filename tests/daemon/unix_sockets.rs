//! memcached's protocols on a socket in the file system.

use crate::support::*;
use std::net::Shutdown;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

pub fn ask(path: &Path, commands: &str) -> String {
    let mut client = Tcp::unix(path);
    client.send(commands);
    client.stream().shutdown(Shutdown::Write).unwrap();
    String::from_utf8(client.rest()).unwrap()
}

#[test]
fn a_socket_is_private_replaces_a_stale_one_and_goes_at_stop() {
    let scratch = Scratch::new();
    let path = scratch.path().join("socket");
    let start = |more: &[&str]| {
        Daemon::after("umask 0", &[&["--listen=none", "--memcached", path.to_str().unwrap()], more].concat())
    };
    let mode = || std::fs::metadata(&path).unwrap().permissions().mode() & 0o777;
    let daemon = start(&[]);
    assert_eq!((mode(), daemon.greeting.iter().filter(|line| line.contains("listening")).count()), (0o660, 1));
    drop(daemon);
    let daemon = start(&["--socket-mode=600", "--threads=2"]);
    assert_eq!(ask(&path, "ms k 1\r\nv\r\nlru_crawler mgdump all\r\n"), "HD\r\nOK\r\nmg k\r\nEN\r\n");
    assert_eq!(mode(), 0o600);
    daemon.stop("TERM");
    assert!(!path.exists());
}

#[test]
fn a_live_socket_or_another_file_is_left_alone() {
    let scratch = Scratch::new();
    let (live, file) = (scratch.path().join("socket"), scratch.write("file", "mine"));
    let _daemon = Daemon::start(&["--memcached", live.to_str().unwrap()]);
    for (path, cause) in
        [(&live, "listening there"), (&file, "not a socket"), (&scratch.path().join("x".repeat(200)), "at most")]
    {
        let output = run(Command::new(BINARY).args(["-p0", "--memcached"]).arg(path), b"");
        assert!(
            output.status.code() == Some(1) && String::from_utf8_lossy(&output.stderr).contains(cause),
            "{output:?}"
        );
    }
    assert_eq!((ask(&live, "mn\r\n"), std::fs::read(file).unwrap()), ("MN\r\n".into(), b"mine".into()));
}
