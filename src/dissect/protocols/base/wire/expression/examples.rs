//! Makes up texts that an expression is likely to match, for a peer that has to book a key.

use regex_syntax::hir::ClassUnicode;

use super::Version;
use super::parse::{Node, parse};

/// The characters that a set is asked for first.
const PLAIN: &str = "123456789abcdefghijklmnopqrstuvwxyz0";
/// No key is longer, and a hostile domain may ask for gigabytes.
const STEPS: usize = 1000;

/// Up to `count` texts. A negation is only guessed at, so the caller must check each against the domain.
pub fn examples(source: &[u8], count: usize) -> Vec<String> {
    let Ok(tree) = parse(source, Version::V3) else { return Vec::new() };
    let example = |variant| {
        let mut speller = Speller { text: String::new(), variant, steps: STEPS };
        speller.spell(&tree).map(|()| speller.text)
    };
    (0..count).filter_map(example).collect()
}

struct Speller {
    text: String,
    /// Its digits, in mixed radix, make the choices.
    variant: usize,
    steps: usize,
}

impl Speller {
    fn choose<'a, T>(&mut self, options: &'a [T]) -> Option<&'a T> {
        let choice = options.get(self.variant.checked_rem(options.len())?);
        self.variant /= options.len();
        choice
    }

    fn spell(&mut self, node: &Node) -> Option<()> {
        self.steps = self.steps.checked_sub(1)?;
        match node {
            Node::Set(set) | Node::Byte(set) => {
                let character = *self.choose(&characters(set))?;
                self.text.push(character);
            }
            Node::Sequence(nodes) => nodes.iter().try_for_each(|node| self.spell(node))?,
            Node::Choice(nodes) => self.choose(nodes).and_then(|node| self.spell(node))?,
            Node::Repeat { node, min, max } => {
                (0..max.unwrap_or(u32::MAX).min(1).max(*min)).try_for_each(|_| self.spell(node))?;
            }
            Node::Not(_) => self.text.push('x'),
            Node::Start | Node::End => {}
        }
        Some(())
    }
}

fn characters(set: &ClassUnicode) -> Vec<char> {
    let is_member = |character: &char| set.iter().any(|range| (range.start()..=range.end()).contains(character));
    let plain: Vec<_> = PLAIN.chars().filter(is_member).collect();
    if plain.is_empty() {
        set.iter().flat_map(|range| range.start()..=range.end()).take(PLAIN.len()).collect()
    } else {
        plain
    }
}

#[test]
fn examples_differ_and_a_huge_domain_has_none() {
    assert_eq!(examples(br"(\d{1,3}\.){3,3}\d{1,3}", 2), ["1.1.1.1", "2.1.1.1"]);
    assert_eq!(examples(b"[A-C]x?|dsl", 3), ["Ax", "dsl", "Bx"]);
    assert_eq!(examples(b"((a{999,999}){999,999}){999,999}", 1), [""; 0]);
}
