//! The rules of CRANE, with their sections in RFC 3423.

use super::wire::header::NAME as RFC;
use crate::dissect::model::rules;

rules! {
    FRAMING "crane.framing" Error [RFC "3"]
        "The bytes where a message must begin are no valid header. The usual cause is a wrong Message Length in the message before. Decoding resumes at the next plausible header.";
    UNFINISHED "crane.message.unfinished" Error as Lapse [RFC "3"]
        "A message stopped short of its Message Length, and the rest did not come within the timeout. The usual cause is a length that is too large.";
    HEADER_TYPE "crane.header.type" Error [RFC "3"]
        "The Message ID is not assigned.";
    DIRECTION "crane.direction" Error [RFC "4"]
        "A peer sent a message that only the other peer may send. The server is the one that dials.";
    BODY_LENGTH "crane.body.length" Error [RFC "4"]
        "The counts and lengths in a message do not fit its Message Length, give or take three bytes of padding.";
    TEXT_PADDING "crane.text.padding" Warning [RFC "4.6, 4.11, 4.13"]
        "A text is padded with bytes other than 0, which often leaks its sender's memory.";
    NAME_EMPTY "crane.name.empty" Error [RFC "4.11, 4.13"]
        "A session or a key has an empty name. Both are mandatory.";
    NAME_DUPLICATE "crane.name.duplicate" Error [RFC "4.11, 4.13"]
        "Two sessions of a client, or two keys of a template, have the same name.";
    CONNECT_NOT_FIRST "crane.connect.not-first" Error [RFC "4.5"]
        "The first message on a connection is not the server's CONNECT.";
    FLOW_NOT_STARTED "crane.flow.not-started" Error [RFC "2.7, 4.6"]
        "The client sent templates or DATA before the server had sent START for that session.";
    FLOW_AFTER_STOP "crane.flow.after-stop" Error [RFC "2.7, 4.3"]
        "The client sent DATA after it had acknowledged STOP.";
    TEMPLATE_NOT_SENT "crane.template.not-sent" Error as Lapse [RFC "2.5, 2.6"]
        "The client acknowledged START or START NEGOTIATE but sent no templates, although the connection stayed open beyond the timeout.";
    TEMPLATE_NOT_ACKNOWLEDGED "crane.template.not-acknowledged" Error [RFC "2.5"]
        "DATA uses a template set that the server has not yet accepted with FINAL TMPL DATA ACK.";
    TEMPLATE_UNKNOWN "crane.template.unknown" Error [RFC "4.16"]
        "DATA names a template that was never published in its session, so the server cannot decode the record.";
    TEMPLATE_CONFIG_ID "crane.template.config-id" Error [RFC "4.16"]
        "A record names a configuration that was never published in its session.";
    TEMPLATE_ACK_CONFIG "crane.template.ack-config" Error [RFC "4.7, 4.9"]
        "A template ACK carries another configuration ID than the templates that it acknowledges.";
    TEMPLATE_CHANGES_AFTER_FINAL "crane.template.changes-after-final" Error [RFC "4.9"]
        "The server answered FINAL TMPL DATA with TMPL DATA ACK. It has one chance to propose changes, and must accept the final set.";
    TEMPLATE_DIFFERS "crane.template.differs" Error [RFC "2.4"]
        "Two servers of one session were given different templates under one configuration ID. A record that goes to both would be read in two ways.";
    TEMPLATE_CONFIG_REUSED "crane.template.config-reused" Error [RFC "2.4"]
        "TMPL DATA brings other keys under a configuration ID that the server has already accepted. Records that cross it are read with the wrong template.";
    TEMPLATE_DUPLICATE_ID "crane.template.duplicate-id" Error [RFC "4.6"]
        "Two templates of one set, or two keys of one template, share an ID.";
    TEMPLATE_KEY_TYPE "crane.template.key-type" Error [RFC "4.6"]
        "A key has an undefined type. Its length is unknown, so records can be read only up to it.";
    DATA_STATUS_TEMPLATE "crane.data.status-template" Error [RFC "4.6"]
        "DATA uses a status template, which is for STATUS RSP alone.";
    RECORD_LENGTH "crane.record.length" Error [RFC "4.6, 4.16"]
        "A record is shorter than the enabled keys of its template, or longer by more than three bytes of padding.";
    RECORD_VALUE "crane.record.value" Error [RFC "4.6, 4.16"]
        "A value is illegal for its type: a Boolean above 1, or a UTF-8 or UTF-16 string that is not so encoded.";
    DSN_SYNC_MISSING "crane.dsn.sync-missing" Error [RFC "2.7"]
        "DATA lacks the S bit, from which the server takes its initial DSN: as the first on a connection, after the flow was stopped and started, or on returning from another server.";
    DSN_GAP "crane.dsn.gap" Error [RFC "2.7"]
        "The DSN jumps forward without the S bit, so records were skipped. Going back is a retransmission, and legal.";
    DSN_DUPLICATE_FLAG "crane.dsn.duplicate-flag" Error [RFC "2.7"]
        "A record that another server has had was sent without the D bit, so nothing warns the billing system that it may have it twice.";
    DSN_REUSED "crane.dsn.reused" Error [RFC "2.7, 4.16"]
        "A record carries the DSN of a different one from the same boot. A billing system that removes duplicates by DSN will drop it.";
    DSN_FAILOVER_LOSS "crane.dsn.failover-loss" Error [RFC "2.7"]
        "Delivery resumed on another connection beyond records that no server had acknowledged. The client must send those again.";
    ACK_UNSENT "crane.ack.unsent" Error [RFC "4.17"]
        "A DATA ACK names a DSN beyond any that was sent. It is ignored.";
    ACK_REGRESS "crane.ack.regress" Warning [RFC "4.17"]
        "A DATA ACK names a DSN below that of an earlier one. ACKs are cumulative, so it is ignored.";
    ACK_CONFIG_ID "crane.ack.config-id" Warning [RFC "4.17"]
        "A DATA ACK names a configuration that was never published. It still acknowledges.";
    ACK_MISSING "crane.ack.missing" Error as AckMissing [RFC "2.7"]
        "Records were never acknowledged, although the connection stayed open beyond the timeout. It is reported once, for the first of them.";
    ACK_SLOW "crane.ack.slow" Warning as AckSlow [RFC "2.7"]
        "Records were acknowledged after the timeout, by when the client may have turned to another server. It is reported once, for the first of them.";
    UNANSWERED "crane.request.unanswered" Error as Lapse [RFC "2.8"]
        "A request never got its response, although the connection stayed open beyond the timeout.";
    ORPHAN_RESPONSE "crane.request.orphan-response" Error [RFC "2.8"]
        "A response matches no open request by type, session and Request ID.";
    STATUS_TEMPLATE "crane.status.template" Error [RFC "4.20"]
        "STATUS RSP uses a template that is no status template.";
}
