//! Tests of the real binary on real sockets, which need no other program.

#[path = "../support/mod.rs"]
mod support;

mod client;
mod connections;
mod datagrams;
mod documents;
mod environment;
mod fairness;
mod fuzzing;
mod logging;
mod manual;
mod memcached;
mod operator;
mod service;
mod startup;
mod state;
mod subcommands;
mod threads;
mod unix_sockets;
mod weensydb;
