//! Tests of the real binary on real sockets, which need no other program.

#[path = "../support/mod.rs"]
mod support;

mod client;
mod connections;
mod datagrams;
mod documents;
mod fuzzing;
mod memcached;
mod service;
mod soak;
mod startup;
mod subcommands;
mod weensydb;
