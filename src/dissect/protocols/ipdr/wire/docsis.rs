//! What the DOCSIS service definitions say about a field: names of values, units, and SAMIS's counters.
//!
//! Records are always decoded by the template on the wire. These tables match a field by its name.

use std::borrow::Cow;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use crate::dissect::model::Counter;

use crate::dissect::framing::flag_names;
use crate::dissect::model::{Aggregation, SecretKind, Value};

/// The running counters beside the four of SAMIS.
const CHANNEL_COUNTERS: [&str; 19] = [
    "cmtscmusunerroreds",
    "cmtscmuscorrecteds",
    "cmtscmusuncorrectables",
    "dsutiltotalbytes",
    "dsutilusedbytes",
    "usutiltotalmslots",
    "usutilucastgrantedmslots",
    "usutiltotalcntnmslots",
    "usutilusedcntnmslots",
    "usutilcollcntnmslots",
    "usutiltotalcntnreqmslots",
    "usutilusedcntnreqmslots",
    "usutilcollcntnreqmslots",
    "usutiltotalcntnreqdatamslots",
    "usutilusedcntnreqdatamslots",
    "usutilcollcntnreqdatamslots",
    "usutiltotalcntninitmaintmslots",
    "usutilusedcntninitmaintmslots",
    "usutilcollcntninitmaintmslots",
];

/// What a field says about its record's flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    HostName,
    MacDomain,
    Modem,
    Identifier,
    Direction,
    /// In hundredths of a second: the CMTS's uptime now, and when the flow was created.
    UpTime,
    Created,
    SecondsActive,
    RecordType,
    ReadAt,
    /// The channel that a record of utilisation or of codewords is about.
    Channel,
    Counter(Counter),
}

#[derive(Clone, Copy, Debug)]
enum Words {
    Names(&'static [(i128, &'static str)]),
    Channels,
    Ipv4List,
    Ipv6List,
    EnergyModes,
}

const RECORD_TYPES: Words = Words::Names(&[(1, "interim"), (2, "stop"), (3, "start"), (4, "event")]);
const DIRECTIONS: Words = Words::Names(&[(1, "downstream"), (2, "upstream")]);
const QOS_VERSIONS: Words = Words::Names(&[(1, "DOCSIS 1.0"), (2, "DOCSIS 1.1")]);
const MODES: Words = Words::Names(&[(10, "DOCSIS 1.0"), (11, "DOCSIS 1.1"), (20, "DOCSIS 2.0")]);
const MODULATIONS: Words =
    Words::Names(&[(0, "unknown"), (1, "tdma"), (2, "atdma"), (3, "scdma"), (4, "tdmaAndAtdma")]);
const RANGING: Words = Words::Names(&[
    (1, "other"),
    (2, "aborted"),
    (3, "retriesExceeded"),
    (4, "success"),
    (5, "continue"),
    (6, "timeoutT4"),
]);
const REGISTRATION: Words = Words::Names(&[
    (1, "other"),
    (2, "initialRanging"),
    (4, "rangingAutoAdjComplete"),
    (5, "dhcpv4Complete"),
    (6, "registrationComplete"),
    (8, "operational"),
    (9, "bpiInit"),
    (10, "startEae"),
    (11, "startDhcpv4"),
    (12, "startDhcpv6"),
    (13, "dhcpv6Complete"),
    (14, "startConfigFileDownload"),
    (15, "configFileDownloadComplete"),
    (16, "startRegistration"),
    (17, "forwardingDisabled"),
    (18, "rfMuteAll"),
]);

/// What a service definition says about the field with some name.
#[derive(Clone, Debug, Default)]
pub struct Known {
    pub part: Option<Part>,
    pub unit: Option<Arc<str>>,
    words: Option<Words>,
}

/// A name may come with its namespace.
pub fn local_name(name: &str) -> &str {
    name.rsplit(':').next().unwrap_or(name)
}

impl Known {
    pub fn of(name: &str) -> Self {
        let name = local_name(name).to_ascii_lowercase();
        let counter = CHANNEL_COUNTERS
            .iter()
            .zip(4..)
            .find(|(known, _)| **known == name)
            .map(|(_, number)| Part::Counter(Counter(number)));
        let (part, unit) = match name.as_str() {
            "cmtshostname" => (Some(Part::HostName), None),
            "cmtsmdifindex" | "cmtscatvifindex" => (Some(Part::MacDomain), None),
            "cmmacaddr" | "cmmacaddress" => (Some(Part::Modem), None),
            "serviceidentifier" => (Some(Part::Identifier), None),
            "servicedirection" => (Some(Part::Direction), None),
            "rectype" => (Some(Part::RecordType), None),
            "reccreationtime" => (Some(Part::ReadAt), None),
            "cmtssysuptime" => (Some(Part::UpTime), Some("hundredths of a second")),
            "servicetimecreated" => (Some(Part::Created), Some("CMTS uptime, hundredths of a second")),
            "servicetimeactive" => (Some(Part::SecondsActive), Some("seconds")),
            "serviceoctetspassed" => (Some(Part::Counter(Counter::OCTETS)), Some("bytes since the flow was created")),
            "servicepktspassed" => (Some(Part::Counter(Counter::PACKETS)), Some("packets since the flow was created")),
            "servicesladroppkts" => (Some(Part::Counter(Counter(2))), Some("packets since the flow was created")),
            "servicesladelaypkts" => (Some(Part::Counter(Counter(3))), Some("packets since the flow was created")),
            "cmenergymgt1x1modetotalduration" | "usutilinterval" | "dsutilinterval" => (None, Some("seconds")),
            "cmtscmusrxpower" => (None, Some("tenths of a dBmV")),
            "cmtscmussignalnoise" => (None, Some("tenths of a dB")),
            "cmtscmusmicroreflections" => (None, Some("-dBc")),
            "cmtscmushighresolutiontimingoffset" => (None, Some("6.25 microseconds / 16384")),
            "cmtscmusunerroreds" | "cmtscmuscorrecteds" | "cmtscmusuncorrectables" => (counter, Some("codewords")),
            "dsifindex" | "usifindex" | "cmtscmuschifindex" => (Some(Part::Channel), None),
            "usutilindexpercentage" | "dsutilindexpercentage" => (None, Some("percent")),
            "dsutiltotalbytes" | "dsutilusedbytes" => (counter, Some("bytes")),
            _ if name.starts_with("usutil") && name.ends_with("mslots") => (counter, Some("mini-slots")),
            _ => (None, None),
        };
        let words = match name.as_str() {
            "rectype" => Some(RECORD_TYPES),
            "servicedirection" => Some(DIRECTIONS),
            "cmqosversion" => Some(QOS_VERSIONS),
            "cmregstatusvalue" => Some(REGISTRATION),
            "cmdocsismode" => Some(MODES),
            "cmtscmusmodulationtype" => Some(MODULATIONS),
            "cmtscmusrangingstatus" => Some(RANGING),
            "serviceflowchset" | "cmtsmddssgchlist" | "cmtsmdussgchlist" => Some(Words::Channels),
            "cpeipv4addrlist" | "cmcpeipv4list" => Some(Words::Ipv4List),
            "cpeipv6addrlist" => Some(Words::Ipv6List),
            "cmenergymgtenabled" | "cmenergymgtoperstatus" => Some(Words::EnergyModes),
            _ => None,
        };
        Self { part, unit: unit.map(Arc::from), words }
    }

    pub fn aggregation(&self) -> Option<Aggregation> {
        matches!(self.part, Some(Part::Counter(_))).then_some(Aggregation::Growth)
    }

    pub fn secret_kind(&self) -> SecretKind {
        match self.part {
            Some(Part::Modem) => SecretKind::Customer,
            Some(Part::HostName) => SecretKind::Name,
            _ => SecretKind::Value,
        }
    }

    pub fn meaning(&self, value: &Value) -> Option<Cow<'static, str>> {
        self.words?.describe(value)
    }
}

impl Words {
    fn describe(self, value: &Value) -> Option<Cow<'static, str>> {
        fn addresses<const N: usize, A: From<[u8; N]> + ToString>(bytes: &[u8]) -> Option<String> {
            let (whole, rest) = bytes.as_chunks::<N>();
            rest.is_empty()
                .then(|| whole.iter().map(|octets| A::from(*octets).to_string()).collect::<Vec<_>>().join(", "))
        }
        match (self, value) {
            (Self::Names(names), _) => {
                names.iter().find(|(number, _)| Some(*number) == value.integer()).map(|(_, name)| (*name).into())
            }
            (_, Value::Bytes(bytes)) if bytes.is_empty() => None,
            (Self::Channels, Value::Bytes(bytes)) => Some(channels(bytes).into()),
            (Self::Ipv4List, Value::Bytes(bytes)) => addresses::<4, Ipv4Addr>(bytes).map(Cow::Owned),
            (Self::Ipv6List, Value::Bytes(bytes)) => addresses::<16, Ipv6Addr>(bytes).map(Cow::Owned),
            (Self::EnergyModes, Value::Bytes(bytes)) => {
                Some(flag_names((*bytes.first()?).into(), &[(0x80, "1x1 mode"), (0x40, "light sleep")]).into())
            }
            _ => None,
        }
    }
}

/// "channels 1-4, 9".
fn channels(ids: &[u8]) -> String {
    let mut text = String::with_capacity(24);
    for run in ids.chunk_by(|a, b| a.checked_add(1) == Some(*b)) {
        text.push_str(if text.is_empty() { "channels " } else { ", " });
        for (separator, id) in [("", run.first()), ("-", run.last().filter(|_| run.len() > 1))] {
            if let Some(id) = id {
                text.extend([separator, itoa::Buffer::new().format(*id)]);
            }
        }
    }
    text
}
