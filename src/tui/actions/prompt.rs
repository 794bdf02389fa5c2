//! What keys do while a prompt is open.

use std::collections::BTreeSet;
use std::path::PathBuf;

use crossterm::event::{Event, KeyCode, KeyEvent, KeyModifiers};
use tui_input::backend::crossterm::EventHandler;

use super::Filter;
use crate::dissect::Field;
use crate::filter;
use crate::preferences::column_name;
use crate::tui::app::App;
use crate::tui::prompt::{Prompt, Purpose};
use crate::tui::search::Pattern;
use crate::tui::store::Store;
impl App {
    pub fn ask(&mut self, purpose: Purpose, text: &str) {
        self.prompt = Some(Prompt::new(purpose, text));
        self.suggest();
    }

    fn suggest(&mut self) {
        let Some(prompt) =
            self.prompt.as_mut().filter(|prompt| matches!(prompt.purpose, Purpose::Filter | Purpose::Column))
        else {
            return;
        };
        let text =
            format!("{}{}", if prompt.purpose == Purpose::Column { "field." } else { "" }, prompt.before_cursor());
        let mut names = BTreeSet::new();
        if filter::complete(&text, []).0.starts_with("field.") {
            let carriers = self.selection.carriers.iter().take(16).filter_map(|id| self.store.entry(*id));
            let trees: Vec<_> = carriers
                .filter(|entry| entry.message.info.records <= 100)
                .map(|entry| entry.message.fields())
                .collect();
            for fields in trees.iter().map(Vec::as_slice).chain([self.tree.fields()]) {
                Field::any(fields.get(..100).unwrap_or(fields), &mut |field| {
                    names.extend(field.value.as_ref().map(|_| filter::field_name(&field.name)));
                    names.len() > 1000
                });
            }
        }
        let (typed, mut words) = filter::complete(&text, names.iter().map(String::as_str));
        if let Some(name) = filter::compared_name(&text) {
            let own = own_values(&self.store, &name);
            if !own.is_empty() {
                words =
                    own.into_iter().filter(|value| value.to_lowercase().starts_with(&typed.to_lowercase())).collect();
            }
        }
        words.extend(
            self.settings
                .preferences
                .filters
                .keys()
                .map(|name| format!("@{name}"))
                .filter(|name| !typed.is_empty() && name.starts_with(typed)),
        );
        for word in words.iter_mut().filter(|_| prompt.purpose == Purpose::Column) {
            *word = word.trim_start_matches("field.").to_owned();
        }
        prompt.completions = (words, 0);
    }

    /// Pasted text is never taken for keys. Outside a prompt, it is offered as a filter.
    pub fn paste(&mut self, text: &str) {
        let text: String =
            text.trim_end().chars().take(4096).map(|c| if crate::util::text::is_active(c) { ' ' } else { c }).collect();
        let prompt = self.prompt.get_or_insert_with(|| Prompt::new(Purpose::Filter, ""));
        prompt.replace_before_cursor(0, &text);
        prompt.error = None;
        self.suggest();
    }

    pub fn prompt_key(&mut self, key: KeyEvent) {
        let Some(prompt) = &mut self.prompt else { return };
        let history: Vec<_> = self
            .settings
            .preferences
            .history
            .iter()
            .rev()
            .filter(|(purpose, _)| *purpose == prompt.purpose.name())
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
            Purpose::Filter => {
                self.settings.preferences.expand(&text).map_err(|reason| (reason, None)).and_then(|source| {
                    let filter = Filter::parse(&source)
                        .map_err(|error| (error.reason, Some(error.column).filter(|_| source == text)))?;
                    self.set_filter(filter);
                    Ok(())
                })
            }
            Purpose::Comment => {
                self.annotate(Some(text.trim()));
                Ok(())
            }
            _ if text.trim().is_empty() => Ok(()),
            Purpose::Fault => self.switch_fault(&text).map_err(|reason| (reason, None)),
            Purpose::Search => {
                self.pattern = Some(Pattern::new(&text));
                self.next_match(true);
                Ok(())
            }
            Purpose::Frame => {
                self.go_to(text.trim()).ok_or_else(|| ("write a frame like 120, or a time like 14:07".to_owned(), None))
            }
            Purpose::Column => {
                self.toggle_column(&column_name(&text));
                Ok(())
            }
            Purpose::Name => self.name_filter(text.trim().trim_start_matches('@')).map_err(|reason| (reason, None)),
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

    fn switch_fault(&mut self, order: &str) -> Result<(), String> {
        let faults = self.settings.faults.as_ref().ok_or("there is no proxy to inject it")?;
        let in_force = faults.switch(order)?;
        self.say(&in_force);
        Ok(())
    }

    pub fn remember(&mut self, purpose: Purpose, text: &str) {
        self.settings.preferences.remember(purpose.name(), text);
    }
}

/// The message types, or the values of a record's field, that a sample of the capture has.
fn own_values(store: &Store, name: &str) -> BTreeSet<String> {
    const SAMPLED: u64 = 400;
    const DECODED: usize = 30;
    // The handshake at the start has most of the types.
    let step = ((store.kept.end - store.kept.start) / SAMPLED).max(1);
    let ids = store.kept.clone().take(SAMPLED as usize).chain(store.kept.clone().step_by(step as usize));
    let entries = ids.filter_map(|id| store.entry(id));
    if name == "type" {
        return entries.map(|entry| entry.message.type_name().to_owned()).collect();
    }
    let mut values = BTreeSet::new();
    for entry in entries.filter(|entry| (1..=100).contains(&entry.message.info.records)).take(DECODED) {
        let records = store.records(&entry.message);
        let fields = records.iter().flat_map(|record| &record.fields).filter(|field| filter::is_named(field, name));
        let spelt =
            fields.map(|field| field.meaning.as_deref().map_or_else(|| field.value.plain().to_string(), str::to_owned));
        values.extend(spelt.filter(|value| !value.is_empty() && value.chars().all(filter::is_word_char)));
    }
    values
}
