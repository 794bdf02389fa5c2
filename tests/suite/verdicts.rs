//! Verdicts that were made elsewhere, and how to hold a result against one.

use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::support::root;

pub fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

/// The verdicts in a folder of `tests/stories`, each with its input files. Each gets its file's stem as its `name`.
pub fn stories(folder: &str) -> Vec<(Value, Vec<PathBuf>)> {
    let folder = root().join("tests/stories").join(folder);
    let mut paths: Vec<_> = std::fs::read_dir(&folder).unwrap().map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    let read = |path: &Path| {
        let name = path.file_name()?.to_str()?.strip_suffix(".expected.json")?;
        let mut verdict: Value = serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap();
        verdict["name"] = name.into();
        let files = list(&verdict["files"]).iter().map(|name| folder.join(name.as_str().unwrap())).collect();
        verdict["story"].is_string().then_some((verdict, files))
    };
    paths.iter().filter_map(|path| read(path)).collect()
}

/// Every key of `expected` must match; `found` may have more.
pub fn compare(expected: &Value, found: &Value, place: &str) {
    let time = |value: &Value| value.as_str()?.parse::<jiff::Timestamp>().ok();
    match (expected, found) {
        (Value::Object(keys), _) => {
            keys.iter().for_each(|(key, value)| compare(value, &found[key], &format!("{place}.{key}")));
        }
        (Value::Array(items), Value::Array(others)) => {
            assert_eq!(items.len(), others.len(), "{place}");
            items
                .iter()
                .zip(others)
                .enumerate()
                .for_each(|(index, (item, other))| compare(item, other, &format!("{place}[{index}]")));
        }
        (Value::Number(number), Value::Number(other)) if number.is_f64() => {
            let (number, other) = (number.as_f64().unwrap(), other.as_f64().unwrap());
            assert!((number - other).abs() <= 1e-6 * number.abs(), "{place}: {other} for {number}");
        }
        _ if time(expected).is_some() => assert_eq!(time(expected), time(found), "{place}"),
        _ => assert_eq!(expected, found, "{place}"),
    }
}
