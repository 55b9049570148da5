//! Installing outside the checkout, as a user would.

use crate::shell;
use crate::support::*;
use std::process::Command;

/// Runs `script`, which installs into `$scratch`, and asks the result through netcat.
fn serves_netcat_after(script: &str) {
    let scratch = Scratch::new();
    let (cargo, target) = (env!("CARGO"), env!("CARGO_TARGET_TMPDIR"));
    shell(&format!(
        "cargo={cargo} scratch={}; export CARGO_TARGET_DIR={target}/install; {script}",
        scratch.path().display()
    ));
    let daemon = Daemon::spawn(Command::new(scratch.path().join("bin/ducky")).current_dir("/"));
    let reply =
        shell(&format!("printf 'SET key data\\nGET key\\n' | nc.openbsd -u -w1 localhost {}", daemon.address().port()));
    assert_eq!(reply, "201 STATUS_CREATED\n200 OK data\n");
}

#[test]
fn from_git() {
    serves_netcat_after(r#"$cargo install --quiet --locked --root "$scratch" --git "file://$PWD""#);
}

#[test]
fn from_the_package_archive() {
    serves_netcat_after(concat!(
        r#"$cargo package --quiet --locked --allow-dirty --no-verify; "#,
        r#"tar -C "$scratch" -xf "$CARGO_TARGET_DIR/package/ducky-"#,
        env!("CARGO_PKG_VERSION"),
        r#".crate"; cd "$scratch"/ducky-*; $cargo install --quiet --locked --root "$scratch" --path ."#
    ));
}
