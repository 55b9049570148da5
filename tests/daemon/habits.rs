//! What `ducky` says to other tools' habits, and to memcached's flags.

use crate::cli::*;
use crate::support::*;

#[test]
fn another_tools_command_line_is_refused_with_duckys_way() {
    let daemon = Daemon::start(&[]);
    for (line, way) in [
        ("set k v 60", "--ttl 60"),
        ("set k 60 v", "--ttl 60"),
        ("set session:bob60@example.com v 60", "--ttl 60"),
        ("get user:bob@example.com user:al@example.com", "unexpected argument 'user:al@example.com'"),
        (r#"set k {"email":"a@b.c","ttl":"soon"} --ttl soon"#, "invalid value 'soon'"),
        ("incr rate:bob@example.com b", "invalid value 'b'"),
        ("add k v 5m", "--ttl 5m"),
        ("incr k 1 60", "--ttl 60"),
        ("touch k 60", "--ttl 60"),
        ("ttl k 60", "ducky touch KEY --ttl 60"),
        ("set k v EX 60", "--ttl SECONDS"),
        ("set k v NX", "ducky add"),
        ("set k two words", "quotes"),
        ("cached k --ttl 5 date", "`--`"),
        ("incr k -1", "decr"),
        ("SETEX k 60 v", "ducky set KEY VALUE --ttl"),
        ("setnx k v", "ducky add"),
        ("expire k 60", "ducky touch"),
        ("incrby k 2", "ducky incr"),
        ("delete k", "ducky del"),
        ("flushall", "ducky flush"),
        ("get k --password open-sesame", "DUCKY_AUTH"),
        ("get k --password=open-sesame", "DUCKY_AUTH"),
        ("get k -a open-sesame", "DUCKY_AUTH"),
    ] {
        let outcome = typed(daemon.address(), line);
        expect_error(&outcome, way);
        assert!(!outcome.2.contains("sesame"), "{outcome:?}");
    }
    assert_eq!(daemon.stat("items"), 0);
}

#[test]
fn a_pattern_that_finds_nothing_gets_a_hint() {
    let daemon = Daemon::start(&[]);
    daemon.client().set_many(&[("user:1", "v"), ("star*", "v")]).unwrap();
    for (line, expected, way) in [
        ("keys user:*", 0, "`ducky keys user:`"),
        ("keys *", 0, "`ducky keys`"),
        ("dump user:*", 0, "`ducky dump user:`"),
        ("del user:*", 1, "`ducky del --prefix user:`"),
        ("del --prefix user:*", 0, "`ducky del --prefix user:`"),
        ("del *", 1, "`ducky flush`"),
    ] {
        let (code, _, message) = typed(daemon.address(), line);
        assert!(code == expected && message.contains(way), "{line}: {code} {message}");
    }
    assert_eq!(typed(daemon.address(), "keys star*"), quiet(0, "star*\n"));
    assert_eq!(daemon.stat("items"), 2);
}

#[test]
fn each_flag_of_memcached_exits_two_and_names_duckys_way() {
    for (short, long, value, way) in [
        ("-c", "--conn-limit", "1024", "--max-connections"),
        ("-I", "--max-item-size", "2m", "--max-value"),
        ("-U", "--udp-port", "0", "--memcached-udp"),
        ("-s", "--unix-socket", "/run/memcached.sock", "--memcached PATH"),
        ("-a", "--unix-mask", "0770", "--socket-mode"),
        ("-u", "--user", "memcache", "none is needed"),
        ("-d", "--daemon", "", "none is needed"),
        ("-P", "--pidfile", "/run/memcached.pid", "none is needed"),
        ("-S", "--enable-sasl", "", "--auth-file"),
        // Its long form is Ducky's own.
        ("-Y", "-Y", "users", "--auth-file"),
        ("-e", "--memory-file", "/tmp/memory", "--state"),
        ("-o", "--extended", "modern", "none is needed"),
    ] {
        let joined_long = if value.is_empty() { long.into() } else { format!("{long}={value}") };
        for form in [format!("{short} {value}"), format!("{short}{value}"), format!("{long} {value}"), joined_long] {
            for line in [form.clone(), format!("-m 64 -t 2 {form} -v")] {
                expect_error(&refusal(&line.split_whitespace().collect::<Vec<_>>()), way);
            }
        }
    }
}

#[test]
fn the_flags_that_both_have_still_work() {
    let daemon = Daemon::start(&["-m", "32", "-t", "2", "-l", "127.0.0.1", "-p", "0", "-v"]);
    assert_eq!((daemon.stat("limit"), daemon.stat("threads")), (32 << 20, 2));
}

#[test]
fn a_file_name_a_host_or_a_port_in_the_wrong_place_gets_a_hint_and_keeps_its_exit_code() {
    let daemon = Daemon::start(&[&format!("--memcached={}", free_port())]);
    let memcacheds_port = format!("stats -s {}", daemon.addresses("memcached")[0]);
    for (line, expected, way) in [
        ("dump backup.txt", 0, "`ducky dump >backup.txt`"),
        ("get k -h localhost", 0, "-s HOST"),
        ("-h localhost get k", 0, "-s HOST"),
        ("get k -p 1", 2, "-s HOST:PORT"),
        ("-p 1 get k", 2, "-s HOST:PORT"),
        ("--port=1 get k", 2, "-s HOST:PORT"),
        (&memcacheds_port, 2, "if that is memcached's port"),
    ] {
        let (code, _, message) = typed(daemon.address(), line);
        assert!(code == expected && message.contains(way), "{line}: {code} {message}");
    }
    for line in ["dump user:", "dump /api/", "dump /api/users", "dump user.", "get k -h", "-h get"] {
        let (code, _, message) = typed(daemon.address(), line);
        assert_eq!((code, &message[..]), (0, ""), "{line}");
    }
}

#[test]
fn a_guessed_variable_is_answered_with_the_one_that_was_meant() {
    let guesses = [
        ("DUCKY_LOG", "RUST_LOG?"),
        ("DUCKY_HOST", "DUCKY_LISTEN?"),
        ("DUCKY_MEM", "DUCKY_MEMORY?"),
        ("DUCKY_TTL", "--help"),
    ];
    let daemon = Daemon::spawn(std::process::Command::new(BINARY).envs(guesses.map(|(name, _)| (name, "1"))));
    for (name, way) in guesses {
        assert!(daemon.greeting.iter().any(|line| line.contains(name) && line.contains(way)), "{:?}", daemon.greeting);
    }
}
