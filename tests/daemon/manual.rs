//! The man page and the completions, which are made from the flags.

use clap::{Arg, Command};
use clap_complete::Shell;
use clap_mangen::Man;
use ducky::internals::cli_command;
use std::io::{self, Write};

const LINE_BREAK: &str = "\n.br\n";
const CLOSING_SECTIONS: &str = r".SH EXIT STATUS
The daemon exits 0 on SIGINT or SIGTERM, 2 on a bad flag, and 1 on any other failure.
A command exits 0 for success, 1 for a miss or a condition that does not hold, and 2 for anything else.
\fBcached\fR and \fBlock\fR exit as their command did.
\fBlock\fR exits 1 if the lock is held, and 2 if the daemon cannot be reached or the lock is lost.
.SH FILES
.TP
/etc/default/ducky
The settings of the systemd service, as environment variables.
.TP
/usr/share/doc/ducky
The protocol, and how to run the daemon in production.
.SH EXAMPLES
.nf
";

fn value_name(argument: &Arg) -> String {
    format!(r"\fI{}\fR", argument.get_value_names().unwrap()[0])
}

/// Each way to type a built command, in roff. An option that replaces an operand has a line of its own.
fn synopsis(command: &Command) -> String {
    let start = format!(r"\fB{}\fR [\fIOPTIONS\fR]", command.get_bin_name().unwrap_or(command.get_name()));
    let (mut usual, mut others) = (start.clone(), Vec::new());
    for operand in command.get_positionals() {
        let replacements = command.get_arg_conflicts_with(operand);
        if operand.is_required_set() || !replacements.is_empty() {
            usual += &format!(" {}", value_name(operand));
        } else {
            usual += &format!(" [{}]", value_name(operand));
        }
        for option in replacements {
            let name = option.get_long().unwrap().replace('-', r"\-");
            others.push(format!(r"{start} \fB\-\-{name}\fR {}", value_name(option)));
        }
    }
    [vec![usual], others].concat().join(LINE_BREAK)
}

fn man_page() -> io::Result<Vec<u8>> {
    let (mut command, mut page) = (cli_command().disable_help_subcommand(true), Vec::new());
    command.build();
    let man = Man::new(command.clone()).manual("User Commands");
    man.render_title(&mut page)?;
    man.render_name_section(&mut page)?;
    let synopses: Vec<_> = [&command].into_iter().chain(command.get_subcommands()).map(synopsis).collect();
    writeln!(page, ".SH SYNOPSIS\n{}", synopses.join(LINE_BREAK))?;
    man.render_description_section(&mut page)?;
    man.render_options_section(&mut page)?;
    writeln!(page, ".SH COMMANDS")?;
    for subcommand in command.get_subcommands() {
        writeln!(page, ".SS {}\n{}", subcommand.get_name(), synopsis(subcommand))?;
        writeln!(page, ".PP\n{}", subcommand.get_about().unwrap())?;
        let mut options = Vec::new();
        Man::new(subcommand.clone()).render_options_section(&mut options)?;
        for line in String::from_utf8_lossy(&options).lines().filter(|line| !line.starts_with(".SH")) {
            writeln!(page, "{line}")?;
        }
    }
    let examples = command.get_after_help().unwrap().to_string().replace("Examples:\n", "").replace('-', r"\-");
    writeln!(page, "{CLOSING_SECTIONS}{examples}\n.fi").map(|()| page)
}

#[test]
fn the_man_page_and_the_completions_are_up_to_date() {
    let completions =
        [("ducky.bash", Shell::Bash), ("_ducky", Shell::Zsh), ("ducky.fish", Shell::Fish)].map(|(name, shell)| {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut cli_command(), "ducky", &mut script);
            (name, script)
        });
    for (name, contents) in completions.into_iter().chain([("ducky.1", man_page().unwrap())]) {
        let path = format!("{}/examples/manual/{name}", env!("CARGO_MANIFEST_DIR"));
        if std::env::var_os("UPDATE_MANUAL").is_some() {
            std::fs::write(&path, &contents).unwrap();
        }
        assert!(
            std::fs::read(&path).unwrap() == contents,
            "{name} is out of date: run UPDATE_MANUAL=1 cargo test manual"
        );
    }
    assert!(include_str!("../../examples/debian/changelog").starts_with(concat!(
        "ducky (",
        env!("CARGO_PKG_VERSION"),
        "-"
    )));
}
