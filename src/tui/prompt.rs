//! The line on which filters, searches, frames and file names are typed.

use tui_input::{Input, InputRequest};

use crate::filter;

/// What the typed text is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Filter,
    Search,
    Frame,
    Column,
    Comment,
    /// Of the filter in force.
    Name,
    /// For the proxy to inject.
    Fault,
    Export {
        redact: bool,
    },
}

impl Purpose {
    /// What its history is kept under.
    pub fn name(self) -> &'static str {
        match self {
            Self::Filter => "filter",
            Self::Search => "search",
            Self::Frame => "go",
            Self::Column => "column",
            Self::Comment => "comment",
            Self::Name => "name",
            Self::Fault => "fault",
            Self::Export { .. } => "export",
        }
    }
}

/// The text that is being typed, with its completions and its error.
pub struct Prompt {
    pub purpose: Purpose,
    pub input: Input,
    /// Why the last Enter did nothing, and at which character.
    pub error: Option<(String, Option<usize>)>,
    /// What Tab can complete to, and how many of them it has offered.
    pub completions: (Vec<String>, usize),
    /// How far back in the history it is.
    pub recalled: usize,
}

impl Prompt {
    pub fn new(purpose: Purpose, text: &str) -> Self {
        Self { purpose, input: text.into(), error: None, completions: Default::default(), recalled: 0 }
    }

    pub fn label(&self) -> &'static str {
        match self.purpose {
            Purpose::Filter => "filter: ",
            Purpose::Search => "search: ",
            Purpose::Frame => "go to: ",
            Purpose::Column => "column: ",
            Purpose::Comment => "comment: ",
            Purpose::Name => "name: ",
            Purpose::Fault => "fault: ",
            Purpose::Export { redact: false } => "export to: ",
            Purpose::Export { redact: true } => "export, redacted, to: ",
        }
    }

    pub fn before_cursor(&self) -> String {
        self.input.value().chars().take(self.input.cursor()).collect()
    }

    pub fn replace_before_cursor(&mut self, len: usize, text: &str) {
        (0..len).for_each(|_| _ = self.input.handle(InputRequest::DeletePrevChar));
        text.chars().for_each(|c| _ = self.input.handle(InputRequest::InsertChar(c)));
    }

    /// Each Tab offers the next candidate.
    pub fn complete(&mut self) {
        let (candidates, offered) = self.completions.clone();
        let Some(candidate) = candidates.get(offered.checked_rem(candidates.len()).unwrap_or(0)) else { return };
        let previous = offered.checked_sub(1).and_then(|index| candidates.get(index % candidates.len()));
        let typed = previous.map_or_else(
            || filter::complete(&self.before_cursor(), []).0.chars().count(),
            |previous| previous.chars().count(),
        );
        self.replace_before_cursor(typed, candidate);
        self.completions.1 += 1;
    }
}
