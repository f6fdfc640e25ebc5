//! No module of `compute` or `resp` uses a layer above its own, or beside it.
//!
//! A layer is a module at the top of its crate. Rust lets any module of a crate use any other, so this reads the
//! sources, and follows every path that starts with `crate::` or climbs to the top with `super::`.

use std::path::{Path, PathBuf};

/// The layers of a crate, lowest first. Those in one row must not use each other.
type Layers = &'static [&'static [&'static str]];

const COMPUTE: Layers = &[
    &["key_range", "metrics", "options"],
    &["cache", "remote"],
    &["extent"],
    &["btree"],
    &["intents"],
    &["kv"],
    &["maintenance", "objects", "txn"],
    &["client"],
    &["api"],
];

const RESP: Layers = &[&["protocol"], &["keyspace"], &["types"], &["exec"], &["server"]];

#[test]
fn compute_imports_run_one_way() {
    assert_eq!(violations_in_crate("compute", COMPUTE), [""; 0]);
}

#[test]
fn resp_imports_run_one_way() {
    assert_eq!(violations_in_crate("resp", RESP), [""; 0]);
}

#[test]
fn resp_uses_only_the_engine_interface_of_compute() {
    let mut uses = 0;
    for (file, source) in sources("resp") {
        for (start, prefix) in source.match_indices("farleaf_compute::") {
            assert!(source[start + prefix.len()..].starts_with("engine"), "{}", file.display());
            uses += 1;
        }
    }
    assert!(uses > 0);
}

#[test]
fn every_way_to_name_another_layer_is_noticed() {
    let found =
        |file: &str, source: &str| violations(Path::new(file), &without_comments(source), COMPUTE).len();
    assert_eq!(
        found("kv/read.rs", "use crate::btree::Tree; use super::Store; use crate::{extent, kv::Item};"),
        0
    );
    assert_eq!(found("kv/read.rs", "/// See [`crate::txn`].\nfn read() {}"), 0);
    assert_eq!(found("kv/read.rs", "use crate::txn::Draft;"), 1);
    assert_eq!(found("kv/read.rs", "use crate::{btree::{Tree, node}, api, txn::Draft};"), 2);
    assert_eq!(found("kv/read.rs", "fn read() { super::super::api::status() }"), 1);
    assert_eq!(found("kv/mod.rs", "use super::api::Bucket;"), 1);
    assert_eq!(found("txn/mod.rs", "use crate::objects::ObjectClient;"), 1, "a layer beside it");
    assert_eq!(found("kv/read.rs", "use crate::Bucket;"), 1, "a re-export would hide the layer");
    assert_eq!(found("extra.rs", ""), 1, "a module that is in no layer");
}

fn violations_in_crate(name: &str, layers: Layers) -> Vec<String> {
    let sources = sources(name);
    for layer in layers.concat() {
        assert!(sources.iter().any(|(file, _)| module_path(file)[0] == layer), "{name} has no layer {layer}");
    }
    let modules = sources.iter().filter(|(file, _)| file != Path::new("lib.rs"));
    modules.flat_map(|(file, source)| violations(file, source, layers)).collect()
}

fn violations(file: &Path, source: &str, layers: Layers) -> Vec<String> {
    let module = module_path(file);
    let height = |layer: &str| layers.iter().position(|row| row.contains(&layer));
    let Some(own) = height(&module[0]) else { return vec![format!("{} is in no layer", file.display())] };
    let mut used = names_after(source, "crate::");
    // In a module of tests, `use super::*` means the file itself.
    used.extend(names_after(source, &"super::".repeat(module.len())).into_iter().filter(|name| name != "*"));
    used.retain(|name| *name != module[0] && height(name).is_none_or(|other| other >= own));
    used.iter().map(|name| format!("{} uses {name}", file.display())).collect()
}

/// The first name after each `prefix` in `source`. For a group in braces, the first name of each of its members.
fn names_after(source: &str, prefix: &str) -> Vec<String> {
    let first_name = |path: &str| {
        path.trim_start()
            .chars()
            .take_while(|&c| c.is_alphanumeric() || c == '_' || c == '*')
            .collect::<String>()
    };
    let mut names = Vec::new();
    for (start, _) in source.match_indices(prefix) {
        let (path, mut depth) = (&source[start + prefix.len()..], 0);
        names.push(first_name(path));
        for (at, character) in path.char_indices() {
            depth += i32::from(character == '{') - i32::from(character == '}');
            match (depth, character) {
                (0, _) => break,
                (1, '{' | ',') => names.push(first_name(&path[at + 1..])),
                _ => {}
            }
        }
    }
    names.retain(|name| !name.is_empty());
    names
}

fn module_path(file: &Path) -> Vec<String> {
    let parts = file.with_extension("");
    parts.iter().map(|part| part.to_str().unwrap().to_owned()).filter(|part| part != "mod").collect()
}

/// Each source file of a crate, by its path under `src`, without its comments.
fn sources(name: &str) -> Vec<(PathBuf, String)> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join(name).join("src");
    let (mut sources, mut folders) = (Vec::new(), vec![root.clone()]);
    while let Some(folder) = folders.pop() {
        for entry in std::fs::read_dir(folder).unwrap() {
            let path = entry.unwrap().path();
            if path.is_dir() {
                folders.push(path);
            } else if path.extension().is_some_and(|extension| extension == "rs") {
                let source = without_comments(&std::fs::read_to_string(&path).unwrap());
                sources.push((path.strip_prefix(&root).unwrap().to_owned(), source));
            }
        }
    }
    sources
}

/// Documentation may link to any layer.
fn without_comments(source: &str) -> String {
    Vec::from_iter(source.lines().filter(|line| !line.trim_start().starts_with("//"))).join("\n")
}
