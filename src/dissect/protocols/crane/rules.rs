//! The rules of CRANE, with their sections in RFC 3423.

use super::wire::header::NAME as RFC;
use crate::dissect::model::rules;

rules! {
    FRAMING "crane.framing" Error [RFC "3"]
        demands "Each message must begin with a header, where the Message Length of the one before ends."
        "The bytes where a message must begin are no valid header. The usual cause is a wrong Message Length in the message before. Decoding resumes at the next plausible header.";
    UNFINISHED "crane.message.unfinished" Error as Lapse [RFC "3"]
        demands "Message Length must count exactly the bytes of the message, with its header."
        "A message stopped short of its Message Length, and the rest did not come within the timeout. The usual cause is a length that is too large.";
    HEADER_TYPE "crane.header.type" Error [RFC "3"]
        demands "A message must have one of the assigned Message IDs."
        "The Message ID is not assigned.";
    DIRECTION "crane.direction" Error [RFC "4"]
        demands "Each peer may send only the messages of its own role."
        "A peer sent a message that only the other peer may send. The server is the one that dials.";
    BODY_LENGTH "crane.body.length" Error [RFC "4"]
        demands "The fields of a message must fill its Message Length, apart from padding."
        "The counts and lengths in a message do not fit its Message Length, give or take three bytes of padding.";
    TEXT_PADDING "crane.text.padding" Warning [RFC "4.6, 4.11, 4.13"]
        demands "A text is padded with zeros to a multiple of four bytes."
        "A text is padded with bytes other than 0, which often leaks its sender's memory.";
    NAME_EMPTY "crane.name.empty" Error [RFC "4.11, 4.13"]
        demands "Each session and each key must have a name."
        "A session or a key has an empty name. Both are mandatory.";
    NAME_DUPLICATE "crane.name.duplicate" Error [RFC "4.11, 4.13"]
        demands "The name of a session must be unique in its client, and that of a key in its template."
        "Two sessions of a client, or two keys of a template, have the same name.";
    CONNECT_NOT_FIRST "crane.connect.not-first" Error [RFC "4.5"]
        demands "The server must open each connection with CONNECT."
        "The first message on a connection is not the server's CONNECT.";
    FLOW_NOT_STARTED "crane.flow.not-started" Error [RFC "2.7, 4.6"]
        demands "A client may send templates and records only after the server's START."
        "The client sent templates or DATA before the server had sent START for that session.";
    FLOW_AFTER_STOP "crane.flow.after-stop" Error [RFC "2.7, 4.3"]
        demands "A client must send no more records once it has acknowledged STOP."
        "The client sent DATA after it had acknowledged STOP.";
    TEMPLATE_NOT_SENT "crane.template.not-sent" Error as Lapse [RFC "2.5, 2.6"]
        demands "A client must send its templates when a session starts or a negotiation is asked for."
        "The client acknowledged START or START NEGOTIATE but sent no templates, although the connection stayed open beyond the timeout.";
    TEMPLATE_NOT_ACKNOWLEDGED "crane.template.not-acknowledged" Error [RFC "2.5"]
        demands "A client may use a template set only after the server has accepted it."
        "DATA uses a template set that the server has not yet accepted with FINAL TMPL DATA ACK.";
    TEMPLATE_UNKNOWN "crane.template.unknown" Error [RFC "4.16"]
        demands "A record must name a template of its session."
        "DATA names a template that was never published in its session, so the server cannot decode the record.";
    TEMPLATE_CONFIG_ID "crane.template.config-id" Error [RFC "4.16"]
        demands "A record must name the configuration of a published template set."
        "A record names a configuration that was never published in its session.";
    TEMPLATE_ACK_CONFIG "crane.template.ack-config" Error [RFC "4.7, 4.9"]
        demands "A template ACK must repeat the configuration ID of the templates that it answers."
        "A template ACK carries another configuration ID than the templates that it acknowledges.";
    TEMPLATE_CHANGES_AFTER_FINAL "crane.template.changes-after-final" Error [RFC "4.9"]
        demands "A server must accept the final templates with FINAL TMPL DATA ACK."
        "The server answered FINAL TMPL DATA with TMPL DATA ACK. It has one chance to propose changes, and must accept the final set.";
    TEMPLATE_DIFFERS "crane.template.differs" Error [RFC "2.4"]
        demands "All servers of a session must be given the same templates."
        "Two servers of one session were given different templates under one configuration ID. A record that goes to both would be read in two ways.";
    TEMPLATE_CONFIG_REUSED "crane.template.config-reused" Error [RFC "2.4"]
        demands "A changed template set must get a new configuration ID."
        "TMPL DATA brings other keys under a configuration ID that the server has already accepted. Records that cross it are read with the wrong template.";
    TEMPLATE_DUPLICATE_ID "crane.template.duplicate-id" Error [RFC "4.6"]
        demands "The ID of a template must be unique in its set, and that of a key in its template."
        "Two templates of one set, or two keys of one template, share an ID.";
    TEMPLATE_KEY_TYPE "crane.template.key-type" Error [RFC "4.6"]
        demands "Each key must have one of the defined types."
        "A key has an undefined type. Its length is unknown, so records can be read only up to it.";
    DATA_STATUS_TEMPLATE "crane.data.status-template" Error [RFC "4.6"]
        demands "A status template may be used only in STATUS RSP."
        "DATA uses a status template, which is for STATUS RSP alone.";
    RECORD_LENGTH "crane.record.length" Error [RFC "4.6, 4.16"]
        demands "A record must hold exactly the enabled keys of its template, apart from padding."
        "A record is shorter than the enabled keys of its template, or longer by more than three bytes of padding.";
    RECORD_VALUE "crane.record.value" Error [RFC "4.6, 4.16"]
        demands "Each value must be encoded as the type of its key prescribes."
        "A value is illegal for its type: a Boolean above 1, or a UTF-8 or UTF-16 string that is not so encoded.";
    DSN_SYNC_MISSING "crane.dsn.sync-missing" Error [RFC "2.7"]
        demands "The first record that a server gets after a start or a failover must have the S bit."
        "DATA lacks the S bit, from which the server takes its initial DSN: as the first on a connection, after the flow was stopped and started, or on returning from another server.";
    DSN_GAP "crane.dsn.gap" Error [RFC "2.7"]
        demands "The DSN must rise by one with each new record."
        "The DSN jumps forward without the S bit, so records were skipped. Going back is a retransmission, and legal.";
    DSN_DUPLICATE_FLAG "crane.dsn.duplicate-flag" Error [RFC "2.7"]
        demands "A record that was already sent to another server must have the D bit."
        "A record that another server has had was sent without the D bit, so nothing warns the billing system that it may have it twice.";
    DSN_REUSED "crane.dsn.reused" Error [RFC "2.7, 4.16"]
        demands "Each record of a session must have a DSN of its own."
        "A record carries the DSN of a different one from the same boot. A billing system that removes duplicates by DSN will drop it.";
    DSN_FAILOVER_LOSS "crane.dsn.failover-loss" Error [RFC "2.7"]
        demands "After a failover, a client must send again each record that was not acknowledged."
        "Delivery resumed on another connection beyond records that no server had acknowledged. The client must send those again.";
    ACK_UNSENT "crane.ack.unsent" Error [RFC "4.17"]
        demands "A DATA ACK must name the last record that the server has received in sequence."
        "A DATA ACK names a DSN beyond any that was sent. It is ignored.";
    ACK_REGRESS "crane.ack.regress" Warning [RFC "4.17"]
        demands "A DATA ACK covers all records up to its DSN, so that DSN never falls."
        "A DATA ACK names a DSN below that of an earlier one. ACKs are cumulative, so it is ignored.";
    ACK_CONFIG_ID "crane.ack.config-id" Warning [RFC "4.17"]
        demands "A DATA ACK carries the ID of a published configuration."
        "A DATA ACK names a configuration that was never published. It still acknowledges.";
    ACK_MISSING "crane.ack.missing" Error as AckMissing [RFC "2.7"]
        demands "A server must acknowledge the records that it has received and processed."
        "Records were never acknowledged, although the connection stayed open beyond the timeout. It is reported once, for the first of them.";
    ACK_SLOW "crane.ack.slow" Warning as AckSlow [RFC "2.7"]
        demands "A server acknowledges records before the client gives up on it."
        "Records were acknowledged after the timeout, by when the client may have turned to another server. It is reported once, for the first of them.";
    UNANSWERED "crane.request.unanswered" Error as Lapse [RFC "2.8"]
        demands "Each request must get its response."
        "A request never got its response, although the connection stayed open beyond the timeout.";
    ORPHAN_RESPONSE "crane.request.orphan-response" Error [RFC "2.8"]
        demands "A response must carry the session and the Request ID of its request."
        "A response matches no open request by type, session and Request ID.";
    STATUS_TEMPLATE "crane.status.template" Error [RFC "4.20"]
        demands "STATUS RSP must use a status template."
        "STATUS RSP uses a template that is no status template.";
}
