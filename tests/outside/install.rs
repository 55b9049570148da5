//! Installing outside the checkout, as a user would.

use crate::shell;
use crate::support::*;
use std::process::Command;
use std::sync::Mutex;

const PROGRAM: &str = r#"fn main() {
    let pool = ducky::Pool::connect(std::env::args().nth(1).unwrap(), 2).unwrap();
    assert_eq!(pool.get("key").unwrap().unwrap(), b"data");
    ducky::Client::connect(ducky::Server::start(([127, 0, 0, 1], 0).into(), 4 << 20).unwrap().address()).unwrap();
}"#;

/// These tests ask whether what is shipped builds and runs. Optimising it is left to the test of the Debian package.
const QUICK_BUILDS: &str = "CARGO_PROFILE_RELEASE_OPT_LEVEL=0 CARGO_PROFILE_RELEASE_LTO=off \
    CARGO_PROFILE_RELEASE_CODEGEN_UNITS=4 CARGO_PROFILE_DEV_DEBUG=false CARGO_INCREMENTAL=0";

/// Runs `script`, which installs into `$scratch`. Asks the result through netcat, and through the library at `source`.
fn serves_after(script: &str, source: &str) {
    // They build programs of the same names in one directory, where they share the dependencies.
    static TURN: Mutex<()> = Mutex::new(());
    let _turn = TURN.lock();
    let scratch = Scratch::new();
    let (cargo, target) = (env!("CARGO"), env!("CARGO_TARGET_TMPDIR"));
    shell(&format!(
        "cargo={cargo} scratch={}; export CARGO_TARGET_DIR={target}/install {QUICK_BUILDS}; {script}",
        scratch.path().display()
    ));
    let daemon = Daemon::spawn(Command::new(scratch.path().join("bin/ducky")).current_dir("/"));
    let reply =
        shell(&format!("printf 'SET key data\\nGET key\\n' | nc.openbsd -u -w1 localhost {}", daemon.address().port()));
    assert_eq!(reply, "201 STATUS_CREATED\n200 OK data\n");

    scratch.write("main.rs", PROGRAM);
    let dependencies = shell(&format!(
        "export CARGO_TARGET_DIR={target}/install {QUICK_BUILDS}; project=$PWD; cd {}
         {cargo} new --quiet --vcs none user; cp main.rs user/src/; cd user
         {cargo} add --quiet ducky --no-default-features {source}
         {cargo} run --quiet {}; {cargo} tree --prefix none | cut -d' ' -f1",
        scratch.path().display(),
        daemon.address()
    ));
    assert_eq!(dependencies, "user\nducky\nlibc\nlog\n");
}

#[test]
fn from_git() {
    serves_after(r#"$cargo install --quiet --locked --root "$scratch" --git "file://$PWD""#, "--git file://$project");
}

#[test]
fn from_the_package_archive() {
    serves_after(
        concat!(
            r#"$cargo package --quiet --locked --allow-dirty --no-verify; "#,
            r#"tar -C "$scratch" -xf "$CARGO_TARGET_DIR/package/ducky-"#,
            env!("CARGO_PKG_VERSION"),
            r#".crate"; cd "$scratch"/ducky-*; $cargo install --quiet --locked --root "$scratch" --path ."#
        ),
        "--path ../ducky-*",
    );
}
