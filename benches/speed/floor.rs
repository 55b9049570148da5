//! The least that a server of this design can do: select, recvmmsg, and sendmmsg of fixed bytes.

use ducky::internals::{BATCH, FdSet, IoMode, Outgoing, RecvBatch, Socket, select};
use std::net::UdpSocket;

/// Answers every datagram with `reply` until it is killed.
pub fn serve(socket: UdpSocket, reply: &[u8]) -> ! {
    let mut socket = Socket::new(socket, IoMode::Tuned).unwrap();
    let (mut batch, mut readable, mut replies) = (RecvBatch::default(), FdSet::default(), Vec::with_capacity(BATCH));
    loop {
        readable.insert(&socket);
        select(&mut readable, &mut FdSet::default(), None).unwrap();
        let count = socket.receive(&mut batch).unwrap();
        replies.clear();
        replies.extend((0..count).map(|index| Outgoing {
            range: 0..reply.len(),
            to: batch.get(index).from,
            from: None,
        }));
        socket.send(reply, &replies, &mut |_, error| panic!("{error}"));
    }
}
