use super::*;

const KEYS: [&str; 3] = ["a", "bb", "ccc"];
const COUNTERS: [&str; 2] = ["m", "nn"];

fn expiry(random: &mut Rng) -> String {
    if random.u8(..20) == 0 { "-1".into() } else { pick(random, &EXPIRIES).to_string() }
}

/// `@` stands for the cas that `cas_key` had before this batch, which differs between the servers.
fn cas(random: &mut Rng, key: &str, cas_key: &str) -> &'static str {
    if key == cas_key && random.u8(..4) > 0 { "@" } else { "99999999999" }
}

fn flags(random: &mut Rng, choices: &[&str]) -> String {
    let mut chosen: Vec<_> = choices.iter().filter(|_| random.u8(..4) == 0).copied().collect();
    // Later releases let some bad flags pass, which Ducky goes on refusing.
    if !is_current() && random.u8(..25) == 0 {
        chosen.push(pick(random, &["!", "Tx", "Fx", "Cx", "Dx", "Jx", "Mxx", "Mx", "k k", "Lpath", "Phint"]));
    }
    random.shuffle(&mut chosen);
    chosen.join(" ")
}

fn classic(random: &mut Rng, cas_key: &str) -> String {
    let (key, counter, expiry) = (pick(random, &KEYS), pick(random, &COUNTERS), expiry(random));
    let (value, end) = (value(random), pick(random, &["", "", "", "", " noreply", " other", " "]));
    let header = format!("{key} {} {expiry} {}", pick(random, &[0, 1, u32::MAX]), value.len());
    let keys =
        (0..random.usize(1..5)).map(|_| pick(random, &KEYS)).collect::<Vec<_>>().join(pick(random, &[" ", "  "]));
    let amount = pick(random, &["0", "1", "95", "+3", "18446744073709551615", "18446744073709551616", "-1", "x"]);
    match random.u8(..40) {
        0..10 => format!(
            "{} {header}{end}\r\n{value}\r\n",
            pick(random, &["set", "set", "add", "replace", "append", "prepend"])
        ),
        10..14 => format!("cas {header} {}{end}\r\n{value}\r\n", cas(random, key, cas_key)),
        14..21 => {
            format!("{} {keys}{}", pick(random, &["get", "gets", " get"]), pick(random, &["\r\n", "\n", " \r\n"]))
        }
        21..24 => format!("{} {expiry} {keys}\r\n", pick(random, &["gat", "gats"])),
        24..27 => format!("delete {}{}{end}\r\n", pick(random, &[key, counter]), pick(random, &["", "", " 0", " 5"])),
        27..30 => format!("touch {key} {expiry}{end}\r\n"),
        30..35 => {
            format!("{} {} {amount}{end}\r\n", pick(random, &["incr", "decr"]), pick(random, &[key, counter, counter]))
        }
        35..37 => format!("set {counter} 3 {expiry} {}\r\n{amount}\r\n", amount.len()),
        37 => format!("set {header}{end}\r\n{value}!\n"),
        38 => format!(
            "{}{end}\r\n",
            pick(random, &["flush_all", "flush_all 0", "flush_all x", "verbosity 0", "verbosity", "version"])
        ),
        _ => format!(
            "{}\r\n",
            pick(
                random,
                &[
                    "",
                    " ",
                    "GET a",
                    "get",
                    "gat",
                    "gat 5",
                    "gat x a",
                    "set a",
                    "set a 0 0",
                    "set a 0 0 -1",
                    "set a 0 0 x",
                    "cas a 0 0",
                    "delete",
                    "incr m",
                    "touch a",
                    "touch a x",
                    "stats nothing",
                    "bogus",
                    "mz",
                    "mg",
                    "ms a",
                    "ms a x",
                    "md",
                    "ma",
                    "me"
                ]
            )
        ),
    }
}

fn meta(random: &mut Rng, cas_key: &str) -> String {
    let (plain, counter) = (pick(random, &KEYS), pick(random, &COUNTERS));
    let key = if plain == "a" && random.bool() { "YQ==" } else { plain };
    let base64 = if key == plain { "" } else { " b" };
    let (lifetime, created) =
        (format!("T{}", pick(random, &EXPIRIES[..5])), format!("N{}", pick(random, &EXPIRIES[..5])));

    let (compare, value) = (format!("C{}", cas(random, plain, cas_key)), value(random));
    let chosen_cas = format!("E{}", random.u32(1 << 30..));
    let newer = |random: &mut Rng, choices: &[&str]| {
        choices
            .iter()
            .filter(|_| is_current() && random.u8(..4) == 0)
            .map(|flag| format!(" {flag}"))
            .collect::<String>()
    };
    match random.u8(..20) {
        0..7 => {
            let flags =
                flags(random, &["c", "f", "h", "k", "Oo1", "q", "s", "t", "u", "v", "R3000", &lifetime, &created]);
            format!("mg {key} {flags}{}{base64}\r\n", newer(random, &[&chosen_cas, &compare]))
        }
        7..12 => {
            let mode = pick(random, &["MS", "ME", "MA", "MP", "MR"]);
            let compare = pick(random, &[&compare[..], &compare, "C0"]);
            let flags = flags(random, &["c", "F9", "I", "k", "Oo2", "q", &lifetime, compare, mode]);
            format!(
                "ms {key} {} {flags}{}{base64}\r\n{value}\r\n",
                value.len(),
                newer(random, &[&chosen_cas, &created, "s"])
            )
        }
        12..15 => format!(
            "md {key} {}{base64}\r\n",
            flags(random, &["I", "k", "Oo3", "q", &lifetime, &compare])
                + pick(random, &["", " I"])
                + &newer(random, &[&chosen_cas, "x"])
        ),
        15..18 => {
            let (mode, compare) =
                (pick(random, &["MI", "M+", "MD", "M-"]), format!("C{}", cas(random, counter, cas_key)));
            // memcached 1.6.18 is not quiet about a counter that it creates.
            let either = if random.bool() { "q" } else { &created };
            let choices = ["c", "k", "Oo4", either, "t", "v", "J70", "D9", mode, &format!("{lifetime} D0"), &compare];
            format!("ma {counter} {}{}\r\n", flags(random, &choices), newer(random, &[&chosen_cas, "q"]))
        }
        // memcached 1.6.45 does not find a base64 key for `me`.
        18 if is_current() => format!("{} {plain}\r\n", pick(random, &["me", "ma"])),
        18 => format!("{} {key}{base64}\r\n", pick(random, &["me", "ma"])),
        _ => {
            format!("{} {} 1\r\n", pick(random, &["delete", "incr", "touch", "mg", "md", "ma", "me"]), "k".repeat(251))
        }
    }
}

/// Blanks cas numbers and memcached's internals, rounds times, and decodes the base64 key.
fn normalise(reply: &str) -> String {
    let word = |line: &str, index, word: &str| {
        let (name, number) =
            word.split_at(word.find(|letter: char| letter.is_ascii_digit() || letter == '-').unwrap_or(word.len()));
        match (line.split(' ').next().unwrap(), name, number.parse::<i64>()) {
            ("VALUE", "", _) if index == 4 => "CAS".into(),
            ("HD" | "VA", "c", Ok(1..0x4000_0000))
            | ("VERSION", "", _)
            | ("ME", "exp=" | "la=" | "cas=" | "cls=" | "size=", _) => name.into(),
            ("HD" | "VA", "t", Ok(seconds @ 1..)) => format!("t{}00", (seconds + 50) / 100),
            _ => word.to_owned(),
        }
    };
    let line = |line: &str| {
        // Later releases word some errors differently.
        let line = if is_current() && line.starts_with("CLIENT_ERROR") { "CLIENT_ERROR" } else { line };
        line.split(' ').enumerate().map(|(index, text)| word(line, index, text)).collect::<Vec<_>>().join(" ")
    };
    reply.replace("YQ== b", "a").replace("YQ==", "a").split("\r\n").map(line).collect::<Vec<_>>().join("\n")
}

#[test]
fn text_and_meta_replies_agree() {
    let (daemon, memcached) = (Daemon::with_all_listeners(&[]), Peer::memcached(&NO_BACKGROUND_WORK));
    for seed in seeds() {
        let mut random = Rng::with_seed(seed);
        let mut servers = [daemon.tcp("memcached"), Tcp::connect(memcached.address)];
        servers.iter_mut().for_each(|tcp| tcp.check("flush_all\r\n", "OK\r\n"));
        let long_key = format!("get a {}\r\n", "k".repeat(251));
        // On connections of their own, since memcached 1.6.45 adds an empty line.
        let ends = servers.each_ref().map(|tcp| tcp.stream().peer_addr().unwrap());
        ends.into_iter().for_each(|end| Tcp::connect(end).check(&long_key, "CLIENT_ERROR bad command line format\r\n"));
        // memcached counts the keys before the one that is too long.
        servers.iter_mut().for_each(|tcp| tcp.check("stats reset\r\n", "RESET\r\n"));
        let mut history = String::new();
        for _ in 0..300 {
            let cas_key = pick(&mut random, &["a", "bb", "ccc", "m"]);
            // Later releases take more malformed classic commands, which Ducky goes on refusing.
            let command = |_| {
                if !is_current() && random.bool() { classic(&mut random, cas_key) } else { meta(&mut random, cas_key) }
            };
            let batch: String = (0..1 + history.len() % 4).map(command).collect();
            history.extend(batch.lines().map(|line| format!("{line:.80}\n")));
            let [ours, theirs] = servers.each_mut().map(|tcp| {
                let mut cas = "99999999999".to_owned();
                if batch.contains('@') {
                    tcp.send(format!("mg {cas_key} c u\r\n"));
                    cas =
                        tcp.line().split_whitespace().find_map(|word| word.strip_prefix('c')).map_or(cas, String::from);
                }
                send_in_pieces(tcp, (batch.replace('@', &cas) + "mn\r\n").as_bytes(), &mut random);
                normalise(&tcp.until("MN\r\n"))
            });
            let recent = &history[history.len().saturating_sub(2000)..];
            assert!(ours == theirs, "seed {seed}, after\n{recent}\nDucky:\n{ours:.600?}\nmemcached:\n{theirs:.600?}");
            history += "-\n";
        }
        compare_counts(ends, seed);
    }
}
