//! Imports inside the engine and inside the FUSE adapter point one way: up the table of each.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

/// Each module of the table, with the number of its row.
fn rows(table: &Path) -> BTreeMap<String, usize> {
    let map = fs::read_to_string(table).unwrap();
    let rows = map.lines().filter_map(|line| line.strip_prefix("// | `")?.split('|').next());
    let modules = |(row, names): (usize, &str)| {
        Vec::from_iter(names.split('`').step_by(2).map(|name| (name.to_owned(), row)))
    };
    rows.enumerate().flat_map(modules).collect()
}

fn files_under(path: PathBuf) -> Vec<PathBuf> {
    match fs::read_dir(&path) {
        Ok(entries) => entries.flat_map(|entry| files_under(entry.unwrap().path())).collect(),
        Err(_) => vec![path],
    }
}

/// `prefix` is how a path to one of the table's modules begins.
fn assert_imports_point_up(table: &str, prefix: &str) {
    let table = Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(table);
    let (source, rows, mut imports) = (table.parent().unwrap(), rows(&table), 0);
    for file in files_under(source.to_owned()) {
        let relative = file.strip_prefix(source).unwrap().to_str().unwrap();
        let module = relative.split(['/', '.']).next().unwrap();
        if file == table || relative.contains("tests") {
            continue;
        }
        let text = fs::read_to_string(&file).unwrap();
        let code = text.lines().filter(|line| !line.trim_start().starts_with("//"));
        for path in code.flat_map(|line| line.split(prefix).skip(1)) {
            let imported =
                path.split(|it: char| !it.is_alphanumeric() && it != '_').next().unwrap();
            let is_above = imported == module || rows[imported] < rows[module];
            assert!(is_above, "{relative} imports from {imported}");
            imports += 1;
        }
    }
    assert!(imports > 50, "only {imports} imports were found");
}

#[test]
fn a_module_of_the_engine_imports_only_from_the_rows_above_it() {
    assert_imports_point_up("fs/src/lib.rs", "crate::");
}

#[test]
fn a_module_of_the_adapter_imports_only_from_the_rows_above_it() {
    assert_imports_point_up("mount/src/fuse/mod.rs", "crate::fuse::");
}
