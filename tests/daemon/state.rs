//! `--state`: restarts, crashes, and files that are not what they should be.

use crate::support::*;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;
use std::process::Command;

const MISS: &str = "508 ERR_NO_DATA\n";

struct Directory(Scratch);

impl Directory {
    fn new() -> Directory {
        Directory(Scratch::new())
    }

    fn file(&self) -> PathBuf {
        self.0.path().join("state")
    }

    fn flag(&self) -> String {
        format!("--state={}", self.file().display())
    }

    fn start(&self, arguments: &[&str]) -> Daemon {
        Daemon::with_all_listeners(&[&[&self.flag()[..]], arguments].concat())
    }

    fn sizes(&self) -> Vec<u64> {
        fs::read_dir(self.0.path())
            .unwrap()
            .flatten()
            .flat_map(|entry| entry.metadata())
            .map(|file| file.len())
            .collect()
    }

    /// A daemon with enough in it that saving and loading take a while.
    fn start_and_fill(&self) -> Daemon {
        let (daemon, value) = (self.start(&["-m256"]), letters(1, 200));
        let sets: String = (0..400_000).map(|key| format!("ms {key} 200 q\r\n{value}\r\n")).collect();
        daemon.tcp("memcached").check(sets + "mn\r\n", "MN\r\n");
        daemon
    }
}

fn cas_of(daemon: &Daemon, key: &str) -> u64 {
    let mut tcp = daemon.tcp("memcached");
    tcp.send(format!("mg {key} c\r\n"));
    tcp.line().split_whitespace().nth(1).unwrap()[1..].parse().unwrap()
}

#[test]
fn items_and_writers_outlast_a_restart_with_other_settings() {
    let directory = Directory::new();
    let daemon = directory.start(&[]);
    daemon.client().set("large", noise(1, 1 << 20)).unwrap();
    daemon
        .tcp("memcached")
        .check("ms a 1 F7 T1000\r\nv\r\nms b 1\r\nv\r\nmd b I\r\nmg b\r\n", "HD\r\nHD\r\nHD\r\nHD X W\r\n");
    daemon.udp().ask("#t PUT c 2 k 0 3 0\nold\nSET k new\n");
    let cas = cas_of(&daemon, "a");
    assert!(daemon.stop("INT").concat().contains("saved 4 items"));
    assert_eq!(
        (fs::metadata(directory.file()).unwrap().permissions().mode() & 0o777, directory.sizes().len()),
        (0o600, 1)
    );

    let daemon = directory.start(&["--threads=3", "-m32"]);
    assert!(!directory.file().exists() && daemon.client().get("large").unwrap() == Some(noise(1, 1 << 20)));
    daemon.tcp("memcached").check("mg a f v\r\nmg b h\r\n", "VA 1 f7\r\nv\r\nHD h1 Z X\r\n");
    assert!(
        matches!(daemon.client().ttl("a").unwrap(), Some(ducky::Lifetime::Remaining(left)) if left.as_secs() > 900)
    );
    assert_eq!(
        daemon.udp().ask("#t PUT c 2 k 0 3 0\nold\n#u ERASE c 1 k\nGET k\n"),
        "#t 201 STATUS_CREATED\n#u 509 ERR_SUPERSEDED\n200 OK new\n"
    );
    assert!(cas_of(&daemon, "a") == cas && cas_of(&daemon, "k") > cas);
}

#[test]
fn a_file_of_version_1_loads_whole() {
    let directory = Directory::new();
    directory.0.write("state", include_bytes!("state-version-1"));
    let daemon = directory.start(&["--state-max-age=0"]);
    daemon.tcp("memcached").check(
        "mg plain v t\r\nmg flagged f c v\r\nmg stale h\r\nmg expired\r\nmg long s\r\n",
        "VA 4 t-1\r\ndata\r\nVA 2 f7 c42\r\n\r\n\r\nHD h1 Z X\r\nEN\r\nHD s1100\r\n",
    );
    assert!(matches!(daemon.client().ttl("long").unwrap(), Some(ducky::Lifetime::Remaining(_))));
    assert_eq!(daemon.udp().ask("#t ERASE writer 4 plain"), "#t 509 ERR_SUPERSEDED\n");
}

#[test]
fn a_crash_after_the_load_brings_nothing_back_and_repeats_no_cas() {
    let directory = Directory::new();
    let daemon = directory.start(&[]);
    daemon.udp().ask("SET k v\nSET other v\n");
    daemon.stop("TERM");
    let daemon = directory.start(&[]);
    let cas = cas_of(&daemon, "other");
    assert!(daemon.client().delete("k").unwrap());
    drop(daemon);
    let daemon = directory.start(&[]);
    assert_eq!(daemon.udp().ask("GET k\nSET other w\n"), format!("{MISS}201 STATUS_CREATED\n"));
    assert!(cas_of(&daemon, "other") > cas);
}

#[test]
fn a_kill_during_the_save_leaves_a_cold_start() {
    let directory = Directory::new();
    let mut daemon = directory.start_and_fill();
    daemon.process.signal("TERM");
    while directory.sizes().iter().sum::<u64>() == 0 {
        assert!(daemon.process.0.try_wait().unwrap().is_none());
    }
    drop(daemon);
    let was_too_late = directory.file().exists();
    assert_eq!(directory.start(&["-m256"]).stat("items"), if was_too_late { 400_000 } else { 0 });
    assert_eq!(directory.sizes(), [0]);
}

#[test]
fn a_kill_during_the_load_loses_nothing_and_the_manager_is_kept_waiting() {
    let (directory, elsewhere) = (Directory::new(), Scratch::new());
    directory.start_and_fill().stop("TERM");
    let manager = UnixDatagram::bind(elsewhere.path().join("notify")).unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut command = Command::new(BINARY);
    let loading = Process::spawn(
        command.args(["-qp0", "-m256", &directory.flag()]).env("NOTIFY_SOCKET", elsewhere.path().join("notify")),
    );
    let mut notice = [0; 20];
    manager.recv(&mut notice).unwrap();
    drop(loading);
    assert_eq!(&notice, b"EXTEND_TIMEOUT_USEC=");
    let was_too_late = !directory.file().exists();
    assert_eq!(directory.start(&["-m256"]).stat("items"), if was_too_late { 0 } else { 400_000 });
}

#[test]
fn a_start_that_fails_after_the_load_leaves_the_file_and_its_age() {
    let directory = Directory::new();
    let daemon = directory.start(&[]);
    daemon.udp().ask("SET k v");
    daemon.stop("TERM");
    let saved = fs::read(directory.file()).unwrap();
    // No thread can have a stack of this size.
    let mut command = Command::new(BINARY);
    let output =
        run(command.args(["-p0", "-t2", &directory.flag()]).env("RUST_MIN_STACK", (1u64 << 60).to_string()), b"");
    assert!(String::from_utf8_lossy(&output.stderr).contains("cannot start a thread"), "{output:?}");
    assert_eq!((output.status.code(), directory.sizes().len()), (Some(1), 1));
    assert_eq!(fs::read(directory.file()).unwrap(), saved);
}

#[test]
fn an_old_or_damaged_file_is_reported_and_removed() {
    let whole = include_bytes!("state-version-1");
    for (contents, max_age, report) in [
        (&whole[..], "0.001", "--state-max-age"),
        (&whole[..whole.len() - 1], "0", "5 of 5 items"),
        (&whole[..5], "0", "all of its items are lost"),
        (b"", "0", "is ready"),
    ] {
        let directory = Directory::new();
        directory.0.write("state", contents);
        let daemon = directory.start(&["--state-max-age", max_age]);
        assert!(daemon.greeting.concat().contains(report), "{:?}", daemon.greeting);
        assert!(daemon.stat("items") == 0 && !directory.file().exists());
    }
}

#[test]
fn a_foreign_file_is_left_as_it_is() {
    let directory = Directory::new();
    directory.0.write("state", "my thesis");
    let mut daemon = directory.start(&[]);
    assert!(daemon.greeting.iter().any(|line| line.contains("ERROR") && line.contains("not a state file")));
    assert_eq!(daemon.udp().ask("GET k"), MISS);
    daemon.process.signal("TERM");
    daemon.logs("the cache is not saved");
    assert_eq!(daemon.process.0.wait().unwrap().code(), Some(1));
    assert_eq!((fs::read(directory.file()).unwrap(), directory.sizes().len()), (b"my thesis".into(), 1));
}

#[test]
fn a_newer_file_is_renamed_over_the_last_one_and_over_no_other_file() {
    let directory = Directory::new();
    for (version, name, files) in
        [(4, "state.ducky-newer", 2), (5, "state.ducky-newer", 2), (6, "state.ducky-newer-2", 3)]
    {
        if version == 6 {
            directory.0.write("state.ducky-newer", "my thesis");
        }
        let (newer, aside) = ([&b"\x89DUCKY\r\n"[..], &[version, 0, 0, 0]].concat(), directory.0.path().join(name));
        directory.0.write("state", &newer);
        let daemon = directory.start(&[]);
        assert!(daemon.greeting.iter().any(|line| line.ends_with(aside.to_str().unwrap())), "{:?}", daemon.greeting);
        assert!(!directory.file().exists());
        daemon.udp().ask("SET k v");
        daemon.stop("TERM");
        assert_eq!((fs::read(aside).unwrap(), directory.sizes().len()), (newer, files));
    }
    assert_eq!(fs::read(directory.0.path().join("state.ducky-newer")).unwrap(), b"my thesis");
    assert_eq!(directory.start(&[]).udp().ask("GET k"), "200 OK v\n");
}

#[test]
fn a_file_that_cannot_be_had_is_an_error_at_start() {
    let directory = Directory::new();
    let first = directory.start(&[]);
    std::os::unix::fs::symlink("state", directory.0.path().join("link")).unwrap();
    for (name, cause) in [
        ("state", "another daemon"),
        ("link", "another daemon"),
        ("missing/state", "No such file"),
        ("/proc/state", "/proc"),
    ] {
        let output = run(Command::new(BINARY).args(["-qp0", "--state"]).arg(directory.0.path().join(name)), b"");
        assert!(
            output.status.code() == Some(1) && String::from_utf8_lossy(&output.stderr).contains(cause),
            "{output:?}"
        );
    }
    first.stop("TERM");
    assert!(directory.file().exists());
}

#[test]
fn a_save_that_fails_exits_one_and_leaves_no_file() {
    let directory = Directory::new();
    let mut daemon = Daemon::after("ulimit -f 100", &[&directory.flag()]);
    daemon.client().set("k", noise(1, 1 << 20)).unwrap();
    daemon.process.signal("TERM");
    daemon.logs("cannot save");
    assert_eq!((daemon.process.0.wait().unwrap().code(), directory.sizes().len()), (Some(1), 0));
}

#[test]
fn a_directory_gets_a_file_in_it_and_a_missing_file_is_named() {
    let scratch = Scratch::new();
    let (flag, file) = (format!("--state={}", scratch.path().display()), scratch.path().join("ducky.state"));
    let daemon = Daemon::start(&[&flag]);
    assert!(daemon.greeting.concat().contains(&format!("{} is missing", file.display())), "{:?}", daemon.greeting);
    daemon.client().set("k", "v").unwrap();
    daemon.stop("TERM");
    assert!(file.is_file());
    assert_eq!(Daemon::start(&[&flag]).udp().ask("GET k"), "200 OK v\n");
}

#[test]
fn a_directory_that_takes_no_file_is_served_without_one() {
    let mut daemon = Daemon::start(&["--state=/proc"]);
    assert!(daemon.greeting.concat().contains("the cache will not be saved"), "{:?}", daemon.greeting);
    assert_eq!(daemon.udp().ask("GET k"), MISS);
    daemon.process.signal("TERM");
    assert_eq!(daemon.process.0.wait().unwrap().code(), Some(1));
}

#[test]
fn a_directory_that_is_in_use_or_missing_fails_the_start_and_says_why() {
    let scratch = Scratch::new();
    let flag = format!("--state={}", scratch.path().display());
    let _first = Daemon::start(&[&flag]);
    for (end, cause) in [("", "in use by another daemon"), ("/new/", "/new does not exist")] {
        let (code, _, message) = crate::cli::refusal(&[&format!("{flag}{end}")]);
        assert!(code == 1 && message.contains(cause), "{code} {message}");
    }
}
