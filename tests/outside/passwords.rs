//! Passwords, as other people's clients and examples/client.py give them, and the stunnel recipe.

use crate::support::*;
use crate::{PROJECT, shell};
use std::net::{SocketAddr, UdpSocket};
use std::process::{Command, Output};
use std::time::Duration;

const PASSWORD: &str = "open: sesame";
const PYTHON: &str = "/usr/bin/python3";
const BINARY_MEMCACHED: &str = "/usr/bin/python3 tests/outside/scripts/login.py binary";
const PYMEMCACHE: &str = "/usr/bin/python3 tests/outside/scripts/login.py text";
const DALLI: &str = "/usr/bin/ruby tests/outside/scripts/login.rb";
const PHP: &str = "php tests/outside/scripts/login.php";

/// The longest that there can be, and one that leaves room for whole parts beside a short key.
fn entries() -> [String; 2] {
    [format!("max:{}", letters(1, 251)), format!("ada:{PASSWORD}")]
}

/// A daemon, and its two memcached addresses: TCP and a Unix socket.
fn start(scratch: &Scratch, wants_password: bool) -> (Daemon, [String; 2]) {
    let socket = scratch.path().join("socket").display().to_string();
    let mut command = Command::new(BINARY);
    if wants_password {
        command.arg("--auth-file").arg(scratch.write("users", entries().join("\n")));
    }
    let daemon = Daemon::spawn(command.args(["--memcached=127.0.0.1:0", "--memcached", &socket]));
    let tcp = daemon.addresses("memcached")[0].to_string();
    (daemon, [tcp, socket])
}

/// Has `client` log in, store `quack` under `k`, and print it again.
fn log_in(client: &str, server: &str, password: &str) -> String {
    shell(&format!("timeout 30 {client} {server} ada '{password}'"))
}

/// What the daemon answers to one request behind a right password.
fn ask(daemon: &Daemon, request: &str) -> String {
    daemon.udp().ask(format!("AUTH ada {PASSWORD}\n#t {request}\n"))
}

fn needs_the_right_password(client: &str, refusal: &str, servers: usize) {
    let scratch = Scratch::new();
    let (daemon, addresses) = start(&scratch, true);
    for server in &addresses[..servers] {
        let output = log_in(client, server, "wrong");
        assert!(output.starts_with("refused: ") && output.contains(refusal), "{server}: {output}");
        assert!(ask(&daemon, "STATS").contains(" items=0 "));
        assert_eq!(log_in(client, server, PASSWORD), "quack\n", "{server}");
        assert_eq!(ask(&daemon, "DEL k"), "#t 202 STATUS_DELETED\n");
    }
}

#[test]
fn python_binary_memcached_logs_in() {
    needs_the_right_password(BINARY_MEMCACHED, "Auth failure", 2);
}

#[test]
fn dalli_logs_in() {
    needs_the_right_password(DALLI, "Error authenticating", 2);
}

#[test]
fn pymemcache_logs_in_by_text() {
    needs_the_right_password(PYMEMCACHE, "authentication failure", 2);
}

#[test]
fn php_logs_in_but_only_over_tcp() {
    needs_the_right_password(PHP, "AUTHENTICATION FAILURE", 1);
    // libmemcached sends no SASL over a Unix socket.
    let scratch = Scratch::new();
    let (_daemon, [_, socket]) = start(&scratch, true);
    assert_eq!(log_in(PHP, &socket, PASSWORD), "refused: AUTHENTICATION FAILURE\n");
}

#[test]
fn the_documented_django_settings_log_in() {
    let scratch = Scratch::new();
    let (daemon, [server, _]) = start(&scratch, true);
    let settings = documented("Passwords", "python")[0].replace("127.0.0.1:11211", &server);
    scratch.write("settings.py", format!("import os\n{}", settings.replace(r#""app""#, r#""ada""#)));
    let mut python = Command::new(PYTHON);
    python.args(["-c", "from django.core.cache import cache; cache.set('k', 'quack'); print(cache.get('k'))"]);
    python.env("DJANGO_SETTINGS_MODULE", "settings").env("CACHE_PASSWORD", PASSWORD).current_dir(scratch.path());
    assert_eq!(succeed(&mut python, b""), "quack\n");
    assert!(ask(&daemon, "STATS").contains(" items=1 "));
}

#[test]
fn memcdump_cannot_list_keys_with_a_password() {
    let scratch = Scratch::new();
    let (daemon, [server, _]) = start(&scratch, true);
    ask(&daemon, "SET secret v");
    let output = shell(&format!("timeout 20 memcdump --servers={server} -u ada -p '{PASSWORD}' 2>&1 || true"));
    assert!(output.contains("NOT SUPPORTED") && !output.contains("secret"), "{output}");
}

#[test]
fn sasl_clients_work_with_a_daemon_that_wants_no_password() {
    let scratch = Scratch::new();
    let (daemon, servers) = start(&scratch, false);
    for client in [BINARY_MEMCACHED, DALLI] {
        for server in &servers {
            assert_eq!(log_in(client, server, PASSWORD), "quack\n", "{client} {server}");
            assert_eq!(daemon.stat("items"), 1);
        }
    }
}

#[test]
fn php_with_a_password_fails_where_none_is_wanted_as_it_does_with_memcached() {
    let (daemon, memcached) = (Daemon::with_all_listeners(&[]), Peer::memcached(&[]));
    for server in [daemon.addresses("memcached")[0], memcached.address] {
        assert_eq!(log_in(PHP, &server.to_string(), PASSWORD), "refused: UNKNOWN READ FAILURE\n");
    }
}

#[test]
fn twemproxy_admits_everyone_after_one_login_but_no_password_is_stored() {
    let (scratch, port) = (Scratch::new(), free_port());
    let (daemon, [server, _]) = start(&scratch, true);
    let shipped = include_str!("../../examples/twemproxy.yml").split_once("    - ").unwrap().0;
    let settings = format!("{}    - {server}:1 only\n", shipped.replace(":22121", &format!(":{port}")));
    let mut command = Command::new("nutcracker");
    command.arg("-c").arg(scratch.write("twemproxy.yml", settings)).args(["-o", "/dev/null"]);
    let proxy = Peer::start(command.args(["-a", "127.0.0.1", "-s", &free_port().to_string()]), port);
    for _ in 0..2 {
        assert_eq!(log_in(PYMEMCACHE, &proxy.address.to_string(), PASSWORD), "quack\n");
    }
    Tcp::connect(proxy.address).check("get login\r\nget k\r\n", "END\r\nVALUE k 0 5\r\nquack\r\nEND\r\n");
    assert!(ask(&daemon, "STATS").contains(" items=1 "));
}

fn the_python_example_works(server: SocketAddr, entry: &str) {
    let mut command = Command::new(PYTHON);
    command.args(["-B", "tests/outside/scripts/password_work.py", &server.port().to_string(), entry]);
    assert_eq!(succeed(command.env("PYTHONPATH", "examples").current_dir(PROJECT), b""), "ok\n");
}

#[test]
fn the_python_example_fits_any_password_and_key_in_a_narrow_datagram() {
    for wants_password in [true, false] {
        let scratch = Scratch::new();
        let (daemon, _) = start(&scratch, wants_password);
        // The last is the longest beside which a key of one byte keeps whole parts.
        let borderline = (!wants_password).then(|| format!("ada:{}", letters(1, 99)));
        for entry in entries().into_iter().chain(borderline) {
            let relay = Relay::start(daemon.address(), 1, Faults { drop: 5, duplicate: 5, reorder: 20 });
            the_python_example_works(relay.address, &entry);
            assert!(relay.stop() <= 1232);
        }
        assert!(ask(&daemon, "STATS").contains(" auth_failures=0"));
    }
}

/// The replies of a release that knows neither `AUTH` nor the options of `PUT`.
fn answer_as_an_older_daemon(datagram: &[u8], daemon: &Udp) -> Vec<Vec<u8>> {
    const UNKNOWN: &str = "503 ERR_COMMAND_NOT_RECOGNIZED\n";
    let line_length = |bytes: &[u8]| bytes.iter().position(|&byte| byte == b'\n').unwrap() + 1;
    let (login, request) = datagram.split_at(if datagram.starts_with(b"AUTH ") { line_length(datagram) } else { 0 });
    let line = String::from_utf8_lossy(&request[..line_length(request)]);
    let words: Vec<_> = line.split(' ').collect();
    let reply = if line.contains(" part=") {
        format!("{} {}", words[0], if words[4].len() > 100 { "505 ERR_KEY_LENGTH\n" } else { UNKNOWN }).into()
    } else {
        daemon.send(request);
        daemon.receive()
    };
    match (login.is_empty(), words[1]) {
        (true, _) => vec![reply],
        // The two replies may or may not share a datagram.
        (false, "ERASE") => vec![UNKNOWN.into(), reply],
        (false, _) => vec![[UNKNOWN.as_bytes(), &reply].concat()],
    }
}

#[test]
fn the_python_example_with_a_password_works_with_an_older_daemon() {
    let (daemon, socket) = (Daemon::start(&[]), UdpSocket::bind("127.0.0.1:0").unwrap());
    socket.set_read_timeout(Some(Duration::from_millis(10))).unwrap();
    let (server, udp, mut buffer) = (socket.local_addr().unwrap(), daemon.udp(), [0; 2048]);
    std::thread::scope(|scope| {
        let client = scope.spawn(|| entries().map(|entry| the_python_example_works(server, &entry)));
        while !client.is_finished() {
            let Ok((length, sender)) = socket.recv_from(&mut buffer) else { continue };
            assert!(length <= 1232);
            for reply in answer_as_an_older_daemon(&buffer[..length], &udp) {
                socket.send_to(&reply, sender).unwrap();
            }
        }
    });
}

#[test]
fn the_python_example_exits_2_without_the_right_password() {
    let scratch = Scratch::new();
    let (daemon, _) = start(&scratch, true);
    let python = |entry: &str, verb| -> Output {
        let mut command = Command::new(PYTHON);
        command.args(["examples/client.py", "127.0.0.1", &daemon.address().port().to_string(), verb, "k"]);
        run(command.env("DUCKY_AUTH", entry).current_dir(PROJECT), entry.as_bytes())
    };
    let [longest, right] = entries();
    assert!(python(&right, "set").status.success());
    for (entry, message) in [
        ("", "the daemon wants a password\n"),
        ("ada:guess", "the password is wrong\n"),
        ("guess", "expected user:password"),
        ("ada:guess\nSET k v", "expected user:password"),
        (&format!("{longest}x"), "expected user:password"),
    ] {
        for verb in ["get", "set", "del"] {
            let output = python(entry, verb);
            let error = String::from_utf8(output.stderr).unwrap();
            assert!(output.status.code() == Some(2) && error.starts_with(message), "{entry} {verb}: {error}");
            assert!(output.stdout.is_empty() && !error.contains("guess"));
        }
    }
    assert_eq!(python(&longest, "get").stdout, right.as_bytes());
}

fn stunnel(folder: &Scratch, settings: &str, port: u16) -> Peer {
    let file = folder.write(&format!("{port}.conf"), settings);
    let log = std::fs::File::create(file.with_extension("log")).unwrap();
    Peer::start(Command::new("stunnel").arg(file).current_dir(folder.path()).stderr(log), port)
}

#[test]
fn the_documented_stunnel_recipe_serves_clients_and_verifies_the_server() {
    let blocks = |language| documented("TLS with stunnel", language)[..2].to_vec();
    let (steps, settings) = (blocks("sh"), blocks("ini"));
    let [server_folder, client_folder, stranger_folder] = [(); 3].map(|()| Scratch::new());
    for folder in [&server_folder, &stranger_folder] {
        shell(&format!("cd {}; {}", folder.path().display(), steps[0]));
    }
    std::fs::copy(server_folder.path().join("cache.crt"), client_folder.path().join("cache.crt")).unwrap();
    server_folder.write("users", entries().join("\n"));
    let flags = steps[1].strip_prefix("ducky ").unwrap().replace(":11211", ":0");
    let daemon = Daemon::spawn(Command::new(BINARY).args(flags.split_whitespace()).current_dir(server_folder.path()));

    let port = free_port();
    let server_settings = settings[0].replace("127.0.0.1:11211", &daemon.addresses("memcached")[0].to_string());
    let server = stunnel(&server_folder, &server_settings.replace("0.0.0.0:11212", &format!("127.0.0.1:{port}")), port);
    let client = |folder, host: &str| {
        let port = free_port();
        let settings = settings[1].replace(":11211", &format!(":{port}"));
        let settings = settings.replace("cache.example.com:11212", &server.address.to_string());
        assert!(settings.contains("connect = 127.0.0.1:"));
        stunnel(folder, &settings.replace("cache.example.com", host), port)
    };

    for (folder, host) in [(&stranger_folder, "cache.example.com"), (&client_folder, "other.example.com")] {
        let tunnel = client(folder, host);
        assert!(log_in(PHP, &tunnel.address.to_string(), PASSWORD).starts_with("refused: "));
        let log = std::fs::read_to_string(folder.path().join(format!("{}.log", tunnel.address.port()))).unwrap();
        assert!(log.contains("Rejected by CERT"), "{log}");
    }
    assert_eq!(ask(&daemon, "GET k"), "#t 508 ERR_NO_DATA\n");

    let tunnel = client(&client_folder, "cache.example.com");
    for program in [BINARY_MEMCACHED, PYMEMCACHE] {
        assert!(log_in(program, &tunnel.address.to_string(), "wrong").starts_with("refused: "));
        assert_eq!(log_in(program, &tunnel.address.to_string(), PASSWORD), "quack\n");
    }
    let mut tcp = Tcp::connect(tunnel.address);
    tcp.check(set_request("login", format!("ada {PASSWORD}").as_bytes()), "STORED\r\n");
    tcp.send("lru_crawler metadump all\r\n");
    let reply = tcp.line();
    assert!(reply.contains("ERROR") && reply.contains("listing"), "{reply}");
}
