//! What keys do while a prompt is open.

use std::path::PathBuf;

use crossterm::event::{Event, KeyCode, KeyEvent, KeyModifiers};
use tui_input::backend::crossterm::EventHandler;

use super::Filter;
use crate::dissect::Field;
use crate::filter;
use crate::tui::app::App;
use crate::tui::prompt::{Prompt, Purpose};
use crate::tui::search::Pattern;
impl App {
    pub fn ask(&mut self, purpose: Purpose, text: &str) {
        self.prompt = Some(Prompt::new(purpose, text));
        self.suggest();
    }

    fn suggest(&mut self) {
        let Some(prompt) = self.prompt.as_mut().filter(|prompt| prompt.purpose == Purpose::Filter) else { return };
        let text = prompt.before_cursor();
        let mut names = std::collections::BTreeSet::new();
        if filter::complete(&text, []).0.starts_with("field.") {
            let carriers = self.selection.carriers.iter().take(16).filter_map(|id| self.store.entry(*id));
            for fields in carriers.map(|entry| entry.message.fields()).chain([self.tree.fields().to_vec()]) {
                Field::any(&fields, &mut |field| {
                    names.extend(field.value.as_ref().map(|_| filter::field_name(&field.name)));
                    names.len() > 1000
                });
            }
        }
        prompt.completions = (filter::complete(&text, names.iter().map(String::as_str)).1, 0);
    }

    pub fn prompt_key(&mut self, key: KeyEvent) {
        let Some(prompt) = &mut self.prompt else { return };
        let history: Vec<_> = self
            .history
            .iter()
            .rev()
            .filter(|(purpose, _)| *purpose == prompt.purpose)
            .map(|(_, text)| text.as_str())
            .collect();
        match (key.code, prompt.purpose) {
            (KeyCode::Esc, _) => self.prompt = None,
            (KeyCode::Char('c'), _) if key.modifiers.contains(KeyModifiers::CONTROL) => self.prompt = None,
            (KeyCode::Enter, _) => self.submit(),
            (KeyCode::Tab, Purpose::Export { redact }) => prompt.purpose = Purpose::Export { redact: !redact },
            (KeyCode::Tab, _) => {
                prompt.complete();
                if prompt.completions.0.len() == 1 {
                    self.suggest();
                }
            }
            (KeyCode::Up | KeyCode::Down, _) => {
                prompt.recalled = if key.code == KeyCode::Up {
                    history.len().min(prompt.recalled + 1)
                } else {
                    prompt.recalled.saturating_sub(1)
                };
                prompt.input = history.get(prompt.recalled.wrapping_sub(1)).copied().unwrap_or_default().into();
                prompt.error = None;
                self.suggest();
            }
            _ => {
                prompt.input.handle_event(&Event::Key(key));
                prompt.error = None;
                self.suggest();
            }
        }
    }

    fn submit(&mut self) {
        let Some(mut prompt) = self.prompt.take() else { return };
        let text = prompt.input.value().to_owned();
        let result = match prompt.purpose {
            Purpose::Filter => Filter::parse(&text)
                .map(|filter| self.set_filter(filter))
                .map_err(|error| (error.reason, Some(error.column))),
            _ if text.trim().is_empty() => Ok(()),
            Purpose::Search => {
                self.pattern = Some(Pattern::new(&text));
                self.next_match(true);
                Ok(())
            }
            Purpose::Frame => text
                .trim()
                .parse()
                .map(|frame| self.go_to_frame(frame))
                .map_err(|_| ("a frame is a number, from 1".to_owned(), None)),
            Purpose::Export { redact } => {
                let in_home = text.strip_prefix("~/").zip(std::env::home_dir()).map(|(rest, home)| home.join(rest));
                self.start_export(in_home.unwrap_or_else(|| PathBuf::from(text.trim())), redact, prompt.error.is_some())
                    .map_err(|reason| (reason, None))
            }
        };
        match result {
            Ok(()) => self.remember(prompt.purpose, &text),
            Err(error) => {
                prompt.input = prompt.input.clone().with_cursor(error.1.unwrap_or(prompt.input.cursor()));
                prompt.error = Some(error);
                self.prompt = Some(prompt);
            }
        }
    }

    pub fn remember(&mut self, purpose: Purpose, text: &str) {
        self.history.retain(|(own, earlier)| (*own, earlier.as_str()) != (purpose, text));
        self.history.extend((!text.trim().is_empty()).then(|| (purpose, text.to_owned())));
    }
}
