//! Cuts a filter into tokens.

use super::Error;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Token {
    /// A name, a keyword or an unquoted value.
    Word(String),
    Quoted(String),
    Symbol(&'static str),
    End,
}

/// Longer ones first.
const SYMBOLS: [&str; 16] = ["==", "!=", "<=", ">=", "&&", "||", "..", "<", ">", "!", "~", "(", ")", "{", "}", ","];

/// The tokens with their columns, ending in [`Token::End`].
pub(super) fn tokens(source: &str) -> Result<Vec<(usize, Token)>, Error> {
    let mut tokens = Vec::new();
    let (mut rest, mut column) = (source, 0);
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
        (rest, column) = (after, column + taken.chars().count());
    }
    tokens.push((column, Token::End));
    Ok(tokens)
}

pub(super) fn is_word_char(c: char) -> bool {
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

/// The text between the quotes, and the length with them. An unknown escape keeps its backslash,
/// so that a regular expression needs no doubling.
fn quoted(text: &str) -> Option<(String, usize)> {
    let is_raw = text.starts_with('r');
    let mut chars = text.char_indices().skip(is_raw.into());
    let (_, quote) = chars.next()?;
    let mut content = String::new();
    loop {
        match chars.next()? {
            (at, c) if c == quote => return Some((content, at + 1)),
            (_, '\\') if !is_raw => match chars.next()? {
                (_, 'n') => content.push('\n'),
                (_, 'r') => content.push('\r'),
                (_, 't') => content.push('\t'),
                (_, c @ ('\\' | '"' | '\'')) => content.push(c),
                (at, 'x')
                    if text
                        .get(at + 1..at + 3)
                        .is_some_and(|digits| digits.starts_with(|c| ('0'..'8').contains(&c))) =>
                {
                    let digits: String = chars.by_ref().take(2).map(|(_, c)| c).collect();
                    content.push(u8::from_str_radix(&digits, 16).map_or(char::REPLACEMENT_CHARACTER, char::from));
                }
                (_, c) => content.extend(['\\', c]),
            },
            (_, c) => content.push(c),
        }
    }
}
