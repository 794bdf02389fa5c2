//! Checks and reports the sessions and templates that a client announces.

use foldhash::HashSet;

use crate::dissect::model::{Announcement, Value};
use crate::dissect::protocols::crane::rules;
use crate::dissect::protocols::crane::state::clients::{Published, SessionHistory};
use crate::dissect::protocols::crane::wire::dictionary::Dictionary;
use crate::dissect::protocols::crane::wire::templates::Template;
use crate::dissect::reporter::{Findings, Reporter};

pub fn check_templates(templates: &[Template], findings: &mut Findings) {
    let mut template_ids = HashSet::default();
    for template in templates {
        let mut key_ids = HashSet::default();
        if !template_ids.insert(template.id) {
            findings.add(&rules::TEMPLATE_DUPLICATE_ID, || format!("with template {} twice", template.id));
        } else if let Some(key) = template.keys.iter().find(|key| !key_ids.insert(key.id)) {
            findings.add(&rules::TEMPLATE_DUPLICATE_ID, || {
                format!("with key {} twice in template {}", key.id, template.id)
            });
        }
        if let Some(key) = template.keys.iter().find(|key| key.key_type.is_none()) {
            findings.add(&rules::TEMPLATE_KEY_TYPE, || {
                format!(
                    "in which key {} of template {} has the undefined type {:#06x}",
                    key.id, template.id, key.type_id
                )
            });
        }
        check_names(template.keys.iter().filter_map(|key| key.name.as_deref().map(str::as_bytes)), "key", findings);
    }
}

pub fn check_names<'a>(names: impl IntoIterator<Item = &'a [u8]>, noun: &str, findings: &mut Findings) {
    let mut seen = HashSet::default();
    for name in names {
        if name.is_empty() {
            findings.add(&rules::NAME_EMPTY, || format!("with a {noun} that has no name"));
        } else if !seen.insert(name) {
            findings.add_with(&rules::NAME_DUPLICATE, || {
                (format!("with two {noun}s of the same name"), Some(Value::text(name).to_string()))
            });
        }
    }
}

pub fn announce(dictionary: &Dictionary, config: u8, templates: &[Template], reporter: &mut Reporter<'_>) {
    for template in templates {
        reporter.announce(|| Announcement {
            owner: format!("session {} of client {}", dictionary.session, dictionary.exporter),
            kind: if template.is_status { "status template" } else { "template" },
            id: template.id.into(),
            title: format!("{} (configuration {config})", template.description).trim_start().to_owned(),
            members: template
                .keys
                .iter()
                .map(|key| key.describe(dictionary.name(template.id, key.id).map(AsRef::as_ref)))
                .collect::<Vec<_>>()
                .into(),
        });
    }
}

/// A negotiation may change a set under its ID, so only offers are compared with offers and final
/// sets with final ones.
pub fn compare_with_other_servers(new: Published, history: &mut SessionHistory, findings: &mut Findings) {
    history.published.retain(|other| other.connection != new.connection);
    let is_comparable = |other: &&Published| {
        new.boot.is_some() && (other.boot, other.config, other.is_final) == (new.boot, new.config, new.is_final)
    };
    if let Some(other) = history.published.iter().filter(is_comparable).find(|other| !other.set.decodes_like(&new.set))
    {
        findings.add(&rules::TEMPLATE_DIFFERS, || {
            format!(
                "with other templates for configuration {} than the server of connection {} has",
                new.config, other.connection
            )
        });
    }
    // No session has more servers, and each is compared with all.
    if history.published.len() < 16 {
        history.published.reserve_exact(1);
        history.published.push(new);
    }
}
