//! What the messages of CRANE and IPDR/SP mean.

use std::net::SocketAddrV4;

/// A key of CRANE's, or a field of IPDR/SP's.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TemplateField {
    pub id: u32,
    pub type_id: u32,
    pub name: String,
    pub is_enabled: bool,
}

/// The fields of the records with one template ID.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Template {
    pub id: u16,
    pub name: String,
    pub schema: String,
    pub is_status: bool,
    pub fields: Vec<TemplateField>,
}

/// All templates of a session, under their configuration ID.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TemplateSet {
    pub config: u16,
    pub templates: Vec<Template>,
}

/// The fields of `SESSION_START`.
#[derive(Clone, Copy, Debug)]
pub struct Document {
    pub boot: u32,
    pub id: [u8; 16],
    pub first: u64,
    pub is_primary: bool,
    pub ack_seconds: u32,
    pub window: u32,
}

/// One record, with what precedes it in DATA.
#[derive(Clone, Debug)]
pub struct Data {
    pub template: u16,
    pub config: u16,
    pub number: u64,
    /// CRANE's S bit.
    pub synchronizes: bool,
    pub is_duplicate: bool,
    pub record: Vec<u8>,
}

/// A message. Where only one protocol has it, the comment says which.
#[derive(Clone, Debug)]
pub enum Signal {
    /// `keep_alive` is the longest silence that the sender bears, in seconds.
    Connect {
        address: SocketAddrV4,
        capabilities: u32,
        keep_alive: u32,
    },
    /// IPDR/SP.
    ConnectResponse {
        capabilities: u32,
        keep_alive: u32,
    },
    /// IPDR/SP.
    KeepAlive,
    /// IPDR/SP.
    Disconnect,
    Error {
        code: u16,
        text: String,
    },
    Start,
    /// CRANE.
    StartAck {
        boot: u32,
    },
    Stop,
    /// CRANE.
    StopAck,
    Templates {
        set: TemplateSet,
        is_negotiable: bool,
    },
    Proposal(TemplateSet),
    /// The answer to a proposal.
    FinalTemplates(TemplateSet),
    TemplatesAccepted {
        config: u16,
    },
    StartNegotiation,
    /// CRANE. An IPDR/SP exporter grants it by stopping the session.
    NegotiationGranted,
    /// IPDR/SP.
    NegotiationRejected,
    /// IPDR/SP.
    SessionStart(Document),
    /// IPDR/SP.
    SessionStop {
        reason: u16,
    },
    Data(Data),
    Ack {
        config: u16,
        number: u64,
    },
    GetSessions {
        request: u16,
    },
    Sessions {
        request: u16,
        ids: Vec<u8>,
    },
    GetTemplates {
        request: u16,
    },
    Catalogue {
        request: u16,
        set: TemplateSet,
    },
    /// CRANE.
    StatusRequest,
    /// CRANE.
    Status {
        template: u16,
        config: u16,
        record: Vec<u8>,
    },
}

/// The configured limits that an exporter of baseview's announces for its session.
pub const WINDOW: u32 = 1000;
pub const SESSION_NAME: &str = "usage";
pub const VENDOR: &str = "baseview";
