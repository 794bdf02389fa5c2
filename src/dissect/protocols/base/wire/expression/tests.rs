use proptest::prelude::*;

use super::parse::Node;
use super::*;

fn check(version: Version, domain: &str, inside: &[&str], outside: &[&str]) {
    let mut domains = Domains::default();
    let compiled = domains.compile(domain.as_bytes(), value::STRING, version).unwrap();
    for (values, expected) in [(inside, true), (outside, false)] {
        for value in values {
            assert_eq!(domains.allows(compiled, value::STRING, value.as_bytes()), expected, "{value:?} in {domain}");
        }
    }
}

fn compile(domain: &str) -> Result<(), Unusable> {
    Domains::default().compile(domain.as_bytes(), value::STRING, Version::V3).map(|_| ())
}

#[test]
fn the_whole_value_must_match() {
    check(Version::V3, "ab|abc", &["ab", "abc"], &["a", "abcd", "xab", ""]);
    check(Version::V3, r"[a-d0-8YZ]+\-\d", &["a8Z-1"], &["e-1", "9-1", "a-"]);
    check(Version::V3, "gold | silver", &["gold", "silver", "gold "], &["bronze"]);
}

#[test]
fn counts_may_be_omitted() {
    check(Version::V3, "a{2,3}", &["aa", "aaa"], &["a", "aaaa"]);
    check(Version::V3, "a{,2}b{2,}c{,}", &["bb", "aabbbbcc"], &["aaabb", "ab"]);
    check(Version::V3, ".{1,2}", &["東京", "\n"], &["東京都", ""]);
    check(Version::V3, ".{0,255}", &[&"é".repeat(255)], &[&"é".repeat(256)]);
}

#[test]
fn escapes_name_classes_and_bytes() {
    check(Version::V3, r"\a\A\s\S\D", &["_ \txé"], &["__\txé", "_ \tx1"]);
    check(Version::V3, r"\b41\w4243\t\.", &["ABC\t."], &["ABC\tx"]);
    check(Version::V3, r"\wc3a9[\b30-\b32x]", &["é1", "éx"], &["é3"]);
}

#[test]
fn negation_takes_one_character_or_a_whole_group() {
    check(Version::V3, "![0-9]x", &["ax", "éx"], &["1x", "x", "aax"]);
    check(Version::V3, "!a+", &["bcd"], &["bad", ""]);
    check(Version::V3, r"id\-!(root|admin)", &["id-", "id-roots", "id-bob"], &["id-root", "id-admin"]);
    check(Version::V3, "!(!(ab))", &["ab"], &["a", "abc"]);
    check(Version::V3, "!((!(é))*)", &["é"], &["e", "éé"]);
    check(Version::V3, "hi!", &["hi!"], &["hi"]);
}

#[test]
fn anchors_are_prefixes_and_only_in_version_1() {
    check(Version::V1, "^a.*$z", &["az", "abcz"], &["baz", "azb"]);
    check(Version::V1, "b?^a", &["a"], &["ba"]);
    check(Version::V3, "^a$", &["^a$"], &["a"]);
}

#[test]
fn a_number_matches_as_text_or_as_bytes() {
    let mut domains = Domains::default();
    let domain = domains.compile(br"\-?[1-3]|\w00ff", value::WORD, Version::V3).unwrap();
    let mut allows = |data_type, bytes: [u8; 2]| domains.allows(domain, data_type, &bytes);
    assert_eq!(
        [allows(2, [0, 3]), allows(2, [0, 255]), allows(8, [255, 254]), allows(2, [0, 4])],
        [true, true, true, false]
    );
}

#[test]
fn syntax_errors_name_their_column() {
    let cases = [
        ("[a-", 4),
        ("(ab", 4),
        ("ab)", 3),
        ("*a", 1),
        ("a**", 3),
        ("a{3}", 4),
        ("a{3,2}", 6),
        ("a|", 3),
        ("[]", 2),
        ("[z-a]", 4),
        (r"\bg0", 3),
        ("a-b", 2),
        ("a\\", 3),
    ];
    for (domain, expected) in cases {
        assert!(
            matches!(compile(domain), Err(Unusable::Syntax { column, .. }) if column == expected),
            "{domain}: {:?}",
            compile(domain)
        );
    }
}

#[test]
fn huge_expressions_are_refused_and_awkward_ones_are_not() {
    assert_eq!(compile("((a{999,999}){999,999}){999,999}"), Err(Unusable::TooLarge));
    assert_eq!(compile("((a{0,0}){60000,60000}){60000,60000}"), Err(Unusable::TooLarge));
    assert_eq!(compile("!([ab]*a[ab]{30,30})"), Err(Unusable::TooLarge));
    assert_eq!(compile(&"(".repeat(5000)), Err(Unusable::TooLarge));
    check(Version::V3, "(a*)*b", &["aab"], &[&"a".repeat(60_000)]);
    check(Version::V3, "[ab]*a[ab]{30,30}", &[&"a".repeat(31)], &[&"b".repeat(500)]);
}

fn random_text(len: usize) -> Vec<u8> {
    let seeds =
        std::iter::successors(Some(1u32), |seed| Some(seed.wrapping_mul(1_664_525).wrapping_add(1_013_904_223)));
    seeds.take(len).map(|seed| b'a' + (seed >> 31) as u8).collect()
}

#[test]
fn a_negation_that_is_small_but_slow_to_work_out_is_refused() {
    let even_bytes = (0..=255).step_by(2).map(|byte| format!(r"\b{byte:02x}")).collect::<Vec<_>>().join("|");
    assert_eq!(compile(&format!(r"!(([\b00-\bff]?){{300,300}}({even_bytes}))")), Err(Unusable::TooLarge));
    check(Version::V3, "!(.{0,255})", &[&"é".repeat(256)], &[&"é".repeat(255)]);
}

#[test]
fn long_lists_stay_within_the_limits() {
    let word = |index: u32| format!("{:x}", index.wrapping_mul(0x9e37_79b9));
    let words: Vec<_> = (1..=2000).map(word).collect();
    let few = words[..300].join("|");
    let all = words.join("|");
    check(Version::V3, &format!("!({few})"), &[&words[300]], &[&words[0], &words[299]]);
    check(Version::V3, &format!("(({all}),)*"), &[&(words.join(",") + ",")], &[&words.join(",")]);
}

#[test]
fn a_cache_that_starts_over_gives_the_same_answers() {
    let mut domains = Domains::default();
    let domain = domains.compile(b"[ab]*a[ab]{12,12}", value::STRING, Version::V3).unwrap();
    for value in random_text(100_000).chunks(20) {
        assert_eq!(domains.allows(domain, value::STRING, value), value[7] == b'a');
    }
    assert!(!domains.take_overrun());
}

#[test]
fn a_value_that_takes_too_many_steps_passes_and_is_told_once() {
    let mut domains = Domains { steps: 0, ..Domains::default() };
    let [costly, cheap] = [&b"[ab]*a[ab]{900,900}"[..], b"[ab]+"]
        .map(|source| domains.compile(source, value::STRING, Version::V3).unwrap());
    let outside = [random_text(2000), b"c".to_vec()].concat();
    assert!(domains.allows(costly, value::STRING, &outside) && domains.take_overrun());
    assert!(domains.allows(costly, value::STRING, &outside) && !domains.take_overrun());
    assert!(!domains.allows(cheap, value::STRING, &outside) && !domains.take_overrun());
}

/// Tries every way to split the text.
fn naive(node: &Node, text: &[char]) -> bool {
    match node {
        Node::Set(set) | Node::Byte(set) => {
            matches!(text, [c] if set.iter().any(|range| (range.start()..=range.end()).contains(c)))
        }
        Node::Sequence(nodes) => nodes.split_first().map_or(text.is_empty(), |(first, rest)| {
            let rest = Node::Sequence(rest.to_vec());
            (0..=text.len()).any(|at| naive(first, &text[..at]) && naive(&rest, &text[at..]))
        }),
        Node::Choice(nodes) => nodes.iter().any(|node| naive(node, text)),
        Node::Repeat { node, min, max } => (*min..=max.unwrap_or(min + text.len() as u32))
            .any(|count| naive(&Node::Sequence(vec![(**node).clone(); count as usize]), text)),
        Node::Not(node) => !naive(node, text),
        Node::Start | Node::End => unreachable!("version 3 has no anchors"),
    }
}

fn expressions() -> impl Strategy<Value = String> {
    let leaf = prop::sample::select(&["a", "b", "é", ".", "[aé]", "!a"]).prop_map(str::to_owned);
    leaf.prop_recursive(4, 12, 2, |inner| {
        let count = prop::sample::select(&["?", "*", "+", "{0,0}", "{1,2}", "{2,}"]);
        prop_oneof![
            (inner.clone(), inner.clone()).prop_map(|(a, b)| format!("{a}{b}")),
            (inner.clone(), inner.clone()).prop_map(|(a, b)| format!("({a}|{b})")),
            (inner.clone(), count).prop_map(|(a, count)| format!("({a}){count}")),
            inner.prop_map(|a| format!("!({a})")),
        ]
    })
}

proptest! {
    #![proptest_config(crate::testing::seeded(500))]

    #[test]
    fn the_automaton_agrees_with_a_naive_matcher(source in expressions(), values in prop::collection::vec("[abé]{0,4}", 8)) {
let tree = parse::parse(source.as_bytes(), Version::V3).unwrap();
let mut domains = Domains::default();
        let domain = domains.compile(source.as_bytes(), value::STRING, Version::V3).unwrap();
        for value in values {
            let expected = naive(&tree, &value.chars().collect::<Vec<_>>());
            prop_assert_eq!(domains.allows(domain, value::STRING, value.as_bytes()), expected, "{:?}", value);
        }
    }
}
