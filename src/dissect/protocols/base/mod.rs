//! BASE, the Billing and Accounting System Exchange protocol, in versions 3 and 1.

mod checks;
mod description;
mod rules;
mod state;
pub(crate) mod wire;

pub(crate) use description::{V1, V3};
