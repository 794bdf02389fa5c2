//! Cuts a filter into tokens.

use super::Error;
use crate::util::bytes::{head, tail};

/// A word, a literal or a sign of a filter.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Token {
    /// A name, a keyword or an unquoted value.
    Word(String),
    Quoted(Vec<u8>),
    Symbol(&'static str),
    End,
}

/// Longer ones first.
const SYMBOLS: [&str; 16] = ["==", "!=", "<=", ">=", "&&", "||", "..", "<", ">", "!", "~", "(", ")", "{", "}", ","];

/// The tokens with their columns, ending in [`Token::End`].
pub(super) fn tokens(source: &str) -> Result<Vec<(usize, Token)>, Error> {
    let mut tokens = Vec::new();
    let mut rest = source;
    let mut column = 0;
    while let Some(first) = rest.chars().next() {
        let (token, len) = if first.is_whitespace() {
            (None, first.len_utf8())
        } else if let Some(symbol) = SYMBOLS.iter().find(|symbol| rest.starts_with(**symbol)) {
            (Some(Token::Symbol(symbol)), symbol.len())
        } else if matches!(first, '"' | '\'') || rest.starts_with("r\"") {
            let (text, len) = quoted(rest).ok_or_else(|| Error::new(column, "this quote is never closed"))?;
            (Some(Token::Quoted(text)), len)
        } else {
            let word = word(rest);
            if word.is_empty() {
                return Err(Error::new(column, stray(first)));
            }
            (Some(Token::Word(word.to_owned())), word.len())
        };
        tokens.extend(token.map(|token| (column, token)));
        let (taken, after) = rest.split_at_checked(len).unwrap_or((rest, ""));
        rest = after;
        column += taken.chars().count();
    }
    tokens.push((column, Token::End));
    Ok(tokens)
}

pub(crate) fn is_word_char(c: char) -> bool {
    c.is_alphanumeric() || "_.-+:/@#".contains(c)
}

fn word(text: &str) -> &str {
    let is_end =
        |(at, c): &(usize, char)| !is_word_char(*c) || text.get(*at..).is_some_and(|rest| rest.starts_with(".."));
    text.get(..text.char_indices().find(is_end).map_or(text.len(), |(at, _)| at)).unwrap_or(text)
}

fn stray(c: char) -> String {
    match c {
        '=' | '&' | '|' => format!("`{c}` is no operator; did you mean `{c}{c}`?"),
        _ => format!("`{}` cannot stand here; put text in quotes", c.escape_debug()),
    }
}

/// The bytes between the quotes, and the length with them. An unknown escape keeps its backslash,
/// so that a regular expression needs no doubling.
fn quoted(text: &str) -> Option<(Vec<u8>, usize)> {
    let is_raw = text.starts_with('r');
    let (quote, mut rest) = tail(text.as_bytes(), is_raw.into()).split_first()?;
    let mut content = Vec::new();
    loop {
        let (byte, len) = match rest {
            [first, ..] if first == quote => return Some((content, text.len() - rest.len() + 1)),
            [b'\\', escape @ ..] if !is_raw => unescape(escape).map_or((b'\\', 1), |(byte, len)| (byte, len + 1)),
            _ => (*rest.first()?, 1),
        };
        content.push(byte);
        rest = tail(rest, len);
    }
}

/// The byte that C's escape at the start of `escape` stands for, and its length.
fn unescape(escape: &[u8]) -> Option<(u8, usize)> {
    let number = |digits: &[u8], radix: u32, most: usize| {
        let len = digits.iter().take(most).take_while(|digit| char::from(**digit).is_digit(radix)).count();
        Some((u8::from_str_radix(str::from_utf8(head(digits, len)).ok()?, radix).ok()?, len))
    };
    match escape {
        [b'n', ..] => Some((b'\n', 1)),
        [b'r', ..] => Some((b'\r', 1)),
        [b't', ..] => Some((b'\t', 1)),
        [b'a', ..] => Some((7, 1)),
        [b'f', ..] => Some((12, 1)),
        [b'v', ..] => Some((11, 1)),
        [same @ (b'\\' | b'"' | b'\''), ..] => Some((*same, 1)),
        [b'x', digits @ ..] => number(digits, 16, 2).map(|(byte, len)| (byte, len + 1)),
        _ => number(escape, 8, 3),
    }
}
