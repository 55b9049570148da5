//! The docs as a reader meets them: their links, in the source and in the Debian package, and the README's program.

use crate::support::*;
use std::fs;
use std::path::{Path, PathBuf};

const SOURCE: &str = env!("CARGO_MANIFEST_DIR");

/// Every Markdown file under `directory`, apart from hidden directories and Cargo's output.
fn pages_under(directory: &Path) -> Vec<PathBuf> {
    let mut pages = Vec::new();
    for entry in fs::read_dir(directory).unwrap() {
        let entry = entry.unwrap();
        let (path, name) = (entry.path(), entry.file_name().to_string_lossy().into_owned());
        if name.ends_with(".md") {
            pages.push(path);
        } else if entry.file_type().unwrap().is_dir() && !name.starts_with('.') && name != "target" {
            pages.extend(pages_under(&path));
        }
    }
    pages.sort();
    pages
}

/// The text of a page without its fenced code blocks.
fn prose(page: &Path) -> String {
    fs::read_to_string(page).unwrap().split("```").step_by(2).collect()
}

/// The target of each `[text](target)` in a page, unless it is a URL.
fn relative_links(page: &Path) -> Vec<String> {
    let without_code: String = prose(page).split('`').step_by(2).collect();
    let targets = without_code.split("](").skip(1).map(|rest| rest.split_once(')').unwrap().0);
    targets.filter(|target| !target.contains("://")).map(str::to_owned).collect()
}

/// The anchor of each heading in a page, as GitHub makes it: in lower case, with hyphens for spaces and no other
/// punctuation, and with a number if the heading is a repeat.
fn anchors(page: &Path) -> Vec<String> {
    let mut anchors = Vec::new();
    for heading in prose(page).lines().filter(|line| line.starts_with('#')) {
        let mut name = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        name.retain(|letter| letter.is_alphanumeric() || "-_".contains(letter));
        let numbered = (1..).map(|repeat| format!("{name}-{repeat}"));
        let unused = [name.clone()].into_iter().chain(numbered).find(|anchor| !anchors.contains(anchor));
        anchors.push(unused.unwrap());
    }
    anchors
}

/// Whether a link in `page` leads to a file or directory, and to a heading in it if the link names one.
fn resolves(page: &Path, link: &str) -> bool {
    let (file, anchor) = link.split_once('#').map_or((link, None), |(file, anchor)| (file, Some(anchor)));
    let target = if file.is_empty() { page.to_owned() } else { page.parent().unwrap().join(file) };
    match anchor {
        None => target.exists(),
        Some(anchor) => target.is_file() && anchors(&target).iter().any(|heading| heading == anchor),
    }
}

/// `page: link` for each link that leads nowhere, in the pages under `root`.
fn broken_links(root: &Path) -> Vec<String> {
    let mut broken = Vec::new();
    for page in pages_under(root) {
        for link in relative_links(&page).iter().filter(|link| !resolves(&page, link)) {
            broken.push(format!("{}: {link}", page.strip_prefix(root).unwrap().display()));
        }
    }
    broken
}

/// Copies the files that the Debian package installs under /usr/share/doc, as Cargo.toml lists them, into `root`.
fn install_docs(root: &Path) {
    for line in include_str!("../../Cargo.toml").lines().filter(|line| line.contains(r#", "usr/share/doc/"#)) {
        let fields: Vec<_> = line.split('"').collect();
        let (pattern, directory) = (fields[1], root.join(fields[3]));
        fs::create_dir_all(&directory).unwrap();
        // The shell expands the pattern, as cargo-deb does.
        let mut copy = std::process::Command::new("sh");
        succeed(copy.args(["-c", &format!(r#"cp {pattern} "$0""#)]).arg(directory).current_dir(SOURCE), b"");
    }
}

#[test]
fn a_missing_file_or_heading_is_a_broken_link() {
    let scratch = Scratch::new();
    scratch.write("other.md", "# It's `--here`\n## Twice\n## Twice\n```sh\n# comment\n[code](none.md)\n```\n");
    let good = "[a](other.md) [b](other.md#its---here) [`c`](other.md#twice-1) [d](#top) [e](https://a.invalid/)";
    let bad = "[f](none.md) [on two\nlines](other.md#comment) [h](#twice) [i](none.md#top)";
    scratch.write("page.md", format!("# Top\n{good} `[code](none.md)`\n{bad}\n"));
    let expected = ["none.md", "other.md#comment", "#twice", "none.md#top"].map(|link| format!("page.md: {link}"));
    assert_eq!(broken_links(scratch.path()), expected);
}

#[test]
fn every_link_resolves() {
    assert_eq!(broken_links(Path::new(SOURCE)), [""; 0]);
}

#[test]
fn every_link_resolves_as_the_package_installs_it() {
    let scratch = Scratch::new();
    install_docs(scratch.path());
    // The package has no source code and no tests. The README says that these two are in the source.
    let in_the_source = ["README.md: tests/README.md", "README.md: src/lib.rs"];
    assert_eq!(broken_links(&scratch.path().join("usr/share/doc/ducky")), in_the_source);
}

#[test]
fn the_index_lists_every_guide() {
    let examples = Path::new(SOURCE).join("examples");
    let listed: Vec<_> = relative_links(&examples.join("README.md")).iter().map(|link| examples.join(link)).collect();
    for guide in pages_under(&examples.join("guides")) {
        assert!(listed.contains(&guide), "{}", guide.display());
    }
}

/// The README's program. The test below checks that this is the same text, but for the daemon's address.
mod readme {
    use std::time::Duration;

    #[tokio::main]
    async fn main() -> Result<(), Box<dyn std::error::Error>> {
        let cache = ducky::AsyncClient::connect(*ADDRESS.get().unwrap())?;
        cache.set_with_lifetime("greeting", "hello", Duration::from_secs(60)).await?;

        // Give each task a clone. Calls that are made at the same time share a datagram.
        let clone = cache.clone();
        let task = tokio::spawn(async move { clone.get("greeting").await });
        assert_eq!(task.await??, Some(b"hello".to_vec()));
        Ok(())
    }

    static ADDRESS: std::sync::OnceLock<std::net::SocketAddr> = std::sync::OnceLock::new();

    pub fn run(address: std::net::SocketAddr) {
        ADDRESS.set(address).unwrap();
        main().unwrap();
    }
}

#[test]
fn the_program_in_the_readme_works() {
    let blocks: Vec<_> = include_str!("../../README.md").split("```rust\n").skip(1).collect();
    assert_eq!(blocks.len(), 1, "only one Rust block of the README is tested");
    let shown = blocks[0].split_once("```").unwrap().0.replace(r#""localhost:20017""#, "*ADDRESS.get().unwrap()");
    let module = include_str!("guides.rs").split_once("mod readme {\n").unwrap().1;
    let compiled = module.split_once("\n    static ADDRESS").unwrap().0.lines();
    let compiled: String = compiled.map(|line| format!("{}\n", line.strip_prefix("    ").unwrap_or(line))).collect();
    assert_eq!(shown, compiled);

    let daemon = Daemon::start(&[]);
    readme::run(daemon.address());
    assert_eq!(daemon.client().get("greeting").unwrap(), Some(b"hello".to_vec()));
    assert!(matches!(daemon.client().ttl("greeting").unwrap(), Some(ducky::Lifetime::Remaining(_))));
}

#[test]
fn the_files_to_read_first_have_what_they_are_said_to() {
    let rows = include_str!("../../src/lib.rs").lines().filter(|line| line.starts_with("//! | "));
    let places: Vec<Vec<_>> = rows.map(|row| row.split('`').skip(1).step_by(2).collect()).skip(1).collect();
    assert!(places.len() >= 10, "{places:?}");
    for place in places {
        let source = fs::read_to_string(format!("{}/src/{}", env!("CARGO_MANIFEST_DIR"), place[0])).unwrap();
        let defines = |kind| ["(", "<", " {"].iter().any(|next| source.contains(&format!("{kind} {}{next}", place[1])));
        assert!(defines("fn") || defines("struct"), "{place:?}");
    }
}
