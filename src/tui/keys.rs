//! The keys. One table serves both the key handler and the help screen.

use crossterm::event::KeyCode::{
    self, BackTab, Char, Down, End, Enter, Esc, Home, Left, PageDown, PageUp, Right, Tab, Up,
};
use crossterm::event::{KeyEvent, KeyModifiers};

/// What a key does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Quit,
    Help,
    /// By so many lines.
    Move(isize),
    /// By so many half pages.
    Page(isize),
    First,
    Last,
    /// Closes and opens in the tree; moves along a chart or the bytes.
    Sideways(isize),
    /// By so many columns.
    Scroll(i16),
    Sort,
    Reverse,
    Column,
    Mark,
    Comment,
    NextMark,
    NameFilter,
    Fault,
    Group,
    Pin,
    Suspend,
    Activate,
    Pane(isize),
    View(isize),
    Show(usize),
    Zoom,
    Filter,
    FilterOnField,
    FilterOnConnection,
    Cancel,
    Search,
    /// Forward, if true.
    NextMatch(bool),
    NextViolation(bool),
    Partner,
    Acknowledgement,
    Slowest,
    Frame,
    Time,
    Mouse,
    Copy,
    /// Redacted, if true.
    Export(bool),
    Pause,
    Redraw,
}

/// Some keys with their action and their line of the help.
pub struct Binding {
    pub label: &'static str,
    pub help: &'static str,
    keys: &'static [(KeyCode, Action)],
}

const fn bind(label: &'static str, help: &'static str, keys: &'static [(KeyCode, Action)]) -> Binding {
    Binding { label, help, keys }
}

pub const BINDINGS: &[Binding] = &[
    bind(
        "↑ ↓ k j",
        "move",
        &[(Up, Action::Move(-1)), (Char('k'), Action::Move(-1)), (Down, Action::Move(1)), (Char('j'), Action::Move(1))],
    ),
    bind("PgUp PgDn", "a page (^U ^D: half)", &[(PageUp, Action::Page(-2)), (PageDown, Action::Page(2))]),
    bind(
        "g G",
        "first, last (and follow)",
        &[(Char('g'), Action::First), (Home, Action::First), (Char('G'), Action::Last), (End, Action::Last)],
    ),
    bind(
        "← → h l",
        "choose, close, open a field",
        &[
            (Left, Action::Sideways(-1)),
            (Char('h'), Action::Sideways(-1)),
            (Right, Action::Sideways(1)),
            (Char('l'), Action::Sideways(1)),
        ],
    ),
    bind("< >", "scroll sideways", &[(Char('<'), Action::Scroll(-20)), (Char('>'), Action::Scroll(20))]),
    bind("Enter", "go to the message", &[(Enter, Action::Activate)]),
    bind("Tab", "next pane", &[(Tab, Action::Pane(1)), (BackTab, Action::Pane(-1))]),
    bind("1-9 0 [ ]", "choose a view", &[(Char('['), Action::View(-1)), (Char(']'), Action::View(1))]),
    bind("z", "zoom the pane", &[(Char('z'), Action::Zoom)]),
    bind(
        "v V",
        "next, previous violation",
        &[(Char('v'), Action::NextViolation(true)), (Char('V'), Action::NextViolation(false))],
    ),
    bind("r", "request ↔ response", &[(Char('r'), Action::Partner)]),
    bind("a", "message ↔ its ACK", &[(Char('a'), Action::Acknowledgement)]),
    bind("S", "the slowest ACK", &[(Char('S'), Action::Slowest)]),
    bind(":", "go to a frame or a time", &[(Char(':'), Action::Frame)]),
    bind("Space", "pause a live input", &[(Char(' '), Action::Pause)]),
    bind("!", "inject a fault (proxy)", &[(Char('!'), Action::Fault)]),
    bind("/", "filter (Tab completes)", &[(Char('/'), Action::Filter)]),
    bind("f", "filter on the field", &[(Char('f'), Action::FilterOnField)]),
    bind("F", "name the filter", &[(Char('F'), Action::NameFilter)]),
    bind("o O", "sort, reverse", &[(Char('o'), Action::Sort), (Char('O'), Action::Reverse)]),
    bind("b", "group records by the field", &[(Char('b'), Action::Group)]),
    bind("p", "pin, to compare others", &[(Char('p'), Action::Pin)]),
    bind("C", "a field as a column", &[(Char('C'), Action::Column)]),
    bind(
        "M # '",
        "mark, comment, next mark",
        &[(Char('M'), Action::Mark), (Char('#'), Action::Comment), (Char('\''), Action::NextMark)],
    ),
    bind("c", "filter on the connection", &[(Char('c'), Action::FilterOnConnection)]),
    bind("Esc", "cancel, clear the filter", &[(Esc, Action::Cancel)]),
    bind("s", "search", &[(Char('s'), Action::Search)]),
    bind("n N", "next, previous match", &[(Char('n'), Action::NextMatch(true)), (Char('N'), Action::NextMatch(false))]),
    bind("t", "time format", &[(Char('t'), Action::Time)]),
    bind("y", "copy the line or value", &[(Char('y'), Action::Copy)]),
    bind("e E", "export, redacted", &[(Char('e'), Action::Export(false)), (Char('E'), Action::Export(true))]),
    bind("m", "mouse on, off", &[(Char('m'), Action::Mouse)]),
    bind("?", "these keys", &[(Char('?'), Action::Help), (KeyCode::F(1), Action::Help)]),
    bind("q ^Z", "quit, suspend", &[(Char('q'), Action::Quit)]),
];

const WITH_CONTROL: [(char, Action); 7] = [
    ('z', Action::Suspend),
    ('c', Action::Quit),
    ('u', Action::Page(-1)),
    ('d', Action::Page(1)),
    ('b', Action::Page(-2)),
    ('f', Action::Page(2)),
    ('l', Action::Redraw),
];

pub fn action(key: KeyEvent) -> Option<Action> {
    match key.code {
        Char(c) if key.modifiers.contains(KeyModifiers::CONTROL) => {
            WITH_CONTROL.iter().find(|(own, _)| *own == c).map(|(_, action)| *action)
        }
        Char(digit @ '0'..='9') => Some(Action::Show((digit as usize + 10 - '1' as usize) % 10)),
        code => {
            BINDINGS.iter().flat_map(|binding| binding.keys).find(|(own, _)| *own == code).map(|(_, action)| *action)
        }
    }
}
