//! IPDR/SP 2.1, the IPDR Streaming Protocol, with the DOCSIS service definitions that it carries.

mod checks;
mod description;
mod rules;
mod state;
pub(crate) mod wire;

pub(crate) use wire::xdr::Kind as XdrKind;

pub(crate) use description::DESCRIPTION;
