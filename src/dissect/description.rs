//! What a protocol must provide. Nothing outside its folder knows more of it than this.

use crate::dissect::dissector::Dissector;
use crate::dissect::framing::Framing;
use crate::dissect::model::Protocol;

/// One protocol, as the analyzer sees it: its facts, its framing and its dissector.
#[derive(Debug)]
pub(crate) struct Description {
    pub protocol: &'static Protocol,
    pub framing: Framing,
    pub dissector: fn() -> Box<dyn Dissector>,
}

impl std::ops::Deref for Description {
    type Target = Protocol;

    fn deref(&self) -> &Protocol {
        self.protocol
    }
}

/// Every protocol, in the order in which a stream is offered to them.
pub(crate) type Descriptions = &'static [&'static Description];
