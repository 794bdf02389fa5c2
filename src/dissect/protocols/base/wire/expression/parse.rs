//! Parses a regular BASE expression into a tree.

use regex_syntax::hir::{ClassUnicode, ClassUnicodeRange};

use super::{Unusable, Version};
use crate::limits;

/// A part of a regular BASE expression.
#[derive(Clone, Debug)]
pub(super) enum Node {
    /// One character of a set.
    Set(ClassUnicode),
    /// One byte of a set, whose members are below 256.
    Byte(ClassUnicode),
    Sequence(Vec<Node>),
    Choice(Vec<Node>),
    Repeat {
        node: Box<Node>,
        min: u32,
        max: Option<u32>,
    },
    /// Any string that the node does not match.
    Not(Box<Node>),
    Start,
    End,
}

fn set(ranges: &[(char, char)]) -> ClassUnicode {
    ClassUnicode::new(ranges.iter().map(|(first, last)| ClassUnicodeRange::new(*first, *last)))
}

fn single(c: char) -> ClassUnicode {
    set(&[(c, c)])
}

impl Node {
    /// The characters that it matches, if it always matches exactly one.
    fn as_set(&self) -> Option<ClassUnicode> {
        match self {
            Self::Set(set) | Self::Byte(set) => Some(set.clone()),
            Self::Choice(nodes) => nodes.iter().try_fold(ClassUnicode::empty(), |mut all, node| {
                all.union(&node.as_set()?);
                Some(all)
            }),
            _ => None,
        }
    }

    fn as_char(&self) -> Option<char> {
        match self.as_set()?.ranges() {
            [only] if only.start() == only.end() => Some(only.start()),
            _ => None,
        }
    }

    fn negated(self) -> Self {
        match self.as_set() {
            Some(mut set) => {
                set.negate();
                Self::Set(set)
            }
            None => Self::Not(Box::new(self)),
        }
    }
}

pub(super) fn parse(source: &[u8], version: Version) -> Result<Node, Unusable> {
    // Version 1 names no encoding, so what is not UTF-8 counts byte by byte.
    let chars = str::from_utf8(source)
        .map_or_else(|_| source.iter().copied().map(char::from).collect(), |text| text.chars().collect());
    let mut parser = Parser { chars, at: 0, depth: 0, has_anchors: version == Version::V1 };
    let tree = parser.choice()?;
    if parser.peek().is_some() { Err(parser.error("`)` closes no group")) } else { Ok(tree) }
}

struct Parser {
    chars: Vec<char>,
    at: usize,
    depth: usize,
    has_anchors: bool,
}

impl Parser {
    fn peek(&self) -> Option<char> {
        self.chars.get(self.at).copied()
    }

    fn eat(&mut self, wanted: char) -> bool {
        let found = self.peek() == Some(wanted);
        self.at += usize::from(found);
        found
    }

    fn error(&self, reason: &'static str) -> Unusable {
        Unusable::Syntax { column: self.at + 1, reason }
    }

    fn next(&mut self, missing: &'static str) -> Result<char, Unusable> {
        let c = self.peek().ok_or_else(|| self.error(missing))?;
        self.at += 1;
        Ok(c)
    }

    fn nested(&mut self, parse: impl FnOnce(&mut Self) -> Result<Node, Unusable>) -> Result<Node, Unusable> {
        self.depth += 1;
        let node = if self.depth > limits::NESTING { Err(Unusable::TooLarge) } else { parse(self) };
        self.depth -= 1;
        node
    }

    fn ends_sequence(&self) -> bool {
        matches!(self.peek(), None | Some('|' | ')'))
    }

    fn choice(&mut self) -> Result<Node, Unusable> {
        let mut branches = Vec::new();
        loop {
            let mut items = Vec::new();
            while !self.ends_sequence() {
                items.push(self.repetition()?);
            }
            if items.is_empty() {
                return Err(self.error("an expression is expected"));
            }
            // By the grammar, blanks beside `|` are both padding and characters.
            let follows_bar = !branches.is_empty();
            let precedes_bar = self.eat('|');
            let relax = |items: &mut dyn Iterator<Item = &mut Node>| {
                for blank in items.take_while(|item| matches!(item.as_char(), Some(' ' | '\t'))) {
                    *blank = Node::Repeat { node: Box::new(blank.clone()), min: 0, max: Some(1) };
                }
            };
            if follows_bar {
                relax(&mut items.iter_mut());
            }
            if precedes_bar {
                relax(&mut items.iter_mut().rev());
            }
            branches.push(Node::Sequence(items));
            if !precedes_bar {
                return Ok(Node::Choice(branches));
            }
        }
    }

    fn repetition(&mut self) -> Result<Node, Unusable> {
        if self.has_anchors && matches!(self.peek(), Some('^' | '$')) {
            let is_start = self.next("")? == '^';
            let term = if self.ends_sequence() { Node::Sequence(Vec::new()) } else { self.nested(Self::repetition)? };
            return Ok(Node::Sequence(if is_start { vec![Node::Start, term] } else { vec![term, Node::End] }));
        }
        let node = Box::new(self.term()?);
        let (min, max) = match () {
            () if self.eat('?') => (0, Some(1)),
            () if self.eat('+') => (1, None),
            () if self.eat('*') => (0, None),
            () if self.eat('{') => self.bounds()?,
            () => return Ok(*node),
        };
        Ok(Node::Repeat { node, min, max })
    }

    fn bounds(&mut self) -> Result<(u32, Option<u32>), Unusable> {
        let min = self.number()?.unwrap_or(0);
        if !self.eat(',') {
            return Err(self.error("`{` needs a comma, as in {2,5}"));
        }
        let max = self.number()?;
        if max.is_some_and(|max| max < min) {
            return Err(self.error("the maximum is below the minimum"));
        }
        if !self.eat('}') {
            return Err(self.error("`}` is expected"));
        }
        // No value is longer than 65535 bytes, so that bound is none.
        Ok((min, max.filter(|max| *max < u16::MAX.into())))
    }

    fn number(&mut self) -> Result<Option<u32>, Unusable> {
        let mut number: Option<u32> = None;
        while let Some(digit) = self.peek().and_then(|c| c.to_digit(10)) {
            number = Some(number.unwrap_or(0).saturating_mul(10).saturating_add(digit));
            self.at += 1;
        }
        let exceeds_v1 = self.has_anchors && number > Some(u16::MAX.into());
        if exceeds_v1 { Err(self.error("a count is above 65535")) } else { Ok(number) }
    }

    fn term(&mut self) -> Result<Node, Unusable> {
        match self.peek() {
            Some('?' | '+' | '*' | '{') => return Err(self.error("there is nothing to repeat")),
            Some(']' | '}' | '-') => return Err(self.error("this metacharacter needs a backslash")),
            _ => {}
        }
        Ok(match self.next("an expression is expected")? {
            // With no term behind it, `!` is the ordinary character that the grammar also allows.
            '!' if !self.ends_sequence() && !matches!(self.peek(), Some('?' | '+' | '*' | '{')) => {
                self.nested(Self::term)?.negated()
            }
            '(' => {
                let group = self.nested(Self::choice)?;
                if !self.eat(')') {
                    return Err(self.error("`)` is expected"));
                }
                group
            }
            '[' => self.class()?,
            '.' => Node::Set(set(&[('\0', char::MAX)])),
            '\\' => self.escape()?,
            c => Node::Set(single(c)),
        })
    }

    fn class(&mut self) -> Result<Node, Unusable> {
        if self.peek() == Some(']') {
            return Err(self.error("the brackets are empty"));
        }
        let mut characters = Vec::new();
        let mut others = Vec::new();
        while !self.eat(']') {
            let mut member = self.member()?;
            if self.peek() == Some('-') && self.chars.get(self.at + 1) != Some(&']') {
                self.at += 1;
                let range = member.as_char().zip(self.member()?.as_char()).filter(|(first, last)| first <= last);
                let range = set(&[range.ok_or(Unusable::Syntax {
                    column: self.at,
                    reason: "this is no ascending range of characters",
                })?]);
                member = if matches!(member, Node::Byte(_)) { Node::Byte(range) } else { Node::Set(range) };
            }
            match member {
                Node::Set(set) => characters.extend(set.iter()),
                other => others.push(other),
            }
        }
        others.push(Node::Set(ClassUnicode::new(characters)));
        Ok(Node::Choice(others))
    }

    fn member(&mut self) -> Result<Node, Unusable> {
        match self.next("`]` is expected")? {
            '\\' => self.escape(),
            c => Ok(Node::Set(single(c))),
        }
    }

    fn escape(&mut self) -> Result<Node, Unusable> {
        let c = self.next("the backslash escapes nothing")?;
        let named = match c.to_ascii_lowercase() {
            'd' => set(&[('0', '9')]),
            's' => set(&[(' ', ' '), ('\t', '\n'), ('\r', '\r')]),
            'a' => set(&[('a', 'z'), ('A', 'Z'), ('0', '9'), ('_', '_')]),
            _ => {
                return Ok(match c {
                    'b' => self.byte()?,
                    'w' => Node::Sequence(vec![self.byte()?, self.byte()?]),
                    't' => Node::Set(single('\t')),
                    'n' => Node::Set(single('\n')),
                    'r' => Node::Set(single('\r')),
                    _ => Node::Set(single(c)),
                });
            }
        };
        Ok(if c.is_ascii_uppercase() { Node::Set(named).negated() } else { Node::Set(named) })
    }

    fn byte(&mut self) -> Result<Node, Unusable> {
        let mut byte = 0;
        for _ in 0..2 {
            byte = byte << 4
                | self.peek().and_then(|c| c.to_digit(16)).ok_or_else(|| self.error("a hex digit is expected"))? as u8;
            self.at += 1;
        }
        Ok(Node::Byte(single(byte.into())))
    }
}
