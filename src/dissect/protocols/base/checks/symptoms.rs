//! What a message tells about the health of its link, whether or not it breaks a rule.

use crate::dissect::dissector::Pdu;
use crate::dissect::incidents::Complaint;
use crate::dissect::model::{MessageInfo, Party};
use crate::dissect::protocols::base::state::content::RecordPlace;
use crate::dissect::protocols::base::wire::dictionary::Dictionary;
use crate::dissect::protocols::base::wire::elements::Visitor;
use crate::dissect::protocols::base::wire::message_type::{Body, Effect, Header, MessageType, Role};
use crate::dissect::protocols::base::wire::value::{self, TIME};
use crate::dissect::protocols::base::wire::version::Version;
use crate::dissect::protocols::base::wire::{v1, v3};
use crate::dissect::reporter::Reporter;
use crate::util::clock::parse_rfc3339;

/// The strings of a message.
#[derive(Default)]
struct Texts<'a>(Vec<&'a [u8]>);

impl<'a> Visitor<'a> for Texts<'a> {
    fn text(&mut self, _field: &'static str, bytes: &'a [u8]) {
        self.0.extend((self.0.len() < 2).then_some(bytes));
    }
}

/// Passes on a peer's complaint, its farewell, or an order after which other records or none are due.
pub fn hear(kind: &MessageType, pdu: &Pdu<'_>, header: &Header, dictionary: &Dictionary, reporter: &mut Reporter<'_>) {
    let version = dictionary.version;
    let is_farewell = if version == Version::V3 {
        header.code == v3::DISCONNECT
    } else {
        [v1::CLOSE, v1::CLOSELNK].contains(&header.code)
    };
    let changes_reports = matches!(
        kind.role,
        Role::Request(Effect::Stop | Effect::StopSending | Effect::Reset | Effect::DeletePolicy | Effect::ChangePolicy)
    );
    if is_farewell {
        reporter.farewell(pdu.at);
    }
    if changes_reports {
        reporter.excuse_holes();
    }
    if is_farewell || changes_reports {
        reporter.expect_no_records(pdu.at);
    }
    if kind.body == Body::Notification {
        let mut texts = Texts::default();
        _ = dictionary.walk(pdu.bytes, header, kind.body, &mut texts);
        let complaint = Complaint::said(pdu.from, format!("in a {}", kind.name), &texts.0);
        reporter.complain(Complaint { party: Party::from(pdu.from), ..complaint }, (pdu.at, pdu.at));
    } else if header.state != 0 && (is_farewell || matches!(kind.role, Role::Response(_))) {
        let what = format!("\"{}\" in {}", version.state_name(header), kind.name);
        reporter.complain(Complaint::said(pdu.from, what, &[]), (pdu.at, pdu.at));
    }
}

/// Passes on the End of the last record of a message that has no repeat.
pub fn date_records(
    info: &MessageInfo,
    message: &[u8],
    records: &[RecordPlace],
    version: Version,
    reporter: &mut Reporter<'_>,
) {
    if info.repeats == 0 {
        reporter.record_time(info.at, || {
            let last = records.last()?;
            if version == Version::V1 {
                return i64::try_from(last.time).ok()?.checked_mul(1_000_000_000);
            }
            parse_rfc3339(&value::decode(TIME, message.get(last.range.clone())?.get(14..24)?).plain())
        });
    }
}
