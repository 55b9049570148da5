//! The text of the guides, for the tests that follow their recipes.

use std::fs;

/// examples/README.md and every page of examples/guides, one after the other.
pub fn guides() -> String {
    let examples = format!("{}/examples", env!("CARGO_MANIFEST_DIR"));
    let pages = fs::read_dir(format!("{examples}/guides")).into_iter().flatten().map(|entry| entry.unwrap().path());
    let index = format!("{examples}/README.md").into();
    pages.chain([index]).map(|page| fs::read_to_string(page).unwrap()).collect()
}

/// The blocks of `language` that follow the heading with this `title`, at any level.
pub fn documented(title: &str, language: &str) -> Vec<String> {
    let (guides, heading) = (guides(), format!("# {title}\n"));
    assert_eq!(guides.matches(&heading).count(), 1, "headings called {title:?}");
    let blocks = guides.split_once(&heading).unwrap().1.split("```").skip(1).step_by(2);
    blocks.filter_map(|block| Some(block.strip_prefix(language)?.strip_prefix('\n')?.to_owned())).collect()
}
