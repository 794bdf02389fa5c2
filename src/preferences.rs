//! What the viewer remembers: settings in TOML, and the history of its prompts, under the XDG folders.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use clap::ValueEnum;
use regex::{Captures, Regex};
use toml_edit::{Array, DocumentMut, Item};

use crate::limits;
use crate::report::Output;
use crate::util::clock::TimeFormat;
use crate::util::text::{escape, suggest};

const KEYS: [&str; 4] = ["columns", "time", "mouse", "filters"];
const HISTORY: usize = 200;

/// The user's settings and prompt history, with the paths that they are saved to.
#[derive(Debug, Default)]
pub(crate) struct Preferences {
    /// Fields that have a column.
    pub columns: Vec<String>,
    /// By name.
    pub filters: BTreeMap<String, String>,
    pub time_format: Option<TimeFormat>,
    pub has_mouse: Option<bool>,
    /// A prompt's name and what was typed there, the latest last.
    pub history: Vec<(String, String)>,
    /// What is wrong with the settings. Such a file is left as it is.
    pub problem: Option<String>,
    settings_path: Option<PathBuf>,
    history_path: Option<PathBuf>,
}

fn path(variable: &str, fallback: &str, name: &str) -> Option<PathBuf> {
    let folder = std::env::var_os(variable).map(PathBuf::from).filter(|folder| folder.is_absolute());
    Some(folder.or_else(|| Some(std::env::home_dir()?.join(fallback)))?.join("baseview").join(name))
}

/// Takes UTF-8, and the UTF-16 that Windows tools write.
fn decode(bytes: &[u8]) -> Result<String, String> {
    let wide = |unit: fn([u8; 2]) -> u16| {
        String::from_utf16(&bytes.as_chunks().0.iter().map(|pair| unit(*pair)).collect::<Vec<_>>()).ok()
    };
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => wide(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => wide(u16::from_be_bytes),
        _ => String::from_utf8(bytes.to_vec()).ok(),
    };
    let text = text.ok_or("it is not UTF-8; save it as UTF-8")?;
    Ok(text.trim_start_matches('\u{feff}').trim_end_matches(['\0', '\x1a']).replace("\r\n", "\n").replace('\r', "\n"))
}

fn read_document(path: &Path) -> Result<DocumentMut, String> {
    if path.metadata().is_ok_and(|file| file.len() > limits::SETTINGS_BYTES) {
        return Err(format!("the file has more than {} bytes, which no settings need", limits::SETTINGS_BYTES));
    }
    let text = match std::fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => String::new(),
        bytes => decode(&bytes.map_err(|error| error.to_string())?)?,
    };
    text.parse().map_err(|error: toml_edit::TomlError| {
        let line = text.get(..error.span().map_or(0, |span| span.start)).unwrap_or_default().matches('\n').count() + 1;
        format!("line {line}: {}", escape(error.message()))
    })
}

/// The files may hold customers' names, so their folder is private.
fn write(path: &Path, text: &str) -> io::Result<()> {
    use std::os::unix::fs::DirBuilderExt;
    std::fs::DirBuilder::new().recursive(true).mode(0o700).create(path.parent().unwrap_or(path))?;
    let (mut output, draft) = Output::create(Some(path))?;
    output.write_all(text.as_bytes()).and_then(|()| output.flush()).and_then(|()| draft.commit())
}

impl Preferences {
    pub fn load() -> Self {
        Self::load_from(
            path("XDG_CONFIG_HOME", ".config", "settings.toml"),
            path("XDG_STATE_HOME", ".local/state", "history"),
        )
    }

    pub fn load_from(settings_path: Option<PathBuf>, history_path: Option<PathBuf>) -> Self {
        let history = history_path.as_ref().and_then(|path| std::fs::read_to_string(path).ok()).unwrap_or_default();
        let history = history
            .lines()
            .filter_map(|line| line.split_once('\t'))
            .map(|(prompt, text)| (prompt.to_owned(), text.to_owned()))
            .collect();
        let mut preferences = Self { history, history_path, ..Self::default() };
        if let Some(path) = &settings_path {
            let read = read_document(path)
                .and_then(|document| document.iter().try_for_each(|(key, item)| preferences.set(key, item)));
            preferences.problem = read.err().map(|reason| format!("{reason} ({})", path.display()));
        }
        Self { settings_path, ..preferences }
    }

    fn set(&mut self, key: &str, item: &Item) -> Result<(), String> {
        let wrong = |expected: &str| format!("the setting `{key}` must be {expected}");
        match key {
            "columns" => {
                let names =
                    item.as_array().and_then(|names| names.iter().map(|name| name.as_str().map(column_name)).collect());
                self.columns = names.ok_or_else(|| wrong("a list such as [\"octets\"]"))?;
            }
            "time" => {
                let format = item.as_str().and_then(|name| TimeFormat::from_str(name.trim(), true).ok());
                self.time_format = Some(format.ok_or_else(|| wrong("a value of `-t`, such as \"a\" or \"r\""))?);
            }
            "mouse" => self.has_mouse = Some(item.as_bool().ok_or_else(|| wrong("true or false"))?),
            "filters" => {
                let filters = item.as_table_like().and_then(|table| {
                    table.iter().map(|(name, source)| Some((name.to_owned(), source.as_str()?.to_owned()))).collect()
                });
                self.filters = filters.ok_or_else(|| wrong("a table of names and filters, and come last"))?;
            }
            _ => return Err(format!("`{}` is no setting{}", escape(key), suggest(key, KEYS))),
        }
        Ok(())
    }

    /// Changes only the columns and filters, so that the user's comments stay.
    pub fn save_settings(&self) -> Result<(), String> {
        let Some(path) = &self.settings_path else { return Ok(()) };
        let mut document = self.problem.clone().map_or_else(|| read_document(path), Err)?;
        *document.entry("columns").or_insert(Item::None) = toml_edit::value(self.columns.iter().collect::<Array>());
        if let Some(table) = document.entry("filters").or_insert_with(toml_edit::table).as_table_like_mut() {
            for (name, source) in &self.filters {
                if table.get(name).and_then(Item::as_str) != Some(source) {
                    table.insert(name, toml_edit::value(source));
                }
            }
        }
        write(path, &document.to_string()).map_err(|error| error.to_string())
    }

    pub fn remember(&mut self, prompt: &str, text: &str) {
        self.history.retain(|(own, earlier)| (own.as_str(), earlier.as_str()) != (prompt, text));
        self.history.extend(
            (!text.trim().is_empty() && !text.contains(['\n', '\r'])).then(|| (prompt.to_owned(), text.to_owned())),
        );
        self.history.drain(..self.history.len().saturating_sub(HISTORY));
    }

    /// A history that cannot be kept is no reason to trouble anyone.
    pub fn save_history(&self) {
        let lines: Vec<_> = self.history.iter().map(|(prompt, text)| format!("{prompt}\t{text}\n")).collect();
        self.history_path.as_ref().filter(|_| !lines.is_empty()).map(|path| write(path, &lines.concat()));
    }

    /// Replaces each `@NAME` outside quotes by the filter of that name.
    pub fn expand(&self, source: &str) -> Result<String, String> {
        static NAME: LazyLock<Option<Regex>> =
            LazyLock::new(|| Regex::new(r#""(?:\\.|[^"])*"|'[^']*'|(^|[(!&|]|\b(?:and|or|not))(\s*)@([\w-]+)"#).ok());
        let mut unknown = None;
        let replace = |found: &Captures<'_>| {
            let group = |index| found.get(index).map_or("", |group| group.as_str());
            match self.filters.get(group(3)) {
                Some(filter) if group(0) == source => filter.clone(),
                Some(filter) => format!("{}{}({filter})", group(1), group(2)),
                None => {
                    unknown = unknown.take().or(found.get(3).map(|name| name.as_str().to_owned()));
                    group(0).to_owned()
                }
            }
        };
        let expanded = NAME.as_ref().map_or(source.into(), |name| name.replace_all(source, replace)).into_owned();
        let missing = |name: String| {
            format!("no filter is named `{name}`{}", suggest(&name, self.filters.keys().map(String::as_str)))
        };
        unknown.map_or(Ok(expanded), |name| Err(self.problem.clone().unwrap_or_else(|| missing(name))))
    }
}

/// A column is known by the name that its field has in a filter. A protocol and a colon may come before that.
pub(crate) fn column_name(typed: &str) -> String {
    if let Some((protocol, name)) =
        typed.split_once(':').filter(|(protocol, _)| crate::dissect::Protocol::named(protocol).is_some())
    {
        return format!("{protocol}:{}", column_name(name));
    }
    crate::filter::field_name(typed.trim().trim_start_matches("field."))
}

#[cfg(test)]
mod tests {
    use super::*;

    const SETTINGS: &str =
        "# Mine\ncolumns = [\"field.Peak Rate\"]\n\n[filters]\n\"köln\" = 'field.site == \"Köln\"'\n";

    fn load(folder: &Path, bytes: &[u8]) -> Preferences {
        std::fs::write(folder.join("settings.toml"), bytes).unwrap();
        Preferences::load_from(Some(folder.join("settings.toml")), Some(folder.join("history")))
    }

    #[test]
    fn settings_are_read_as_any_editor_saves_them_and_keep_their_comments() {
        let folder = tempfile::tempdir().unwrap();
        let windows = format!("\u{feff}{}", SETTINGS.replace('\n', "\r\n"));
        for bytes in
            [SETTINGS.into(), windows.encode_utf16().flat_map(u16::to_le_bytes).collect(), windows.into_bytes()]
        {
            let mut preferences = load(folder.path(), &bytes);
            assert_eq!(preferences.columns, ["peak_rate"]);
            assert_eq!(
                preferences.expand("!@köln && summary == \"(@x\"").unwrap(),
                "!(field.site == \"Köln\") && summary == \"(@x\""
            );
            preferences.filters.insert("lost".into(), "fate == lost".into());
            preferences.save_settings().unwrap();
            let saved = std::fs::read_to_string(folder.path().join("settings.toml")).unwrap();
            assert!(saved.ends_with("lost = \"fate == lost\"\n") && saved.contains("# Mine"), "{saved}");
        }
    }

    #[test]
    fn a_mistake_is_named_and_its_file_is_left_alone() {
        let folder = tempfile::tempdir().unwrap();
        let huge = "# A comment\n".repeat(100_000);
        for (text, words) in [
            (&*huge, "more than 1048576 bytes"),
            ("colums = []", "did you mean `columns`"),
            ("\nmouse = yes", "line 2"),
            ("time = 3", "`time` must be"),
        ] {
            let preferences = load(folder.path(), text.as_bytes());
            assert!(preferences.save_settings().unwrap_err().contains(words), "{:?}", preferences.problem);
        }
    }
}
