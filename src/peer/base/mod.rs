//! The two peers of BASE version 3.

mod agent;
mod booking;
mod catalogue;
mod engine;
mod link;
pub mod messages;

pub use agent::Agent;
pub use booking::{Booking, Offer};
pub use engine::{Engine, Footprint};
pub use link::Link;
