//! Every cap on what input can make the analysis hold. docs/limits.md lists them for users.

const KIB: usize = 1024;
const MIB: usize = 1024 * KIB;

/// One packet, or one block of a capture file.
pub(crate) const PACKET_BYTES: usize = 16 * MIB;
/// The dictionary of an xz file. `xz -9` takes half of it.
pub(crate) const DICTIONARY_BYTES: usize = 128 * MIB;
/// Interfaces in one pcapng section.
pub(crate) const INTERFACES: usize = 65_536;
/// IP headers nested in one packet.
pub(crate) const TUNNEL_DEPTH: usize = 8;
/// Kinds of undecoded packets that are counted apart.
pub(crate) const SKIPPED_KINDS: usize = 40;
/// Memory for IP datagrams that await fragments.
pub(crate) const FRAGMENT_BYTES: usize = 4 * MIB;
/// Connections tracked at once.
pub(crate) const CONNECTIONS: usize = 50_000;
/// Copies of connections, seen between other endpoints.
pub(crate) const COPIES: usize = 50_000;
/// SCTP associations tracked at once.
pub(crate) const ASSOCIATIONS: usize = 8192;
/// Out-of-order data of one connection.
pub(crate) const HELD_BYTES: usize = 8 * MIB;
/// Out-of-order data of all connections.
pub(crate) const HELD_BYTES_TOTAL: usize = 24 * MIB;
/// Events that wait behind another stream's hole, to keep the order of time.
pub(crate) const SEQUENCED_BYTES: usize = 8 * MIB;
/// One protocol message.
pub(crate) const MESSAGE_BYTES: usize = 16 * MIB;
/// Messages of one sender or session that await an ACK.
pub(crate) const WAITING: usize = 250_000;
/// Requests of one connection that await a response.
pub(crate) const OPEN_REQUESTS: usize = 65_536;
/// Agents, or CRANE clients and sessions, with a model and a ledger account.
pub(crate) const ACCOUNTS: usize = 50_000;
/// Ranges listed for one account. Totals go on counting.
pub(crate) const LEDGER_RANGES: usize = 1_000;
/// Separate runs of fates, repeats and sequence numbers in all accounts.
pub(crate) const LEDGER_RUNS: usize = 2_000_000;
/// Documents or boots of all accounts that are still open to repeats in full detail.
pub(crate) const SERIES: usize = 1_000_000;
/// Records of all exporters within which a repeat is found at the least.
pub(crate) const REPEAT_WINDOW: usize = 450_000;
/// Lost records that are listed, and found again beyond that window.
pub(crate) const LOST_RECORDS: usize = 50_000;
/// Failovers of one account whose passed-over records still wait for an ACK.
pub(crate) const FAILOVERS: usize = 16;
/// Live flows that are watched for faults while the input is read. The totals of usage have no such limit.
pub(crate) const FLOWS: usize = 50_000_000;
/// Symptoms from which incidents are found. Beyond them, the older half is forgotten.
pub(crate) const SYMPTOMS: usize = 200_000;
/// Connections whose ending is kept as the reason for their undelivered records. Further ones give a general reason.
pub(crate) const OUTCOMES: usize = 500_000;

/// Fields of all accounts whose values are audited, and those of one record.
pub(crate) const AUDITED_FIELDS: usize = 500_000;
pub(crate) const AUDITED_FIELDS_OF_RECORD: usize = 256;
/// The audit remembers at least so many recent records, customers and modems.
pub(crate) const AUDIT_WINDOW: usize = 229_000;
/// Pairs of an account and a fault that its records are suspected of.
pub(crate) const SUSPICIONS: usize = 20_000;
/// Runs of one account's records that a filter can select for one anomaly.
pub(crate) const ANOMALY_RUNS: usize = 1000;
/// Anomalies that are listed.
pub(crate) const ANOMALIES: usize = 100;
/// Exporters that one incident lists.
pub(crate) const EPISODE_EXPORTERS: usize = 5_000;
/// Columns of values in `records`.
pub(crate) const COLUMNS: usize = 1_000;
/// Totals of `records --by` that are held in memory. Further ones are sorted on disk.
pub(crate) const GROUPS: usize = 150_000;
/// Parameters and keys in all the different definitions that are in use, and in all that connections can borrow.
pub(crate) const SHARED_DEFINITIONS: usize = 1_000_000;
/// Parameters in one registration, or keys in one template set.
pub(crate) const DEFINITIONS: usize = 65_536;
/// An announced name, where it labels values. Each of them repeats it.
pub(crate) const LABEL_BYTES: usize = 255;
/// Fields in one message's tree.
pub(crate) const TREE_FIELDS: usize = 250_000;
/// Memory for one compiled BASE expression.
pub(crate) const EXPRESSION_BYTES: usize = MIB;
/// Memory for all compiled BASE expressions.
pub(crate) const EXPRESSION_BYTES_TOTAL: usize = 16 * MIB;
/// Steps for matching values against BASE expressions, about half a second. A cached transition takes none.
pub(crate) const MATCH_STEPS: i64 = 64_000_000;
/// What each byte of a value adds to them, which keeps the time linear in the input.
pub(crate) const MATCH_STEPS_PER_BYTE: i64 = 32;
/// Parentheses and negations nested in a BASE expression or a filter.
pub(crate) const NESTING: usize = 64;
/// Messages that a report holds back until their ACK or response is known.
pub(crate) const REPORT_BYTES: usize = 16 * MIB;
/// Those of them that wait in a temporary file.
pub(crate) const REPORT_DISK_BYTES: usize = 256 * MIB;
/// One message, record or ledger of a report that is opened.
pub(crate) const REPORT_ITEM_BYTES: u64 = 256 * MIB as u64;
/// Devices, customers or hosts that get a numbered pseudonym. Further ones get a hash.
pub(crate) const NUMBERED_PSEUDONYMS: usize = 1_000_000;
/// Distinct names of data types and notes in a report that is opened.
pub(crate) const RECORDED_WORDS: usize = 1_000;
/// Packets that a pcapng export comments on.
pub(crate) const COMMENTS: usize = 100_000;
/// The policies of a mock agent, and likewise its accounts.
pub(crate) const MOCK_BOOKINGS: usize = 10_000;
/// The records that one scenario of `test` keeps, and likewise its violations.
pub(crate) const SCENARIO_RECORDS: usize = 200_000;
/// Traffic that waits for the proxy's analysis.
pub(crate) const PROXY_ANALYSIS_BYTES: usize = 16 * MIB;
/// Traffic that waits for the proxy's recorder.
pub(crate) const PROXY_RECORDING_BYTES: usize = 64 * MIB;
/// The viewer's memory for a file or a pipe. It holds their index, and the messages that its temporary file does not.
pub(crate) const VIEWER_BYTES: u64 = 4096 * MIB as u64;
/// The viewer's temporary file.
pub(crate) const VIEWER_DISK_BYTES: u64 = 32 * 1024 * MIB as u64;
/// The rows of a sorted list in the viewer.
pub(crate) const SORTED_ROWS: usize = 50_000;
/// The handshakes and definitions with which each file of a recording begins.
pub(crate) const CARRIED_BYTES: usize = 32 * MIB;
/// Exporters with metrics of their own.
pub(crate) const METRICS_EXPORTERS: usize = 1000;
/// What the viewer keeps of an interface, a growing file or the proxy.
pub(crate) const VIEWER_LIVE_BYTES: u64 = 256 * MIB as u64;
/// Violations that the viewer lists singly, per rule. Counts go on.
pub(crate) const VIEWER_VIOLATIONS: usize = 10_000;
/// Notes of one kind that are reported singly. Later ones are, one a minute.
pub(crate) const NOTES_PER_KIND: u64 = 100;

/// Unfinished PROXY headers and TLS records, of all connections.
pub(crate) const ENVELOPE_BYTES: usize = 32 * MIB;
/// What is read of a key log at once, and the secrets that are kept.
pub(crate) const KEY_LOG_BYTES: u64 = 256 << 20;
pub(crate) const TLS_SECRETS: usize = 250_000;
/// The sequence numbers that are tried behind a hole in TLS.
pub(crate) const TLS_MISSED_RECORDS: u64 = 4096;
/// How many bytes may be decrypted, also in vain, for each byte of a TLS connection.
pub(crate) const TLS_TRIALS_PER_BYTE: u64 = 256;
/// Different reasons why TLS on some port was not decrypted.
pub(crate) const TLS_CAUSES: usize = 100;
/// What is kept to find and compare the legs of relays, and how much of that to replay one second leg.
pub(crate) const RELAY_BYTES: usize = 16 * MIB;
pub(crate) const RELAY_HELD_BYTES: usize = 64 << 10;
/// With more files than this, they are taken for one rotation, and their clocks are not compared.
pub(crate) const COMPARED_FILES: usize = 8;

/// The viewer's opens, closes, gaps and failed dials; the oldest go first.
pub(crate) const VIEWER_HAPPENINGS: usize = 200_000;
/// The largest groups that the viewer lists, the minutes of a chart, and the records that show their growth.
pub(crate) const VIEWER_GROUPS: usize = 10_000;
pub(crate) const VIEWER_MINUTES: usize = 1_000_000;
pub(crate) const VIEWER_GROWTHS: usize = 4_000_000;

/// A line, an element or an object of the files that `reconcile` reads.
pub(crate) const STORED_RECORD_BYTES: u64 = 16 << 20;
/// Records and rows that `reconcile` cannot tell apart by the columns that it compares.
pub(crate) const EQUAL_ROWS: usize = 250_000;
/// The settings file.
pub(crate) const SETTINGS_BYTES: u64 = 1 << 20;
