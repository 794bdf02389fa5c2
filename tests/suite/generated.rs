//! Files in the repository that are made from the code. `UPDATE=1 cargo test` rewrites them.

use crate::kit::samples;
use crate::support::{root, run};

fn assert_current(path: &str, content: &[u8]) {
    if std::env::var_os("UPDATE").is_some() {
        std::fs::write(root().join(path), content).unwrap();
    }
    assert!(std::fs::read(root().join(path)).unwrap() == content, "{path} is out of date; run `UPDATE=1 cargo test`");
}

#[test]
fn the_samples_are_current() {
    for (name, script) in samples::ALL {
        assert_current(&format!("captures/{name}.pcap"), &script().pcap());
    }
}

#[test]
fn the_rule_reference_is_current() {
    assert_current("docs/rules.md", run(&["rules", "--markdown"]).stdout.as_bytes());
}

#[test]
fn the_published_schemas_are_current() {
    assert_current("docs/report.schema.json", run(&["schema"]).stdout.as_bytes());
    assert_current("docs/line.schema.json", run(&["schema", "--ndjson"]).stdout.as_bytes());
}
