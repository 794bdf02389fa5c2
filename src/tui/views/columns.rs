//! The columns of the lists of messages, transactions and records.

use ratatui::style::Style;
use ratatui::text::Span;

use super::style::{
    BOLD, DIM, GOOD, happening_style, mark, moment_text, peer_style, severity_style, time_text, time_title,
};
use crate::dissect::{Ack, DeliveryStatus, Field, Outcome, Peer, Record, RecordFate, RecordField, Severity, Value};
use crate::filter::{Entry, is_named, is_spelt};
use crate::report::ack_text;
use crate::tui::app::App;
use crate::tui::happenings::Happening;
use crate::tui::record_table::{Part, RecordColumn};
use crate::tui::sorting::Key;
use crate::tui::timeline::SEARCHED;
use crate::tui::view::View;
use crate::util::text::{cut, duration, escape, rounded};

/// One column of a list.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Column {
    Mark,
    Frame,
    Time,
    Connection,
    Sender,
    Type,
    State,
    Ack,
    Answer,
    Outcome,
    Duration,
    Exporter,
    Fate,
    Field(String),
    Info,
    /// A field of the records, with its title as it is shown.
    RecordField(RecordColumn, String),
    Growth,
}

/// What a row is about.
pub struct Subject<'a> {
    pub entry: Entry<'a>,
    pub record: Option<(usize, &'a Record)>,
    /// The message of the row before.
    pub previous: Option<u64>,
}

pub fn columns(view: View, app: &App) -> Vec<Column> {
    use Column::{
        Ack, Answer, Connection, Duration, Exporter, Fate, Frame, Info, Mark, Outcome, Sender, State, Time, Type,
    };
    let is_in_capture =
        |protocol: &str| app.store.links.iter().take(SEARCHED).any(|link| link.connection.protocol() == protocol);
    let chosen = app.settings.preferences.columns.iter().filter_map(|column| match column.split_once(':') {
        Some((protocol, name)) => is_in_capture(protocol).then_some(name),
        None => Some(column),
    });
    let chosen = chosen.map(|name| Column::Field(name.to_owned()));
    match view {
        View::Transactions => vec![Mark, Frame, Time, Connection, Sender, Type, Answer, Outcome, Duration, Info],
        View::Records => {
            [Mark, Time, Fate].into_iter().chain(chosen).chain(record_fields(app)).chain([Exporter, Frame]).collect()
        }
        _ => {
            [Mark, Frame, Time, Connection, Sender, Type, State, Ack].into_iter().chain(chosen).chain([Info]).collect()
        }
    }
}

/// The fields from just before the selected one on, so that it is on screen. Growth comes before the raw counters.
fn record_fields(app: &App) -> Vec<Column> {
    let table = &app.record_table;
    let first_counter = table.fields.iter().position(|field| field.is_counter).filter(|_| table.growths.is_some());
    let mut columns = Vec::new();
    for (index, field) in table.fields.iter().enumerate().skip(table.selected.saturating_sub(1)) {
        let title = escape(&field.title);
        columns.extend((Some(index) == first_counter).then_some(Column::Growth));
        columns.push(Column::RecordField(
            field.clone(),
            if index == table.selected { format!("[{title}]") } else { title.into_owned() },
        ));
    }
    columns
}

fn ack_cell(ack: Ack) -> Span<'static> {
    let style = match ack {
        Ack::Never => severity_style(Severity::Error).bold(),
        Ack::Received { .. } => Style::new(),
        _ => DIM,
    };
    Span::styled(ack_text(ack), style)
}

impl Subject<'_> {
    pub fn status(&self, app: &App) -> DeliveryStatus {
        app.store.summary.ledger.fates.status(self.entry.message.info, self.record.map_or(0, |(index, _)| index))
    }

    /// Those of the record or, for a message, of all its records or its tree.
    fn values(&self, wanted: &str, app: &App) -> Vec<Value> {
        const MOST: usize = 8;
        let in_record = |record: &Record| {
            let field = record.fields.iter().find(|field| is_named(field, wanted));
            field.map(|field| &field.value).or_else(|| record.attribute(wanted)).cloned()
        };
        let mut values: Vec<_> = match self.record {
            Some((_, record)) => return in_record(record).into_iter().collect(),
            None => app.store.records(&self.entry.message).iter().filter_map(in_record).take(MOST + 1).collect(),
        };
        if values.is_empty() && self.entry.message.info.records <= 50 {
            Field::any(&self.entry.message.fields(), &mut |field| {
                values.extend(field.value.clone().filter(|_| is_spelt(&field.name, wanted)));
                values.len() > MOST
            });
        }
        if let Some(more) = values.get_mut(MOST) {
            *more = Value::Text("…".to_owned());
        }
        values
    }

    fn info(&self, app: &App) -> Span<'static> {
        let entry = &self.entry;
        let comment = app.annotations.get(&self.entry.message.id()).filter(|comment| !comment.is_empty());
        let failure = entry
            .transaction
            .filter(|transaction| app.view == View::Transactions && transaction.outcome == Outcome::Failed);
        let summary =
            failure.and_then(|transaction| app.store.entry(transaction.response?)).unwrap_or(*entry).message.summary();
        let worst =
            entry.violations.iter().max_by_key(|violation| violation.rule.severity).map(|violation| violation.rule);
        let parts = [
            comment.map(|comment| format!("# {}", escape(comment))),
            worst.map(|rule| rule.name.to_owned()),
            Some(summary).filter(|summary| !summary.is_empty()),
        ];
        Span::styled(
            parts.into_iter().flatten().collect::<Vec<_>>().join("; "),
            worst.map(|rule| severity_style(rule.severity)).unwrap_or_default(),
        )
    }
}

impl Column {
    /// With its least width. A negative one aligns to the right.
    pub fn title<'a>(&'a self, app: &App) -> (&'a str, i8) {
        match self {
            Self::Mark => ("", 1),
            Self::Frame => ("Frame", -5),
            Self::Time => (time_title(app), -9),
            Self::Connection => ("#", -1),
            Self::Sender => ("Sender", 6),
            Self::Type => ("Type", 10),
            Self::State => ("State", 6),
            Self::Ack => ("ACK", -7),
            Self::Answer => ("Answer", -6),
            Self::Outcome => ("Outcome", 7),
            Self::Duration => ("Duration", -8),
            Self::Exporter => ("Exporter", 0),
            Self::Fate => ("Fate", 0),
            Self::Field(name) => (name, 0),
            Self::Info => ("Info", 0),
            Self::RecordField(field, title) => (title, -i8::from(field.part == Part::Amount)),
            Self::Growth => ("Growth", -6),
        }
    }

    pub fn cell(&self, subject: &Subject<'_>, app: &App) -> Span<'static> {
        let entry = &subject.entry;
        let message = subject.entry.message;
        let transaction = subject.entry.transaction;
        let or_dash = |text: Option<String>| text.unwrap_or_else(|| "-".to_owned()).into();
        match self {
            Self::Mark if app.annotations.contains_key(&message.id()) => Span::styled("*", BOLD),
            Self::Mark => mark(entry.violations),
            Self::Frame => message.at().frame.to_string().into(),
            Self::Time => time_text(app, entry, subject.previous).into(),
            Self::Connection => message.connection().to_string().into(),
            Self::Sender => Span::styled(message.sender(), peer_style(message.info.from)),
            Self::Type => message.type_name().into(),
            Self::State => message.sender_state().into(),
            Self::Ack => ack_cell(entry.ack),
            Self::Answer => or_dash(
                transaction
                    .and_then(|transaction| app.store.row(transaction.response?))
                    .map(|row| row.info.at.frame.to_string()),
            ),
            Self::Outcome => match transaction.map(|transaction| (transaction.outcome, transaction.certain)) {
                None => Span::styled("open", DIM),
                Some((Outcome::Ok, _)) => Span::styled("ok", GOOD),
                Some((Outcome::Unanswered, false)) => Span::styled("unknown", DIM),
                Some((outcome, _)) => Span::styled(outcome.name(), severity_style(Severity::Error)),
            },
            Self::Duration => or_dash(transaction.and_then(|transaction| transaction.duration_ns).map(duration)),
            Self::Exporter => match app.store.summary.ledger.fates.owner(message.info) {
                Some(owner) => escape(owner.name()).into_owned().into(),
                None => entry.connection.addresses[Peer::Exporter].ip().to_string().into(),
            },
            Self::Fate => match subject.status(app) {
                DeliveryStatus { is_repeat: true, .. } => Span::styled("repeat", severity_style(Severity::Warning)),
                DeliveryStatus { fate: RecordFate::Lost, .. } => {
                    Span::styled("lost", severity_style(Severity::Error).bold())
                }
                DeliveryStatus { fate, .. } => {
                    Span::styled(fate.name(), if fate == RecordFate::Unknown { DIM } else { Style::new() })
                }
            },
            Self::Field(name) => subject
                .values(name, app)
                .iter()
                .map(|value| cut(&escape(&value.plain()), 40))
                .collect::<Vec<_>>()
                .join(",")
                .into(),
            Self::Info => subject.info(app),
            Self::Growth => {
                app.record_table.growth(message.id()).map(|growth| rounded(growth as f64)).unwrap_or_default().into()
            }
            Self::RecordField(column, _) => {
                let field = subject
                    .record
                    .and_then(|(_, record)| record.fields.iter().find(|field| field.label() == column.title));
                let text = |field: &RecordField| match (&field.meaning, field.value.integer()) {
                    (Some(meaning), _) => cut(&escape(meaning), 40),
                    (None, Some(amount)) if column.part == Part::Amount => rounded(amount as f64),
                    _ => cut(&escape(&field.value.plain()), 40),
                };
                field.map(text).unwrap_or_default().into()
            }
        }
    }

    pub fn happening_cell(&self, happening: &Happening, previous: Option<u64>, app: &App) -> Span<'static> {
        let role = || Some(app.store.link(happening.connection)?.connection.protocol.peers[happening.by?]);
        let text = match self {
            Self::Frame => happening.at.frame.to_string(),
            Self::Time => moment_text(app, happening.at.time_ns, previous),
            Self::Connection => happening.connection.to_string(),
            Self::Sender => role().unwrap_or_default().to_owned(),
            Self::Type => format!("({})", happening.label),
            Self::Info => happening.text.clone(),
            _ => String::new(),
        };
        Span::styled(text, happening_style(happening))
    }

    pub fn key(&self, subject: &Subject<'_>, app: &App) -> Option<Key> {
        let entry = &subject.entry;
        Some(match self {
            Self::Mark => Key::number(entry.violations.iter().map(|violation| violation.rule.severity as u8).max()?),
            Self::Frame => Key::number(entry.message.at().frame),
            Self::Time => Key::number(entry.message.at().time_ns),
            Self::Connection => Key::number(entry.connection.id),
            Self::Ack => Key::number(if entry.ack == Ack::Never { u64::MAX } else { entry.ack.latency_ns()? }),
            Self::Answer => Key::number(entry.transaction?.response?),
            Self::Duration => Key::number(entry.transaction?.duration_ns?),
            Self::Exporter => Key::Address(entry.connection.addresses[Peer::Exporter].ip()),
            Self::Growth => Key::number(app.record_table.growth(entry.message.id())?),
            Self::Field(name) | Self::RecordField(RecordColumn { name, .. }, _) => {
                subject.values(name, app).iter().take(8).map(Key::of).max()?
            }
            _ => Key::text(&self.cell(subject, app).content),
        })
    }
}
