//! The results of a run, as text, as JSON and for a CI server.

use std::fmt::Write;

use super::{Finding, Verdict};
use crate::peer::Role;
use crate::util::text::{escape, wrap};

const INDENT: &str = "      ";

/// Text for an XML attribute or element. XML forbids most control characters, even as references.
fn markup(text: &str) -> String {
    maud::html! { (escape(text)) }.into_string()
}

fn tally(findings: &[Finding], result: Verdict) -> usize {
    findings.iter().filter(|finding| finding.result == result).count()
}

/// One line for a pass. Otherwise the reason follows, and for a failure the section and the capture.
pub fn paragraph(finding: &Finding, width: usize) -> String {
    let word = match finding.result {
        Verdict::Pass => return format!("pass  {}\n", finding.name),
        Verdict::Fail => "FAIL",
        Verdict::Skip => "skip",
    };
    let mut lines = wrap(&escape(&finding.text), width.saturating_sub(INDENT.len()));
    if finding.result == Verdict::Fail {
        lines.push(finding.spec.clone());
        lines.extend(finding.capture.iter().map(|path| format!("capture: {}", path.display())));
    }
    lines.iter().fold(format!("{word}  {}\n", finding.name), |text, line| text + INDENT + line + "\n")
}

pub fn summary(findings: &[Finding]) -> String {
    let [passed, failed, skipped] = [Verdict::Pass, Verdict::Fail, Verdict::Skip].map(|result| tally(findings, result));
    format!("{passed} passed, {failed} failed, {skipped} skipped\n")
}

pub fn json(role: Role, findings: &[Finding]) -> String {
    format!("{:#}\n", serde_json::json!({"protocol": role.protocol().name, "role": role.name(), "scenarios": findings}))
}

pub fn junit(role: Role, findings: &[Finding]) -> String {
    let tested = format!("{}.{}", role.protocol().name, role.protocol().peers[role.peer().other()]);
    let mut xml = format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuite name=\"{tested}\" tests=\"{}\" failures=\"{}\" skipped=\"{}\">\n",
        findings.len(),
        tally(findings, Verdict::Fail),
        tally(findings, Verdict::Skip),
    );
    for finding in findings {
        let text = markup(&finding.text);
        let capture = finding.capture.as_ref().map(|path| format!("\ncapture: {}", markup(&path.to_string_lossy())));
        let inner = match finding.result {
            Verdict::Pass => String::new(),
            Verdict::Fail => {
                format!("<failure message=\"{text}\">{}{}</failure>", finding.spec, capture.unwrap_or_default())
            }
            Verdict::Skip => format!("<skipped message=\"{text}\"/>"),
        };
        _ = writeln!(
            xml,
            "  <testcase classname=\"{tested}\" name=\"{}\" time=\"{}\">{inner}</testcase>",
            finding.name, finding.seconds
        );
    }
    xml + "</testsuite>\n"
}
