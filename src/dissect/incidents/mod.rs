//! From symptoms to causes.
//!
//! | Step | File | Does |
//! |---|---|---|
//! | Symptom | `symptom`, `symptoms` | Keeps typed facts, each with its time, its exporter and its collector |
//! | | `baseline`, `habits` | Learns what is usual for each peer, so that a departure becomes a symptom |
//! | Episode | `episodes` | Joins the symptoms that lie together in time, and finds what their victims have in common |
//! | Cause | `causes` | Tries each family of symptoms as a cause, in the order of how much it can explain |
//! | Consequence | `causes` | Gives each cause the other symptoms of its victims in its time, so that they are told under it |
//! | Incident | `wording` | Says it all to the engineer on call |
//!
//! Only the first step runs while packets are read. The others run on request, and may run again at any time.

mod baseline;
mod causes;
mod episodes;
mod habits;
mod symptom;
mod symptoms;
mod wording;

pub(crate) use symptom::{Blackout, Complaint, Ended, Period, Sign};
pub(crate) use symptoms::{ConnectionHosts, Symptoms};
