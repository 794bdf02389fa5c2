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
