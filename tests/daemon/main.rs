//! Tests of the real binary on real sockets, which need no other program.

#[path = "../support/mod.rs"]
mod support;

/// Makes three tests of each function: with epoll, with select(2) alone, and with several threads.
macro_rules! in_every_mode {
    ($($test:ident)*) => {$(
        mod $test {
            #[test]
            fn tuned() {
                super::$test("--threads=1");
            }

            #[test]
            fn portable() {
                super::$test("--portable-io");
            }

            #[test]
            fn threaded() {
                super::$test("--threads=3");
            }
        }
    )*};
}

mod client;
mod connections;
mod datagrams;
mod documents;
mod endings;
mod environment;
mod fairness;
mod fork;
mod fuzzing;
mod large_values;
mod logging;
mod manual;
mod memcached;
mod operator;
mod restarts;
mod service;
mod slow_clients;
mod startup;
mod state;
mod subcommands;
mod threads;
mod unix_sockets;
mod weensydb;
