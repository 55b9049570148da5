//! `--state` with mounts, other users, failing system calls and panics.

use crate::shell;
use crate::support::*;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::process::Command;

const MISS: &str = "508 ERR_NO_DATA\n";
const HIT: &str = "200 OK v\n";
const AS_NOBODY: &str = "setpriv --reuid=65534 --regid=65534 --clear-groups";

/// A directory with a copy of the binary that any user can run, and `data`, which `nobody` owns.
struct Machine(Scratch);

impl Machine {
    fn after(setup: &str) -> Machine {
        let machine = Machine(Scratch::new());
        machine.run(&format!("chmod 755 .; install {BINARY} ducky; install -d -o nobody data; {setup}"));
        machine
    }

    #[track_caller]
    fn run(&self, script: &str) -> String {
        shell(&format!("cd {}; {script}", self.0.path().display()))
    }

    /// The daemon under `wrapper`, which must become the daemon.
    fn command(&self, wrapper: &str, flags: &str) -> Command {
        let mut command = Command::new("bash");
        command.args(["-c", &format!("exec {wrapper} ./ducky {flags}")]).current_dir(self.0.path());
        command.env("DUCKY_STATE", "data/state");
        command
    }

    fn start(&self, wrapper: &str) -> Daemon {
        Daemon::spawn(&mut self.command(wrapper, "--threads=2"))
    }

    fn save_a_value(&self, wrapper: &str) -> String {
        let daemon = self.start(wrapper);
        daemon.udp().ask("SET k v");
        daemon.stop("TERM").concat()
    }

    /// The log of a start that must exit 1.
    #[track_caller]
    fn refusal(&self, wrapper: &str, flags: &str) -> String {
        let output = run(&mut self.command(&format!("timeout 20 {wrapper}"), &format!("-p0 {flags}")), b"");
        assert_eq!(output.status.code(), Some(1), "{output:?}");
        String::from_utf8(output.stderr).unwrap()
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        // Mounts would keep the directory from being removed.
        self.run("for mounted in data/state other/state data; do umount -q $mounted || true; done");
    }
}

const MOUNTED: &str = "install -o nobody -m600 /dev/null host; touch data/state; mount --bind host data/state";

/// A wrapper that injects a fault into the system calls on `path`.
fn with_fault(path: &str, fault: &str) -> String {
    format!("strace -Dfqo/dev/null -P \"$PWD/{path}\" -einject={fault}")
}

#[test]
fn a_file_mounted_by_itself_is_written_in_place() {
    in_namespaces(&["--mount"], || {
        let read_only = "touch data/state; mount --bind -o ro data data";
        for directory in ["true", "chown root data", "chown root data; chmod 1777 data", read_only] {
            let mount = MOUNTED.replace("touch data/state", "[ -e data/state ] || touch data/state");
            let machine = Machine::after(&format!("{directory}; {mount}"));
            machine.run("mkdir other; touch other/state; mount --bind host other/state");
            machine.save_a_value(AS_NOBODY);
            machine.start(AS_NOBODY).stop("TERM");
            let daemon = machine.start(AS_NOBODY);
            assert_eq!(daemon.udp().ask("GET k"), HIT, "{directory}");
            for path in ["data/state", "other/state", "host"] {
                assert!(machine.refusal("", &format!("--state={path}")).contains("in use by another daemon"));
            }
            drop(daemon);
            assert_eq!(machine.start(AS_NOBODY).udp().ask("GET k"), MISS);
            assert_eq!(machine.run("ls data"), "state\n");
        }
    });
}

#[test]
fn a_save_in_place_that_is_killed_or_fails_leaves_a_cold_start() {
    in_namespaces(&["--mount"], || {
        let machine = Machine::after(MOUNTED);
        // The placeholder, a block's head, its body, and the summary.
        for (write, fault) in (1..=4).flat_map(|write| [(write, "signal=KILL"), (write, "error=ENOSPC")]) {
            machine.save_a_value("");
            let mut daemon = machine.start(&with_fault("data/state", &format!("write:{fault}:when={write}")));
            daemon.process.signal("TERM");
            assert!(!daemon.process.0.wait().unwrap().success());
            assert_eq!(machine.start("").udp().ask("GET k"), MISS);
        }
    });
}

#[test]
fn a_newer_file_that_is_mounted_is_emptied_or_else_the_start_fails() {
    in_namespaces(&["--mount"], || {
        let machine = Machine::after(&format!(r"{MOUNTED}; printf '\x89DUCKY\r\n\4\0\0\0' >host"));
        machine.run("mount -o remount,bind,ro data/state");
        assert!(machine.refusal("", "").contains("cannot remove data/state"));
        machine.run("[ -s host ]; mount -o remount,bind,rw data/state");
        let daemon = machine.start("");
        assert!(daemon.greeting.concat().contains("cannot be renamed, so it is discarded"));
        machine.run("[ ! -s host ]");
    });
}

#[test]
fn an_error_names_the_file_at_fault_and_its_owner() {
    for (setup, culprit) in [
        ("install -m600 /dev/null data/state.ducky-tmp", "data/state.ducky-tmp"),
        ("install -m600 /dev/null data/state", "data/state"),
        ("chown root data", "data"),
        ("chown root data; chmod 700 data", "data"),
        ("chown root data; chmod 1777 data; install -m666 /dev/null data/state", "data/state"),
    ] {
        let log = Machine::after(setup).refusal(AS_NOBODY, "");
        assert!(log.contains(&format!("{culprit} is owned by root (uid 0)")), "{log}");
    }
}

#[test]
fn another_users_temporary_file_is_replaced_if_it_is_seen_to_be_unlocked() {
    let machine = Machine::after("");
    let daemon = machine.start("");
    machine.run("chmod 644 data/state.ducky-tmp");
    assert!(machine.refusal(AS_NOBODY, "").contains("in use by another daemon"));
    drop(daemon);
    assert!(machine.save_a_value(AS_NOBODY).contains("saved 1 items"));
}

#[test]
fn a_directory_that_cannot_be_synced_is_a_warning() {
    let (directory, all) =
        (with_fault("data", "fsync:error=EINVAL"), "strace -Dfqo/dev/null -einject=fsync:error=EINVAL");
    for (setup, wrapper) in [("chmod 300 data", AS_NOBODY), ("", &directory), ("", all)] {
        let machine = Machine::after(setup);
        assert!(machine.save_a_value(wrapper).contains("cannot sync the directory"));
        // This is the file that would come back if a power cut undid its removal.
        let removed = File::open(machine.0.path().join("data/state")).unwrap();
        let daemon = machine.start(wrapper);
        assert!(daemon.greeting.concat().contains("cannot sync the directory"));
        assert_eq!((&daemon.udp().ask("GET k")[..], removed.metadata().unwrap().len()), (HIT, 0));
    }
}

#[test]
fn a_loop_that_fails_saves_nothing() {
    const FAULT: &str = "-qo/dev/null -einject=pselect6,?select:error=ENOMEM";
    let machine = Machine::after("");
    machine.save_a_value("");
    let log = machine.refusal(&format!("strace -Df {FAULT}"), "--threads=2");
    assert!(log.contains("Cannot allocate memory") && !log.contains("is ready"), "{log}");
    assert_eq!(machine.run("ls data"), "");

    for name in ["ducky", "ducky-1"] {
        machine.save_a_value("");
        let mut daemon = machine.start("");
        assert_eq!(daemon.udp().ask("GET k"), HIT);
        let threads = format!("/proc/{}/task/*/comm", daemon.process.0.id());
        eventually("the thread has its name", || machine.run(&format!("cat {threads}")).contains("ducky-1"));
        machine.run(&format!("timeout 20 strace {FAULT} -p $(grep -lx {name} {threads} | cut -d/ -f5)"));
        daemon.logs("Cannot allocate memory");
        assert_eq!(daemon.process.0.wait().unwrap().code(), Some(1), "{name}");
        assert_eq!(machine.run("ls data"), "", "{name}");
    }
}

/// Makes the item of `key` claim a value that is longer than its segment, so that reading it panics.
fn corrupt(daemon: &Daemon, key: &str) {
    let memory = File::options().read(true).write(true).open(format!("/proc/{}/mem", daemon.process.0.id())).unwrap();
    let (item, mut found) = ([&[key.len() as u8, 1], key.as_bytes(), b"v"].concat(), 0);
    for line in daemon.process.read_proc("maps").lines().filter(|line| line.contains(" rw-p ")) {
        let (start, end) = line.split(' ').next().unwrap().split_once('-').unwrap();
        let [start, end] = [start, end].map(|address| u64::from_str_radix(address, 16).unwrap());
        let mut bytes = vec![0; (end - start) as usize];
        memory.read_exact_at(&mut bytes, start).unwrap();
        for (at, _) in bytes.windows(item.len()).enumerate().filter(|&(_, window)| window == item) {
            const WIDE: u8 = 1 << 5;
            memory.write_all_at(&[WIDE, item[0], 0xff, 0xff, 0xff], start + at as u64 - 1).unwrap();
            found += 1;
        }
    }
    assert!(found > 0);
}

#[test]
fn a_panic_in_any_thread_or_in_the_save_leaves_nothing_to_load() {
    in_namespaces(&["--mount"], || {
        const KEY: &str = "the-item-to-corrupt";
        for setup in ["", MOUNTED] {
            let machine = Machine::after(setup);
            for reader in [Some(0), Some(1), Some(2), None] {
                machine.save_a_value("");
                let mut daemon = Daemon::spawn(&mut machine.command("", "--threads=3 --memcached=127.0.0.1:0"));
                // Each goes to the thread that has fewest.
                let mut connections = [0, 1, 2].map(|_| daemon.tcp("memcached"));
                connections.iter_mut().for_each(|tcp| tcp.check("mg k\r\n", "HD\r\n"));
                daemon.udp().ask(format!("SET {KEY} v"));
                corrupt(&daemon, KEY);
                match reader {
                    Some(thread) => connections[thread].send(format!("mg {KEY} v\r\n")),
                    None => daemon.process.signal("TERM"),
                }
                daemon.logs("panicked");
                assert_eq!(daemon.process.0.wait().unwrap().code(), Some(101));
                assert_eq!(machine.start("").stat("items"), 0);
            }
        }
    });
}

#[test]
fn a_readiness_probe_that_wants_a_reply_waits_for_the_load() {
    let machine = Machine::after("");
    machine.save_a_value("");
    let (udp, tcp) = (free_port(), free_port());
    let probes = [
        format!("./ducky stats -s {udp} --timeout 1"),
        format!(r"printf 'version\r\nquit\r\n' | nc -w1 127.0.0.1 {tcp} | grep -q ^VERSION"),
        r"printf 'version\r\nquit\r\n' | nc -w1 -U socket | grep -q ^VERSION".into(),
        format!(r#"bash -c 'exec 3<>/dev/tcp/127.0.0.1/{tcp} && printf "version\r\n" >&3 && read -t1 <&3'"#),
    ];
    let passes = |probe: &String| machine.run(&format!("if {probe} >/dev/null; then echo yes; fi")) == "yes\n";
    // The daemon stops itself as it starts to read the file.
    let mut command = machine.command(
        &with_fault("data/state", "read:signal=STOP:when=1"),
        &format!("-qp{udp} --memcached=127.0.0.1:{tcp},./socket"),
    );
    let daemon = Process::spawn(&mut command);
    eventually("a TCP probe passes", || passes(&format!("nc -z 127.0.0.1 {tcp}")));
    assert!(!probes.iter().any(passes));
    assert!(fs::exists(machine.0.path().join("data/state")).unwrap());
    daemon.signal("CONT");
    eventually("every probe passes", || probes.iter().all(passes));
}
