//! The rule reference, for the terminal and for docs/rules.md.

use std::fmt::Write;

use crate::dissect::Rule;
use crate::util::text::wrap;

fn explain_rule(rule: &Rule) -> String {
    let sentences = [format!("Demanded: {}", rule.requirement), format!("Broken: {}", rule.explanation)];
    let lines = sentences.iter().flat_map(|sentence| wrap(sentence, 76)).chain(rule.references());
    lines.fold(format!("{} ({})\n", rule.name, rule.severity.name()), |text, line| format!("{text}  {line}\n"))
}

pub(crate) fn list_rules(rules: impl Iterator<Item = &'static Rule>) -> String {
    rules.map(explain_rule).collect::<Vec<_>>().join("\n")
}

pub(crate) fn rules_markdown() -> String {
    let mut text = "# Rules\n\n\
        A violation blames a peer, and is reported only when the capture proves it. One fault gives one violation.\n\
        Its frame is that of the offending message or, for a missing or slow answer, of the message left waiting.\n\n\
        IPDR/SP's peers set their own deadlines, and get one second of grace. Elsewhere the timeout is 10 s for BASE\n\
 and 60 s otherwise, counted from when the message has reached its peer. `--timeout` changes it.\n\n\
        `baseview rules NAME` also says what the section demands. `baseview rules --markdown` generates this page.\n\
        [Notes](captures.md#notes) describe the capture instead.\n"
        .to_owned();
    let mut family = "";
    for rule in Rule::all() {
        let own = rule.name.split('.').next().unwrap_or_default();
        if std::mem::replace(&mut family, own) != own {
            _ = write!(
                text,
                "\n## {}\n\n| Rule | Severity | Meaning | Specification |\n|---|---|---|---|\n",
                own.to_uppercase()
            );
        }
        let references = rule.references().collect::<Vec<_>>().join("; ");
        _ = writeln!(text, "| `{}` | {} | {} | {references} |", rule.name, rule.severity.name(), rule.explanation);
    }
    text
}
