//! A message while a dissector judges it.

use super::findings::Findings;
use crate::dissect::dissector::Pdu;
use crate::dissect::model::MessageInfo;

/// A message while it is being judged, with what must be carried out once it has been reported.
pub(crate) struct CurrentMessage<'a, Answer, Acknowledgement> {
    pub pdu: Pdu<'a>,
    pub info: MessageInfo,
    pub findings: Findings,
    /// The request that the message answers.
    pub answers: Option<Answer>,
    /// The records that the message acknowledges.
    pub acknowledges: Option<Acknowledgement>,
}

impl<'a, Answer, Acknowledgement> CurrentMessage<'a, Answer, Acknowledgement> {
    pub fn new(pdu: Pdu<'a>, info: MessageInfo) -> Self {
        Self { pdu, info, findings: Findings::default(), answers: None, acknowledges: None }
    }
}
