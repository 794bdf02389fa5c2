//! SCTP (RFC 9260, with I-DATA of RFC 8260): whole messages, in the order in which their receiver
//! could deliver them.

mod association;
mod direction;
mod packet;
mod table;

pub(super) use packet::Packet;
pub(super) use table::Table;
