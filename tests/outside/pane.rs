//! A terminal for a command to run in.

use crate::shell;
use crate::support::*;
use std::process::Command;

/// A terminal, in a tmux server of its own.
pub struct Pane {
    _server: Process,
    scratch: Scratch,
}

impl Pane {
    pub fn open(columns: usize, command: &str) -> Pane {
        let scratch = Scratch::new();
        let socket = scratch.path().join("tmux");
        let _server = Process::spawn(Command::new("tmux").args(["-D", "-u", "-S"]).arg(&socket));
        eventually("tmux listens", || socket.exists());
        let pane = Pane { _server, scratch };
        pane.tmux(&format!("new -d -x {columns} -y 10 '{command}'"));
        pane
    }

    pub fn tmux(&self, command: &str) -> String {
        shell(&format!("tmux -u -S {}/tmux {command}", self.scratch.path().display()))
    }

    /// Those that have scrolled away too.
    pub fn rows(&self) -> Vec<String> {
        self.tmux("capture-pane -p -S -").trim_end().lines().map(String::from).collect()
    }
}
