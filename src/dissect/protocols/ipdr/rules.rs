//! The rules of IPDR/SP, with their sections in version 2.1 of its specification.

use super::wire::header::NAME as SP;
use crate::dissect::model::rules;

rules! {
    FRAMING "ipdr.framing" Error [SP "3.2"]
        demands "Each message must begin with a header, where the messageLen of the one before ends."
        "The bytes where a message must begin are no valid header. The usual cause is a wrong messageLen in the message before. Decoding resumes at the next plausible header.";
    HEADER_TYPE "ipdr.header.type" Error [SP "3.2"]
        demands "A message must have one of the assigned IDs."
        "No revision assigns this message ID.";
    DIRECTION "ipdr.direction" Error [SP "4"]
        demands "Each peer may send only the messages of its own role."
        "A peer sent a message that only the other peer may send. The first such message of a connection settles who is the exporter.";
    HEADER_FLAGS "ipdr.header.flags" Warning [SP "3.2"]
        demands "messageFlags is unused, and is set to 0."
        "messageFlags is not 0, although no flag is defined.";
    BODY_LENGTH "ipdr.body.length" Error [SP "3, 4"]
        demands "All fields of a message must lie within its messageLen."
        "Fields, counts or lengths run past the end of the message, so a strict peer cannot decode it. Bytes that are left over are fine.";
    BODY_VALUE "ipdr.body.value" Warning [SP "4"]
        demands "A text is encoded in UTF-8, and a boolean as 0 or 1."
        "Outside a record, a text is not UTF-8, or a boolean is neither 0 nor 1.";
    CONNECT_NOT_FIRST "ipdr.connect.not-first" Error [SP "4.1.1"]
        demands "The peer that opens a connection must begin with CONNECT."
        "The connection does not begin with a CONNECT from the peer that dialled.";
    CONNECT_REPEATED "ipdr.connect.repeated" Error [SP "4.1.1"]
        demands "CONNECT is sent once on each connection."
        "A second CONNECT came on one connection.";
    AFTER_DISCONNECT "ipdr.connect.after-disconnect" Error [SP "4.1.3"]
        demands "A peer must send nothing after its DISCONNECT."
        "A peer sent a message after its own DISCONNECT. Closing without a DISCONNECT is legal.";
    ERROR_NOT_CLOSED "ipdr.error.not-closed" Error [SP "4.2"]
        demands "A peer that reports an error of the whole connection must close that connection."
        "After an ERROR without the session bit, its sender must close the connection. It sent something other than DISCONNECT, or stayed past the timeout.";
    CAPABILITY "ipdr.capability.not-negotiated" Error [SP "4.1"]
        demands "A capability may be used only if both peers have offered it."
        "A peer used template negotiation, a second session or a structured type, although not both peers had offered that capability.";
    KEEP_ALIVE_EXPIRED "ipdr.keep-alive.expired" Error as Lapse [SP "4.6.5"]
        demands "A peer must send some message within each keepAliveInterval that the other peer has asked for."
        "A peer was silent for longer than the keepAliveInterval of the other peer. The interval that a peer announces binds the other side, not itself.";
    FLOW_NOT_STARTED "ipdr.flow.not-started" Error [SP "2.13.2"]
        demands "An exporter may start a session only after the collector's FLOW_START."
        "The exporter sent TEMPLATE_DATA, SESSION_START or DATA before the collector had sent FLOW_START.";
    FLOW_AFTER_STOP "ipdr.flow.after-stop" Error [SP "2.9, 4.3.3"]
        demands "An exporter must stop sending records after the collector's FLOW_STOP."
        "DATA still came when the timeout had passed after FLOW_STOP. Earlier DATA may have been queued, and is legal.";
    SESSION_NOT_STARTED "ipdr.session.not-started" Error [SP "2.10"]
        demands "An exporter must send SESSION_START before the first record."
        "DATA came before SESSION_START.";
    SESSION_AFTER_STOP "ipdr.session.after-stop" Error [SP "4.3.4"]
        demands "An exporter must send no more records after its SESSION_STOP."
        "DATA came after SESSION_STOP.";
    SESSION_NOT_STOPPED "ipdr.session.not-stopped" Error [SP "2.6.3"]
        demands "A session must be stopped before its templates change or it starts again."
        "TEMPLATE_DATA or SESSION_START came while the session was running. SESSION_STOP must come first.";
    TEMPLATE_NOT_ACKNOWLEDGED "ipdr.template.not-acknowledged" Error [SP "2.13.2"]
        demands "A session may start only after the collector has accepted its templates."
        "SESSION_START came before the collector had accepted the latest templates with FINAL_TEMPLATE_DATA_ACK.";
    TEMPLATE_UNKNOWN "ipdr.template.unknown" Error [SP "4.4.1, 4.5.1"]
        demands "A record must name a template of its configuration."
        "DATA names a template that its configuration does not have.";
    TEMPLATE_CONFIG_ID "ipdr.template.config-id" Error [SP "4.4.1, 4.5.1"]
        demands "A record must name the configuration of a published template set."
        "DATA names a configuration that was never published.";
    TEMPLATE_CONFIG_REUSED "ipdr.template.config-reused" Error [SP "2.6.3, 4.4.1"]
        demands "A changed template set must get a new configuration ID."
        "TEMPLATE_DATA brings a new set under a configuration ID, other than 0, that the session has used on this connection.";
    TEMPLATE_ACK_CONFIG "ipdr.template.ack-config" Error [SP "4.4.2"]
        demands "MODIFY_TEMPLATE must repeat the configuration ID of the templates that it answers."
        "MODIFY_TEMPLATE carries another configuration ID than the TEMPLATE_DATA that it answers.";
    TEMPLATE_CHANGES_AFTER_FINAL "ipdr.template.changes-after-final" Error [SP "2.13.2"]
        demands "A collector may ask for changes only to templates that are offered as negotiable."
        "MODIFY_TEMPLATE answers anything but negotiable TEMPLATE_DATA.";
    TEMPLATE_KEY_TYPE "ipdr.template.key-type" Error [SP "4.4"]
        demands "Each field must have one of the defined types."
        "The base type of a field, the low byte of its typeId, is undefined. Nothing from that field on can be read.";
    TEMPLATE_DUPLICATE_ID "ipdr.template.duplicate-id" Error [SP "4.4"]
        demands "Each template of a set must have its own ID."
        "Two templates of one set share an ID.";
    RECORD_LENGTH "ipdr.record.length" Error [SP "4.5.1"]
        demands "A record must hold exactly the enabled fields of its template."
        "A record ends early, or leaves more bytes over than its disabled fields of fixed size would take.";
    RECORD_VALUE "ipdr.record.value" Error [SP "2.3.1"]
        demands "Each value must be encoded as the type of its field prescribes."
        "A boolean is neither 0 nor 1, a string is not UTF-8, or an address or UUID has no known form.";
    DSN_GAP "ipdr.dsn.gap" Error [SP "2.10"]
        demands "The sequence number must rise by one with each record of a session."
        "Within a running session the sequence number jumps forward. The collector should drop all that follows. A jump that SESSION_START announces is legal.";
    DSN_BELOW_START "ipdr.dsn.below-start" Warning [SP "2.10, 4.3.2"]
        demands "The first record of a session has the number that SESSION_START announced."
        "The first DATA has a lower number than SESSION_START announced. A strict collector discards such records.";
    DSN_DUPLICATE_FLAG "ipdr.dsn.duplicate-flag" Error [SP "2.12.2"]
        demands "A record that another collector may have received must have the duplicate flag."
        "A record went again, to another collector, without the duplicate flag. It may be billed twice.";
    DSN_FAILOVER_LOSS "ipdr.dsn.failover-loss" Error [SP "2.12.2"]
        demands "An exporter must send again each record that was not acknowledged, or say that it was dropped."
        "A document resumed beyond records that were never acknowledged, and more of them than droppedRecordCount admits.";
    DSN_REUSED "ipdr.dsn.reused" Error [SP "2.10, 4.3.2"]
        demands "A document and a sequence number together must name one record."
        "A record differs from the unacknowledged one with the same document and number. A billing system that removes duplicates will drop one of them.";
    ACK_UNSENT "ipdr.ack.unsent" Error [SP "4.5.2"]
        demands "DATA_ACK must name the last record that the collector has received in sequence."
        "DATA_ACK names a record that was not sent. Repeating the last DATA_ACK is legal.";
    ACK_REGRESS "ipdr.ack.regress" Warning [SP "4.5.2"]
        demands "DATA_ACK covers all records up to its number, so that number never falls."
        "DATA_ACK names a lower number than an earlier one did.";
    ACK_CONFIG_ID "ipdr.ack.config-id" Warning [SP "4.5.2"]
        demands "DATA_ACK carries the ID of a published configuration."
        "DATA_ACK names a configuration that was never published. It still acknowledges.";
    ACK_MISSING "ipdr.ack.missing" Error as AckMissing [SP "2.12.1, 4.3.2"]
        demands "A collector must acknowledge each record within the exporter's ackTimeInterval."
        "A record waited for longer than ackTimeInterval, and was never acknowledged. It is reported once per run of waiting records.";
    ACK_SLOW "ipdr.ack.slow" Warning as AckSlow [SP "2.12.1, 4.3.2"]
        demands "A collector must acknowledge each record within the exporter's ackTimeInterval."
        "A record was acknowledged later than ackTimeInterval allows. It is reported once per run of waiting records.";
    ACK_SEQUENCE_INTERVAL "ipdr.ack.sequence-interval" Warning as Lapse [SP "2.12.1, 4.3.2"]
        demands "A collector must send DATA_ACK when ackSequenceInterval records are waiting for it."
        "ackSequenceInterval records were waiting, and DATA_ACK took more than a second. The exporter has to pause meanwhile.";
    WINDOW_OVERRUN "ipdr.window.overrun" Warning [SP "4.3.2, 4.5"]
        demands "An exporter keeps at most ackSequenceInterval records unacknowledged."
        "The exporter has more than twice ackSequenceInterval records unacknowledged.";
    UNANSWERED "ipdr.request.unanswered" Error as Lapse [SP "2.8, 2.13.2"]
        demands "Each request must get its response, or an ERROR."
        "A request got neither its response nor an ERROR, and the timeout passed.";
    ORPHAN_RESPONSE "ipdr.request.orphan-response" Error [SP "2.8, 2.13.2"]
        demands "A response may be sent only to a request."
        "A response came although no such request was open.";
}
