//! The final fate of each record, as a table of the exceptions.

use rangemap::RangeMap;

use super::{Ack, MessageInfo, Owner};

/// What became of a record, over all its transmissions. A later transmission can only raise it in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub enum RecordFate {
    /// No transmission was acknowledged, and the capture proves it.
    Lost,
    /// The capture may have missed the acknowledgement, or ended before it.
    Unknown,
    /// Some transmission was acknowledged.
    Delivered,
}

impl RecordFate {
    pub(crate) const ALL: [Self; 3] = [Self::Lost, Self::Unknown, Self::Delivered];

    /// `lost`, `unknown` or `delivered`.
    #[must_use]
    pub fn name(self) -> &'static str {
        match self {
            Self::Lost => "lost",
            Self::Unknown => "unknown",
            Self::Delivered => "delivered",
        }
    }
}

/// The fate of a record that was sent only once.
impl From<Ack> for RecordFate {
    fn from(ack: Ack) -> Self {
        match ack {
            Ack::Never => Self::Lost,
            Ack::Received { .. } => Self::Delivered,
            _ => Self::Unknown,
        }
    }
}

/// What the ledger says about one transmission of a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(crate) struct DeliveryStatus {
    pub fate: RecordFate,
    /// The record was sent before.
    pub is_repeat: bool,
    /// How often the record was sent in all.
    pub transmissions: u64,
}

impl DeliveryStatus {
    pub const DELIVERED: Self = Self::sent_once(RecordFate::Delivered);
    pub const UNKNOWN: Self = Self::sent_once(RecordFate::Unknown);

    pub const fn sent_once(fate: RecordFate) -> Self {
        Self { fate, is_repeat: false, transmissions: 1 }
    }
}

/// The fates of one account's transmissions.
#[derive(Debug)]
pub(crate) struct AccountFates {
    pub owner: Owner,
    /// How many transmissions are known. A live viewer may ask for later ones.
    pub sent: u64,
    /// By serial, the transmissions whose record was not simply sent once and delivered.
    pub exceptions: RangeMap<u64, DeliveryStatus>,
}

impl AccountFates {
    pub fn status(&self, serial: u64) -> DeliveryStatus {
        if serial >= self.sent {
            return DeliveryStatus::UNKNOWN;
        }
        self.exceptions.get(&serial).copied().unwrap_or(DeliveryStatus::DELIVERED)
    }
}

/// The fates of all records.
#[derive(Debug, Default)]
pub(crate) struct Fates {
    /// By the account's ID.
    pub accounts: Vec<AccountFates>,
    /// By ID, the connections that left records undelivered.
    pub outcomes: foldhash::HashMap<u32, super::ConnectionOutcome>,
    /// The usage that is probably wrong, with the transmissions that show it.
    pub anomalies: Vec<super::Anomaly>,
}

impl Fates {
    pub fn owner(&self, info: &MessageInfo) -> Option<&Owner> {
        self.accounts.get(info.account as usize).map(|account| &account.owner)
    }

    /// The status of the message's record with this index.
    pub fn status(&self, info: &MessageInfo, index: usize) -> DeliveryStatus {
        self.status_at(info.account, info.serial + index as u64)
    }

    /// Why the message's record with this index was not delivered, if it was not.
    pub fn reason(&self, info: &MessageInfo, index: usize) -> Option<String> {
        let status = Some(self.status(info, index)).filter(|status| status.fate != RecordFate::Delivered)?;
        status.reason(info.protocol, info.at.time_ns, self.outcomes.get(&info.connection))
    }

    pub fn status_at(&self, account: u32, serial: u64) -> DeliveryStatus {
        self.accounts.get(account as usize).map_or(DeliveryStatus::UNKNOWN, |account| account.status(serial))
    }
}
