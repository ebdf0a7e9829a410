//! Imports run one way, down the table of layers in `docs/developing.md`.

use std::fs;
use std::path::{Path, PathBuf};

const SOURCE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/src");
const MANUAL: &str = include_str!("../../docs/developing.md");

/// The module's row in the table, counted from the top.
fn layer(module: &str) -> Option<usize> {
    let rows = MANUAL.lines().skip_while(|line| !line.starts_with("| Modules |"));
    let mut rows = rows.take_while(|line| line.starts_with('|'));
    rows.position(|row| row.split('|').nth(1).unwrap().contains(&format!("`{module}`")))
}

fn files(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect()
}

/// The rules that `text` breaks as the file `path` under `src/`.
fn breaches(path: &str, text: &str) -> Vec<String> {
    let module_path = path.trim_end_matches("/mod.rs");
    let module = module_path.split(['/', '.']).next().unwrap();
    let Some(own) = layer(module) else { return vec![format!("{path} is in no layer")] };
    let mut root = "super::".repeat(module_path.split('/').count());
    let mut found = Vec::new();
    for (number, line) in (1..).zip(text.lines()) {
        if line.trim_start().starts_with("//") {
            continue;
        } else if line == "mod tests {" {
            root += "super::";
        }
        // `crate::{a, b}` names no layer, and so is refused too.
        for rest in line.replace(&root, "crate::").split("crate::").skip(1) {
            let used = rest.split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap();
            if used != module && layer(used).is_none_or(|other| other <= own) {
                found.push(format!("{path}:{number}: `{used}` is not below `{module}`"));
            }
        }
        let sql =
            ["rusqlite", "tokio_postgres", "SELECT ", "INSERT INTO", "DELETE FROM", "PRAGMA "];
        if module != "store" && sql.iter().any(|word| line.contains(word)) {
            found.push(format!("{path}:{number}: SQL belongs in `store`"));
        }
    }
    found
}

#[test]
fn each_module_imports_only_from_below_and_only_the_store_has_sql() {
    let mut found = Vec::new();
    for file in files(SOURCE.as_ref()) {
        let path = file.strip_prefix(SOURCE).unwrap().to_str().unwrap();
        if (path.ends_with(".rs") || path.ends_with(".sql"))
            && !["lib.rs", "main.rs"].contains(&path)
        {
            found.extend(breaches(path, &fs::read_to_string(&file).unwrap()));
        }
    }
    assert!(found.is_empty(), "{found:#?}");
}

#[test]
fn each_kind_of_breach_is_found() {
    for (path, text) in [
        ("sim/k150.rs", "use crate::protocol::Driver;"),
        ("protocol/k150/mod.rs", "use super::super::sim::Fault;"),
        ("burn/plan.rs", "let store = crate::store::Store::open(path);"),
        ("text.rs", "use crate::{cli, daemon};"),
        ("api/records.rs", "let query = \"SELECT 1\";"),
        ("unlisted/mod.rs", ""),
    ] {
        assert_eq!(breaches(path, text).len(), 1, "{path}: {text}");
    }
}
