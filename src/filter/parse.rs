//! Parses a filter, and checks each value against its name.

use std::cmp::Ordering::{self, Equal, Greater, Less};
use std::collections::BTreeSet;

use regex::bytes::{Regex, RegexBuilder};

use super::Error;
use super::lex::{Token, tokens};
use super::names::{ALIASES, NAMES, Name, Property, Sort, field_name};
use super::operand::Operand;
use crate::limits;
use crate::util::text::suggest;

/// A comparison of one property.
#[derive(Debug)]
pub(super) enum Test {
    /// Is present or, for a flag, true.
    Holds,
    /// Relates to the operand in one of these ways.
    Is(&'static [Ordering], Operand),
    /// Lies in one of these ranges or, if not `inside`, in none.
    In {
        ranges: Vec<(Operand, Operand)>,
        inside: bool,
    },
    Contains(Operand),
    Matches(Regex),
}

/// A filter as a tree of tests.
#[derive(Debug)]
pub(super) enum Expression {
    Any(Vec<Expression>),
    All(Vec<Expression>),
    Not(Box<Expression>),
    Test { property: Property, field: String, test: Box<Test> },
}

impl Expression {
    /// A warning about a comparison with a field that no value so far could satisfy, for its kind.
    pub fn misfit(&self) -> Option<String> {
        match self {
            Self::Any(parts) | Self::All(parts) => parts.iter().find_map(Self::misfit),
            Self::Not(inner) => inner.misfit(),
            Self::Test { property: Property::Field, field, test } => {
                let operands = match &**test {
                    Test::Is(_, operand) => vec![operand],
                    Test::In { ranges, .. } => ranges.iter().map(|(first, _)| first).collect(),
                    _ => Vec::new(),
                };
                let (operand, wanted) = operands.into_iter().find_map(|operand| Some((operand, operand.misfit()?)))?;
                Some(format!(
                    "`field.{field}` takes {wanted}, so no value can be compared with `{}`",
                    crate::util::text::escape(&operand.text)
                ))
            }
            Self::Test { .. } => None,
        }
    }

    pub fn uses(&self, is_wanted: fn(Property) -> bool) -> bool {
        match self {
            Self::Any(parts) | Self::All(parts) => parts.iter().any(|part| part.uses(is_wanted)),
            Self::Not(inner) => inner.uses(is_wanted),
            Self::Test { property, .. } => is_wanted(*property),
        }
    }
}

const COMPARISONS: [(&str, &str, &[Ordering]); 5] = [
    ("==", "eq", &[Equal]),
    ("<", "lt", &[Less]),
    ("<=", "le", &[Less, Equal]),
    (">", "gt", &[Greater]),
    (">=", "ge", &[Greater, Equal]),
];

/// The expression, if the filter is not blank, and the fields that it names.
pub(super) fn parse(source: &str) -> Result<(Option<Expression>, BTreeSet<String>), Error> {
    let mut parser = Parser { tokens: tokens(source)?, at: 0, depth: 0, fields: BTreeSet::new() };
    let root = if parser.peek().1 == Token::End { None } else { Some(parser.any()?) };
    match parser.peek() {
        (_, Token::End) => Ok((root, parser.fields)),
        (column, Token::Symbol(")")) => Err(Error::new(column, "this parenthesis closes nothing")),
        (column, _) => Err(Error::new(column, "an operator such as `==`, `and` or `or` is expected")),
    }
}

struct Parser {
    tokens: Vec<(usize, Token)>,
    at: usize,
    depth: usize,
    fields: BTreeSet<String>,
}

impl Parser {
    fn peek(&self) -> (usize, Token) {
        self.tokens.get(self.at).or(self.tokens.last()).cloned().unwrap_or((0, Token::End))
    }

    /// Takes an operator in either of its spellings.
    fn eat(&mut self, symbol: &str, word: &str) -> bool {
        let found = match self.tokens.get(self.at) {
            Some((_, Token::Symbol(next))) => *next == symbol,
            Some((_, Token::Word(next))) => next.eq_ignore_ascii_case(word),
            _ => false,
        };
        self.at += usize::from(found);
        found
    }

    fn expect(&mut self, symbol: &str) -> Result<(), Error> {
        if self.eat(symbol, "") { Ok(()) } else { Err(Error::new(self.peek().0, format!("`{symbol}` is expected"))) }
    }

    fn list(
        &mut self,
        operator: (&str, &str),
        item: fn(&mut Self) -> Result<Expression, Error>,
    ) -> Result<Vec<Expression>, Error> {
        let mut items = vec![item(self)?];
        while self.eat(operator.0, operator.1) {
            items.push(item(self)?);
        }
        Ok(items)
    }

    fn any(&mut self) -> Result<Expression, Error> {
        self.list(("||", "or"), |parser| parser.list(("&&", "and"), Self::unary).map(Expression::All))
            .map(Expression::Any)
    }

    fn unary(&mut self) -> Result<Expression, Error> {
        if self.depth > limits::NESTING {
            return Err(Error::new(
                self.peek().0,
                format!("the filter nests deeper than the limit of {}", limits::NESTING),
            ));
        }
        self.depth += 1;
        let expression = if self.eat("!", "not") {
            Expression::Not(Box::new(self.unary()?))
        } else if self.eat("(", "") {
            let inner = self.any()?;
            self.expect(")")?;
            inner
        } else {
            self.test()?
        };
        self.depth -= 1;
        Ok(expression)
    }

    fn is_comparison_next(&self) -> bool {
        match self.peek().1 {
            Token::Symbol(symbol) => ["==", "!=", "<", "<=", ">", ">=", "~"].contains(&symbol),
            Token::Word(word) => !["and", "or"].contains(&&*word.to_lowercase()),
            _ => false,
        }
    }

    fn name(&mut self) -> Result<(&'static Name, String), Error> {
        let (column, Token::Word(word)) = self.peek() else {
            return Err(Error::new(self.peek().0, "a name such as `type` is expected"));
        };
        self.at += 1;
        let (word, field) =
            word.strip_prefix("field.").map_or((word.as_str(), String::new()), |field| ("field.", field_name(field)));
        match super::names::find(word) {
            Some(name) if name.property == Property::Field && field.is_empty() => {
                Err(Error::new(column + word.len(), "a field's name is expected"))
            }
            Some(name) => Ok((name, field)),
            None if Property::Type.choices().contains(&word) => {
                Err(Error::new(column, format!("`{word}` is no name; did you mean `type == {word}`?")))
            }
            None if self.is_comparison_next() && super::names::may_be_field(word) => {
                Ok((&super::names::FIELD, field_name(word)))
            }
            None => Err(Error::new(
                column,
                format!(
                    "`{word}` is no name{}",
                    suggest(
                        word,
                        NAMES.iter().map(|name| name.name).chain(
                            ALIASES
                                .iter()
                                .flat_map(|(spellings, _)| *spellings)
                                .copied()
                                .filter(|_| word.contains('.'))
                        )
                    )
                ),
            )),
        }
    }

    fn test(&mut self) -> Result<Expression, Error> {
        let (name, field) = self.name()?;
        let test = if let Some((.., orderings)) = COMPARISONS.iter().find(|(symbol, word, _)| self.eat(symbol, word)) {
            Test::Is(orderings, self.operand(name)?)
        } else if self.eat("!=", "ne") {
            let operand = self.operand(name)?;
            Test::In { ranges: vec![(operand.clone(), operand)], inside: false }
        } else if self.eat("", "in") {
            Test::In { ranges: self.set(name)?, inside: true }
        } else if self.eat("", "not") {
            if !self.eat("", "in") {
                return Err(Error::new(self.peek().0, "`in` is expected"));
            }
            Test::In { ranges: self.set(name)?, inside: false }
        } else if self.eat("", "contains") {
            Test::Contains(self.value()?.1)
        } else if self.eat("~", "matches") {
            let (column, pattern) = self.value().map(|(column, operand)| (column, operand.pattern()))?;
            let reason = |error: regex::Error| {
                format!(
                    "bad regular expression: {}",
                    error.to_string().lines().last().unwrap_or_default().trim_start_matches("error: ")
                )
            };
            Test::Matches(
                RegexBuilder::new(&pattern)
                    .case_insensitive(true)
                    .size_limit(limits::EXPRESSION_BYTES)
                    .build()
                    .map_err(|error| Error::new(column, reason(error)))?,
            )
        } else {
            Test::Holds
        };
        let property = match (name.property, &test) {
            // Wireshark users search a packet's bytes this way.
            (Property::Frame | Property::Carried(_), Test::Contains(_) | Test::Matches(_)) => Property::Bytes,
            (Property::Violation, Test::Contains(_) | Test::Matches(_)) => Property::Rule,
            (Property::Time, Test::Is(_, operand)) if operand.time.is_some() => Property::Clock,
            (Property::Time, Test::In { ranges, .. }) if ranges.iter().any(|(first, _)| first.time.is_some()) => {
                Property::Clock
            }
            (property, _) => property,
        };
        self.fields.extend((property == Property::Field).then(|| field.clone()));
        Ok(Expression::Test { property, field, test: Box::new(test) })
    }

    fn set(&mut self, name: &Name) -> Result<Vec<(Operand, Operand)>, Error> {
        self.expect("{")?;
        let mut ranges = Vec::new();
        loop {
            let first = self.operand(name)?;
            ranges.push((first.clone(), if self.eat("..", "") { self.operand(name)? } else { first }));
            if !self.eat(",", "") && !matches!(self.peek().1, Token::Word(_) | Token::Quoted(_)) {
                return self.expect("}").map(|()| ranges);
            }
        }
    }

    fn value(&mut self) -> Result<(usize, Operand), Error> {
        let (column, token) = self.peek();
        self.at += 1;
        match token {
            Token::Word(text) => Ok((column, Operand::new(&text, false))),
            Token::Quoted(bytes) => Ok((column, Operand::quoted(&bytes))),
            _ => Err(Error::new(column, "a value is expected")),
        }
    }

    fn operand(&mut self, name: &Name) -> Result<Operand, Error> {
        let (column, operand) = self.value()?;
        let text = operand.text.clone();
        let (is_valid, expected) = match name.sort {
            Sort::Time if operand.time.is_some() => return Ok(operand),
            Sort::Instant => (operand.time.is_some(), "a time such as 14:07, 2026-04-01 or 2026-03-10T14:07:30"),
            Sort::Time if text.contains([':', '-']) => {
                (false, "seconds, or a time such as 14:07 or 2026-03-10T14:07:30")
            }
            Sort::Duration | Sort::Time => {
                return Operand::duration(&text).map_err(|reason| Error::new(column, reason));
            }
            Sort::Choice => {
                let choices = name.property.choices();
                let choice = choices.iter().find(|choice| choice.eq_ignore_ascii_case(&text));
                let unknown = || {
                    Error::new(
                        column,
                        format!(
                            "`{}` is no {}{}",
                            crate::util::text::escape(&text),
                            name.name,
                            suggest(&text, choices.iter().copied())
                        ),
                    )
                };
                return choice.map(|choice| Operand::new(choice, true)).ok_or_else(unknown);
            }
            Sort::Number => (operand.integer.is_some() || operand.float.is_some_and(f64::is_finite), "a number"),
            Sort::Flag if name.property == Property::Violation => {
                (operand.flag.is_some(), "true or false; `rule` takes a rule's name")
            }
            Sort::Flag => (operand.flag.is_some(), "true or false"),
            Sort::Address => (operand.network.is_some(), "an IP address or a network"),
            Sort::Any => (true, ""),
        };
        if is_valid { Ok(operand) } else { Err(Error::new(column, format!("`{}` takes {expected}", name.name))) }
    }
}
