//! What is wrong with one message.

use crate::dissect::model::Rule;

/// The violations in one message, at most one per rule.
#[derive(Default)]
pub(crate) struct Findings(pub(super) Vec<(&'static Rule, String, Option<String>)>);

impl Findings {
    /// `what` continues the sentence "agent sent LIFDATA ".
    pub fn add(&mut self, rule: &'static Rule, what: impl FnOnce() -> String) {
        self.add_with(rule, || (what(), None));
    }

    /// For a finding with a value that must stay out of its text.
    pub fn add_with(&mut self, rule: &'static Rule, what: impl FnOnce() -> (String, Option<String>)) {
        if !self.has(rule) {
            let (text, evidence) = what();
            self.0.push((rule, text, evidence));
        }
    }

    pub fn has(&self, rule: &'static Rule) -> bool {
        self.0.iter().any(|(found, ..)| std::ptr::eq(*found, rule))
    }

    pub fn remove(&mut self, rule: &'static Rule) {
        self.0.retain(|(found, ..)| !std::ptr::eq(*found, rule));
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn truncate(&mut self, len: usize) {
        self.0.truncate(len);
    }
}
