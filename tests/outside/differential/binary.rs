use super::*;

const KEYS: [&[u8]; 3] = [b"a", b"with space\r\n", &[0xff; 250]];
const COUNTER: &[u8] = b"n";
const NOOP: u8 = 0x0a;

/// Its cas is 0, one that never matches, or 1 in place of the one that `cas_key` had before this batch.
fn request(random: &mut Rng, cas_key: &[u8]) -> Vec<u8> {
    let (key, value, expiry) = (pick(random, &KEYS), value(random), pick(random, &EXPIRIES).to_be_bytes());
    let flags = [&random.u32(..).to_be_bytes()[..], &expiry].concat();
    let numbers = [pick(random, &[0, 1, 95, u64::MAX]).to_be_bytes(), random.u64(..200).to_be_bytes()].concat();
    let (creating, not_creating) = ([&numbers[..], &expiry].concat(), [&numbers[..], &[0xff; 4]].concat());
    let (opcodes, body): (&[u8], [&[u8]; 3]) = match random.u8(..30) {
        0..7 => (&[0x01, 0x02, 0x03, 0x11, 0x12, 0x13], [&flags, key, value.as_bytes()]),
        7..10 => (&[0x0e, 0x0f, 0x19, 0x1a], [b"", key, value.as_bytes()]),
        10..16 => (&[0x00, 0x09, 0x0c, 0x0d], [b"", key, b""]),
        16..19 => (&[0x1c, 0x1d, 0x1e, 0x23, 0x24], [&expiry, key, b""]),
        19..22 => (&[0x04, 0x14], [b"", pick(random, &[key, COUNTER]), b""]),
        22..25 => (&[0x05, 0x06, 0x15, 0x16], [&creating, COUNTER, b""]),
        25..27 => (&[0x05, 0x06, 0x15, 0x16], [&not_creating, pick(random, &[key, COUNTER]), b""]),
        27 => (&[0x08, 0x18], [pick(random, &[&[][..], &[0; 4]]), b"", b""]),
        28 if random.bool() => (&[0x10], [b"", b"nothing", b""]),
        28 => (&[0x1b, 0x50, 0xff], [b"", b"", value.as_bytes()]),
        _ => (&[0x0b], [b""; 3]),
    };
    let cas = pick(random, &[0, 0, 0, 0, 99_999_999_999, u64::from(body[1] == cas_key), u64::from(body[1] == cas_key)]);
    binary_request(pick(random, opcodes), cas, body)
}

/// Keeps of the cas only whether there is one.
fn normalise(mut packet: Vec<u8>) -> String {
    let has_cas = packet[16..24] != [0; 8];
    packet[16..24].fill(has_cas.into());
    packet.escape_ascii().to_string()
}

#[test]
fn replies_agree() {
    let (daemon, memcached) = (Daemon::with_all_listeners(&[]), Peer::memcached(&NO_BACKGROUND_WORK));
    let mut servers = [daemon.tcp("memcached"), Tcp::connect(memcached.address)];
    for seed in seeds() {
        let mut random = Rng::with_seed(seed);
        for _ in 0..300 {
            let cas_key = pick(&mut random, &[KEYS[0], KEYS[1], COUNTER]);
            let batch: Vec<_> = (0..random.usize(1..5)).map(|_| request(&mut random, cas_key)).collect();
            let [ours, theirs] = servers.each_mut().map(|tcp| {
                tcp.send(binary_request(0x00, 0, [b"", cas_key, b""]));
                let (current, mut requests) = (tcp.packet(), batch.clone());
                for request in requests.iter_mut().filter(|request| request[16..24] == 1_u64.to_be_bytes()) {
                    request[16..24].copy_from_slice(&current[16..24]);
                }
                requests.push(binary_request(NOOP, 0, [b""; 3]));
                send_in_pieces(tcp, &requests.concat(), &mut random);
                std::iter::repeat_with(|| tcp.packet())
                    .take_while(|packet| packet[1] != NOOP)
                    .map(|packet| normalise(packet).replace("1.6.18", "1.6.45"))
                    .collect::<Vec<_>>()
            });
            let headers: Vec<_> = batch.iter().map(|request| &request[..24]).collect();
            assert!(ours == theirs, "seed {seed}: {headers:02x?}\nDucky:\n{ours:#.200?}\nmemcached:\n{theirs:#.200?}");
        }
        compare_counts(servers.each_ref().map(|tcp| tcp.stream().peer_addr().unwrap()), seed);
    }
}

#[test]
fn malformed_requests_end_the_connection_alike() {
    let (daemon, memcached) = (Daemon::with_all_listeners(&[]), Peer::memcached(&NO_BACKGROUND_WORK));
    // Statistics differ, and 0x1b and 0x1f to 0x22 are unknown commands.
    for opcode in (0..=0x24).filter(|opcode| !matches!(opcode, 0x10 | 0x1b | 0x1f..=0x22)) {
        for (extras, key, value) in
            [(0, 0, 0), (0, 1, 0), (0, 251, 0), (4, 1, 0), (8, 0, 1), (3, 1, 1), (20, 1, 0), (0, 0, 1)]
        {
            let request = binary_request(opcode, 0, [&vec![0; extras], &vec![b'k'; key], &vec![b'v'; value]]);
            let [ours, theirs] = [daemon.tcp("memcached"), Tcp::connect(memcached.address)].map(|mut tcp| {
                tcp.send(
                    [&binary_request(0x18, 0, [b""; 3]), &request[..], &binary_request(0x07, 0, [b""; 3])].concat(),
                );
                let mut replies = tcp.rest();
                replies.truncate(16);
                replies
            });
            assert_eq!(ours, theirs, "opcode {opcode:#x} with lengths {:?}", (extras, key, value));
        }
    }
}
