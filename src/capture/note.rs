//! The kinds of notes, for the capture, the proxy and the dissectors alike.

/// What a note means for the results.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Consequence {
    /// The note only informs.
    Remark,
    /// The user must hear of it even where notes are not listed.
    Warning,
    /// Bytes of a known connection were not seen.
    Gap,
    /// A part of the input, which may have held any connection, was not analysed.
    UnreadInput,
    /// A limit has left something unchecked or unlisted. Records are still counted.
    Limit,
    /// A limit may have left records uncounted, or their fates unknown.
    CountLimit,
    /// The proxy could not relay or analyse something.
    ProxyTrouble,
    /// The recording failed, lagged or recovered.
    RecordingTrouble,
}

/// Declares [`NoteKind`] from rows of a variant, its stable name and its consequence.
macro_rules! note_kinds {
    ($($variant:ident $name:literal $consequence:ident,)+) => {
        /// What a note is about. docs/captures.md explains each kind.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub(crate) enum NoteKind {
            $($variant,)+
        }

        impl NoteKind {
            /// The name under which the public API, reports and recordings know the kind.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)+
                }
            }

            /// `None` for a name from a caller's own events or from a later release.
            pub fn from_name(name: &str) -> Option<Self> {
                match name {
                    $($name => Some(Self::$variant),)+
                    _ => None,
                }
            }

            pub fn consequence(self) -> Consequence {
                match self {
                    $(Self::$variant => Consequence::$consequence,)+
                }
            }
        }
    };
}

note_kinds! {
    BookingWithoutLoad "base.booking-without-load" Remark,
    Restamped "base.restamped" Remark,
    Clock "capture.clock" Remark,
    Clocks "capture.clocks" Remark,
    Conflict "capture.conflict" Remark,
    Damaged "capture.damaged" UnreadInput,
    Dropped "capture.dropped" UnreadInput,
    Gap "capture.gap" Gap,
    Ignored "capture.ignored" Remark,
    Interface "capture.interface" UnreadInput,
    LinkType "capture.link-type" UnreadInput,
    Midstream "capture.midstream" Remark,
    NoTimestamps "capture.no-timestamps" Warning,
    OneSided "capture.one-sided" Gap,
    Skew "capture.skew" Remark,
    SkippedFile "capture.skipped-file" UnreadInput,
    Snaplen "capture.snaplen" Gap,
    Tls "capture.tls" UnreadInput,
    Truncated "capture.truncated" UnreadInput,
    Undecoded "capture.undecoded" UnreadInput,
    Unrecognised "capture.unrecognised" Warning,
    DefinitionsBorrowed "definitions.borrowed" Remark,
    DefinitionsMissing "definitions.missing" Remark,
    CounterFell "ipdr.counter-fell" Remark,
    RecordsDropped "ipdr.dropped" Remark,
    FlowsVanished "ipdr.flows-vanished" Remark,
    RolesReversed "ipdr.roles" Remark,
    UnsupportedTemplates "ipdr.unsupported" Remark,
    AccountLimit "limit.accounts" CountLimit,
    AuditLimit "limit.audit" Limit,
    ConnectionLimit "limit.connections" CountLimit,
    CopyLimit "limit.copies" CountLimit,
    DefinitionLimit "limit.definitions" Limit,
    ExpressionLimit "limit.expression" Limit,
    FlowLimit "limit.flows" Limit,
    FragmentLimit "limit.fragments" CountLimit,
    IncidentLimit "limit.incidents" Limit,
    MessageSizeLimit "limit.message-size" CountLimit,
    MetricsLimit "limit.metrics" Remark,
    OutOfOrderLimit "limit.out-of-order" CountLimit,
    ReportLimit "limit.report" Limit,
    RequestLimit "limit.requests" Limit,
    SequenceRunLimit "limit.sequence-runs" CountLimit,
    TunnelDepthLimit "limit.tunnel-depth" CountLimit,
    ViewerLimit "limit.viewer" Limit,
    WaitingLimit "limit.waiting" CountLimit,
    IncompleteMessage "message.incomplete" Remark,
    MockTrouble "mock.trouble" ProxyTrouble,
    ProxyAccept "proxy.accept" ProxyTrouble,
    ProxyBehind "proxy.behind" ProxyTrouble,
    ProxyIdle "proxy.idle" ProxyTrouble,
    ProxyInjected "proxy.injected" Remark,
    ProxyLoop "proxy.loop" ProxyTrouble,
    ProxyOverrun "proxy.overrun" Gap,
    ProxyTimeout "proxy.timeout" ProxyTrouble,
    ProxyTls "proxy.tls" ProxyTrouble,
    ProxyUpstream "proxy.upstream" ProxyTrouble,
    RecordingBehind "recording.behind" RecordingTrouble,
    RecordingFailed "recording.failed" RecordingTrouble,
    RecordingHole "recording.hole" UnreadInput,
    RecordingResumed "recording.resumed" RecordingTrouble,
    RecordingRotation "recording.rotation" RecordingTrouble,
    RelayClosed "relay.closed" Remark,
    RelayLegs "relay.legs" Remark,
    RelayLoss "relay.loss" Warning,
    ReportPartial "report.partial" Remark,
    ReportRecorded "report.recorded" Remark,
    DialFailed "transport.dial-failed" Remark,
    Outage "transport.outage" Remark,
    ZeroWindow "transport.zero-window" Remark,
}
