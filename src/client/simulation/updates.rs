//! The calls that must not run twice, and the requests that leave least room in a datagram.

use super::network::{Network, Release, Simulation, new_cache};
use crate::client::caller::{Caller, ask_by, block_on};
use crate::client::engine::{Answer, Datagrams, Request};
use crate::client::{Error, calls};
use crate::wire::auth::{Credentials, MAX_CREDENTIALS};
use crate::wire::put::{Condition, PutOptions};
use crate::wire::{MAX_DATAGRAM, MAX_ENCODED_KEY, MAX_KEY, MAX_TRANSFER_DATAGRAM};
use std::time::Duration;

/// The network fails a test that sends a wider datagram than its route takes.
fn with_password(seed: u64, max_datagram: usize, length: usize) -> Simulation {
    let credentials = Credentials::new(b"u", &vec![b'p'; length - "u:".len()]).unwrap();
    Simulation::on(Network::new(seed, 20, max_datagram).with_auth_line(credentials.auth_line()))
}

#[test]
fn counts_and_locks_take_effect_once_on_a_bad_link() {
    for seed in 0..8 {
        let client = Simulation::new(seed, 20);
        for round in 1..=100 {
            assert_eq!(block_on(calls::count(&client, b"n", '+', 1, None)).unwrap(), round, "seed {seed}");
            let (mine, next) = (vec![round as u8; 30 * round as usize], vec![b'n'; 2_000]);
            assert!(block_on(calls::add(&client, b"lock", &mine, None)).unwrap(), "seed {seed}");
            assert!(!block_on(calls::add(&client, b"lock", &next, None)).unwrap());
            assert!(!block_on(calls::compare_and_delete(&client, b"lock", &next)).unwrap());
            assert!(block_on(calls::compare_and_set(&client, b"lock", &mine, &next, None)).unwrap(), "seed {seed}");
            assert!(block_on(calls::compare_and_delete(&client, b"lock", &next)).unwrap(), "seed {seed}");
        }
    }
}

#[test]
fn an_add_that_a_restart_cuts_in_two_keeps_its_number() {
    let client = Simulation::new(1, 0);
    let mut network = client.network();
    let options = PutOptions { condition: Some(Condition::Absent), ..PutOptions::default() };
    let deadline = network.deadline();
    let id = network.engine.submit(Request::put_with(b"lock", options, vec![1; 2_000]), deadline);
    let mut out = Datagrams::default();
    network.engine.transmit(Duration::ZERO, &mut out);
    let parts: Vec<_> = out.iter().collect();
    let before_the_restart = network.serve(parts[1]).bytes;
    network.cache = new_cache(2);
    let after_it = network.serve(parts[0]).bytes;
    assert!(network.serve(parts[1]).bytes.ends_with(b"CREATED\n"));
    for reply in [before_the_restart, after_it] {
        network.engine.receive(Duration::ZERO, &reply);
    }
    while !network.engine.is_done(id) {
        network.step();
    }
    assert_eq!(network.engine.remove(id).unwrap().unwrap(), Answer::Data(Vec::new()));
}

#[test]
fn a_comparison_is_of_values_and_ends_at_its_deadline() {
    let client = Simulation::new(1, 0);
    client.network().meanwhile = |network| network.cache.set(b"k", b"same");
    assert!(matches!(block_on(calls::compare_and_delete(&client, b"k", b"same")), Err(Error::TimedOut)));
    client.network().meanwhile = |network| {
        if network.random.u8(..4) > 0 {
            network.cache.set(b"k", b"same");
        }
    };
    assert!((0..20).all(|_| block_on(calls::compare_and_set(&client, b"k", b"same", b"same", None)).unwrap()));
}

#[test]
fn every_request_fits_the_narrowest_datagram_with_any_password() {
    let lengths = (3..MAX_CREDENTIALS).step_by(7).chain(120..140).chain([MAX_CREDENTIALS]);
    for (seed, length) in (0..).zip(lengths) {
        let client = with_password(seed, if seed % 5 == 4 { MAX_DATAGRAM } else { MAX_TRANSFER_DATAGRAM }, length);
        let (plain, longest) = ("%".repeat(MAX_KEY), [b' '; MAX_ENCODED_KEY]);
        for size in [0, 900, 1_024, 1_025, 40_000] {
            let mut value = vec![0; size];
            fastrand::Rng::with_seed(seed).fill(&mut value);
            client.set(plain.as_bytes(), &value, u32::MAX).unwrap();
            assert!(client.get(&plain).unwrap().as_ref() == Some(&value), "{length}, {size}");

            let lifetime = Some(Duration::from_millis(u64::MAX >> 17));
            let options = PutOptions { flags: u32::MAX, lifetime, ..PutOptions::default() };
            let ask = |request| block_on(ask_by(&client, request, client.deadline())).unwrap();
            ask(Request::put_with(&longest, options, value.clone()));
            let found = ask(Request::fetch(&longest));
            assert!(matches!(found, Answer::Item(found, about) if found == value && about.flags == u32::MAX));
        }
        let pairs = vec![(plain.as_bytes(), &[b'v'; 700][..]); 60];
        block_on(calls::set_many(&client, pairs, None)).unwrap();
        assert_eq!(block_on(calls::delete_many(&client, vec![plain.as_bytes(); 400])).unwrap(), 1);
        assert_eq!(block_on(calls::delete_prefix(&client, &longest)).unwrap(), 1);
    }
}

#[test]
fn a_password_does_not_keep_the_older_calls_from_an_older_daemon() {
    for length in [20, MAX_CREDENTIALS] {
        let client = with_password(1, 1_472 + 100, length);
        client.network().release = Release::WithoutSpans;
        for size in [0, 1_024, 40_000] {
            client.set("%".repeat(MAX_KEY).as_bytes(), &vec![b'v'; size], 0).unwrap();
            assert_eq!(client.get(&"%".repeat(MAX_KEY)).unwrap().map(|value| value.len()), Some(size));
        }
        assert!(matches!(block_on(calls::add(&client, b"k", b"v", None)), Err(Error::Unsupported)));
    }
}

#[test]
fn a_damaged_dump_loses_only_its_damaged_items() {
    let client = Simulation::new(1, 20);
    let too_long = format!("ITEM long 0 0 1 {}\n", "v".repeat(13 << 20));
    let dump = [
        "DUCKY DUMP 1\r\nITEM a 0 0 2 %0A \r\nITEM short 0 0 3 vv\nITEM bad%zz 0 0 1 v\n",
        &too_long,
        "ITEM empty 0 0 0\nEND\nITEM outside 0 0 1 v\n\nDUCKY DUMP 1\nITEM b 0 1500 1 v\nEND\n",
    ];
    let mut bad_lines = Vec::new();
    assert_eq!(client.load(dump.concat().as_bytes(), |line, _| bad_lines.push(line)).unwrap(), 3);
    assert_eq!(bad_lines, [3, 4, 5, 8]);
    assert_eq!(client.get_many(&["a", "empty", "short"]).unwrap(), [Some("\n ".into()), Some(Vec::new()), None]);
    let error = client.load(&b"DUCKY DUMP 2\nITEM c 0 0 1 v\nEND\n"[..], |_, _| panic!()).unwrap_err();
    assert!(error.to_string().contains("newer release") && client.get("c").unwrap().is_none(), "{error}");
}
