//! The text of the guides, for the tests that follow their recipes.

use std::fs;

/// The text of each page of examples/guides.
fn pages() -> impl Iterator<Item = String> {
    let entries = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/examples/guides")).unwrap();
    entries.map(|entry| fs::read_to_string(entry.unwrap().path()).unwrap())
}

/// Every page of examples/guides, one after the other, in no particular order.
pub fn guides() -> String {
    pages().collect()
}

/// The blocks of `language` from the heading with this `title`, at any level, to the end of its page.
pub fn documented(title: &str, language: &str) -> Vec<String> {
    let heading = format!("# {title}\n");
    assert_eq!(guides().matches(&heading).count(), 1, "headings called {title:?}");
    let page = pages().find(|page| page.contains(&heading)).unwrap();
    let blocks = page.split_once(&heading).unwrap().1.split("```").skip(1).step_by(2);
    blocks.filter_map(|block| Some(block.strip_prefix(language)?.strip_prefix('\n')?.to_owned())).collect()
}
