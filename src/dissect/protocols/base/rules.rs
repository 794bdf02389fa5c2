//! The rules of BASE, with their sections in each version's draft.

use super::wire::version::{V1_NAME as V1, V3_NAME as V3};
use crate::dissect::model::rules;

rules! {
    FRAMING "base.framing" Error [V3 "4.2", V1 "7.5.2"]
        demands "Each message must begin with a header, where the container length of the message before ends."
        "The bytes where a message must begin are neither an ACK nor a header. The usual cause is a wrong container length in the message before. Decoding resumes at the next plausible header.";
    UNFINISHED "base.message.unfinished" Error as Lapse [V3 "4.2", V1 "7.5.2"]
        demands "The container length must count exactly the bytes that follow the header."
        "A message stopped short of its container length, although all its elements had come or the timeout passed. The usual cause is a length that includes the header.";
    HEADER_TYPE "base.header.type" Error [V3 "4.2", V1 "7.5.2"]
        demands "A message must have one of the assigned types."
        "The message type is not assigned. The message is still listed, and in version 3 an ACK is still due.";
    HEADER_STATE "base.header.state" Error [V3 "4.2-4.7", V1 "7.5.2, 7.6, 7.7"]
        demands "Msg State must be one of the values that the message type allows."
        "Msg State is undefined, or not among the values that the message type allows.";
    HEADER_TRANSACTION_ID "base.header.transaction-id" Error [V3 "4.3, 4.7", V1 "7.5.2"]
        demands "The Transaction ID must be one that the message type and its sender may use."
        "The Transaction ID is not 0 in a message that has none. In version 1 it must also lie in its sender's range: 1 to 32767 for the peer that opened the flow, 32768 to 65535 for the other.";
    HEADER_PEER_ID "base.header.peer-id" Warning [V3 "4.2", V1 "6.4"]
        demands "A peer must keep the identifier that it was given at installation."
        "A peer changed its identifier within a connection. It is assigned at installation, and the engine books records under it.";
    HEADER_DESTINATION "base.header.destination" Error [V1 "7.7"]
        demands "A message of a flow must be addressed to the peer at the other end of that flow."
        "A message of the flow is addressed to another license key than that of the peer at the other end. It would be routed elsewhere, or dropped.";
    HEADER_ELEMENT_COUNT "base.header.element-count" Error [V3 "4.3-4.7", V1 "7.6, 7.7"]
        demands "A message must have as many elements as its type prescribes."
        "The number of message elements is not one that the message type allows.";
    HEADER_FLAGS "base.header.flags" Error [V1 "7.5.2"]
        demands "The E bit and the reserved bits of the header must be 0."
        "The E bit or a reserved bit is set. Version 1 has no encryption, so all three must be clear.";
    ELEMENT_LENGTH "base.element.length" Error [V3 "4.2, 5", V1 "7.5.3"]
        demands "The elements of a message must fill its container exactly."
        "The declared number of elements does not fill the container exactly: an element is cut off, or bytes are left over.";
    ELEMENT_DATA_TYPE "base.element.data-type" Error [V3 "7.1", V1 "9.1"]
        demands "Each value and parameter must have one of the defined data types."
        "A value or a registered parameter has an undefined data type. A value's type gives its length, so nothing behind it can be read.";
    VALUE_UTF8 "base.value.utf8" Error [V3 "7.1"]
        demands "A STRING must be encoded in UTF-8."
        "A STRING is not valid UTF-8. Its invalid bytes are shown as \\xNN.";
    VALUE_NUL "base.value.nul" Warning [V3 "7.1"]
        demands "A STRING is a length and that many bytes, with no terminator."
        "A STRING ends in a NUL, as a C string does. Its length is given before it, so the NUL becomes part of the value. Domains that end so are not checked.";
    VALUE_TIME "base.value.time" Error [V3 "7.1"]
        demands "A TIME must be a real date, time and offset from UTC, in packed BCD."
        "A TIME is not packed BCD with an ASCII sign, or names a date, time or offset that does not exist.";
    DIRECTION "base.direction" Error [V3 "2", V1 "7.4.3"]
        demands "Each peer may send only the message types of its own role."
        "A peer sent a message type that only the other peer may send.";
    NOT_CHECKED_IN "base.fsm.not-checked-in" Error [V3 "4.8"]
        demands "The Check-In must succeed before any other message is sent."
        "A message other than Check-In was sent before the engine had accepted a Check-In.";
    CHECK_IN_REPEATED "base.fsm.check-in-repeated" Error [V3 "4.8"]
        demands "An agent checks in once on each connection."
        "The agent sent CHECKINREQ on a connection on which it is already checked in.";
    SEND_BEFORE_ACK "base.fsm.send-before-ack" Error [V3 "4.8"]
        demands "A peer must wait for the ACK of its message before it sends the next."
        "A peer sent a message while its last one still awaited the ACK byte. Each peer may have one message outstanding.";
    AFTER_DISCONNECT "base.fsm.after-disconnect" Error [V3 "4.8", V1 "7.1"]
        demands "A peer must send nothing after it has announced that it disconnects."
        "A peer sent a message after its own DISCONNECT (version 1: CLOSELNK).";
    IGNORED_DISCONNECT "base.fsm.ignored-disconnect" Error [V3 "4.7, 4.8", V1 "7.1, 7.3.1"]
        demands "A peer must stop sending once the other peer has disconnected."
        "A peer went on sending for longer than the timeout after the other's DISCONNECT (version 1: CLOSE or CLOSELNK) had reached it. Nobody takes such records.";
    LINK_NOT_OPEN "base.link.not-open" Error [V1 "7.1"]
        demands "The link must be opened before any other message is sent."
        "A message was sent before OPENLNKRES had opened the link.";
    FLOW_NOT_OPEN "base.flow.not-open" Error [V1 "7.3"]
        demands "A transaction may begin only on an open flow."
        "A transaction began before OPENRES had opened the flow, or after its sender had closed the flow.";
    FLOW_OPEN_MODE "base.flow.open-mode" Error [V1 "7.7.1, 7.7.2"]
        demands "A flow is either opened or reopened, and is reopened only if the request asks for that."
        "OpenMode is neither 0 nor 1, or OPENRES turns a regular open into a reopen.";
    ACK_MISSING "base.ack.missing" Error as AckMissing [V3 "2, 6"]
        demands "The receiver must acknowledge each message but DISCONNECT with the ACK byte."
        "A message was never acknowledged, although the connection stayed open beyond the timeout. If it is LIFDATA, its records may be lost.";
    ACK_SLOW "base.ack.slow" Warning as AckSlow [V3 "2, 6"]
        demands "The ACK must come before the sender's timeout has passed."
        "An ACK came after the timeout, by when the sender may have given up on the connection.";
    ACK_UNEXPECTED "base.ack.unexpected" Error [V3 "2"]
        demands "An ACK byte may be sent only for a message that awaits one."
        "An ACK byte was sent with nothing to acknowledge, or for DISCONNECT, which takes none.";
    ACK_AFTER_RESPONSE "base.ack.after-response" Error [V3 "4.8"]
        demands "A peer must acknowledge a request before it sends the response."
        "A peer sent its response first, and the ACK of the request behind it. The requester still waits for that ACK, and its state may not let it take a message.";
    UNANSWERED "base.transaction.unanswered" Error as Lapse [V3 "2", V1 "7.4.2"]
        demands "Each request must get its response."
        "A request never got its response, although the connection stayed open beyond the timeout.";
    ORPHAN_RESPONSE "base.transaction.orphan-response" Error [V3 "2", V1 "7.4.2"]
        demands "A response must have the type and the Transaction ID that belong to its request."
        "A response matches no open request by type and Transaction ID.";
    DUPLICATE_ID "base.transaction.duplicate-id" Error [V3 "3", V1 "7.5.2"]
        demands "A Transaction ID must name one transaction of its category."
        "A Transaction ID was used again within its category while its transaction was open or still named a policy, or a LIFDATA was followed by another with the same ID. In version 3 one that was not acknowledged may be.";
    CHECK_IN_FLAGS "base.check-in.flags" Error [V3 "5.6"]
        demands "The D flag may be set only together with the R flag."
        "Check-In has the D flag without the R flag. D describes the former connection, which only a reconnect has.";
    CHECK_IN_RECONNECT "base.check-in.reconnect" Warning as Lapse [V3 "5.6, 6"]
        demands "The R and D flags must tell the engine how the agent's last connection ended."
        "A Check-In misstates how the agent's last connection ended. After one that broke, R must be set and D clear, so that the engine expects repeated records. A reconnect after DISCONNECT must have D set.";
    CHECK_IN_POLICIES "base.check-in.policies" Error [V3 "3.3, 5.6"]
        demands "The P and A flags must tell whether the agent has policies, and whether they run."
        "A Check-In has the P flag although the agent has just confirmed that it has no policies, or the A flag although it has just confirmed a stop.";
    CLONED_ID "base.check-in.cloned-id" Error [V3 "3.1", V1 "6.4"]
        demands "Each agent must have an identifier of its own."
        "Two agents work side by side under one Peer Identifier or license key, as happens when a machine is cloned. The engine cannot tell their records apart.";
    CLOSE_ABRUPT "base.close.abrupt" Warning as Lapse [V3 "4.7", V1 "7.1, 7.6.3"]
        demands "A peer announces that it leaves before it closes the connection."
        "An established link was closed or reset without DISCONNECT (version 1: with a flow open, and without CLOSELNK). A peer that was waiting for an ACK may give up so.";
    SERVICE_TYPE "base.service.type" Error [V3 "5.1", V1 "7.7.5"]
        demands "A service must be registered for a message type that can book it."
        "A service was registered for a message type that cannot have one.";
    SERVICE_DUPLICATE_ID "base.service.duplicate-id" Error [V3 "5.1"]
        demands "Each service of an agent must have its own Service ID."
        "A registration uses a Service ID twice. Later use of that service is not checked.";
    PARAMETER_NUMBERING "base.parameter.numbering" Error [V3 "5.2", V1 "7.7.5"]
        demands "The parameters of a service must be numbered in order, from 1."
        "The parameters of a service are not numbered 1, 2, 3 and so on.";
    EXPRESSION_SYNTAX "base.expression.syntax" Error [V3 "7.4", V1 "9.6"]
        demands "A parameter's domain must be a regular BASE expression."
        "A parameter's domain is no regular BASE expression. Its values are not checked.";
    LOAD_TYPE "base.load-type" Error [V3 "7.2, 7.3", V1 "7.7.5, 9.2"]
        demands "The domain of a load parameter must name a load type."
        "The domain of a load (L) parameter is no load type, so the unit of its values is unknown.";
    SERVICE_UNKNOWN "base.service.unknown" Error [V3 "5.3", V1 "7.7.5"]
        demands "An element may name only a service that the agent has registered."
        "An element names a service that the agent did not register.";
    SERVICE_WRONG_TYPE "base.service.wrong-type" Error [V3 "5.1"]
        demands "A service may be booked only with the message type for which it was registered."
        "A policy was booked on a service that is registered for accounts, or an account on one for policies.";
    PARAMETER_REPEATED "base.parameter.repeated" Warning [V3 "5.4, 5.5", V1 "7.7.34"]
        demands "A record gives one value for each of its parameters."
        "A record has two values for one load parameter. An engine may bill either, or both.";
    PARAMETER_UNKNOWN "base.parameter.unknown" Error [V3 "5.4", V1 "7.7.5"]
        demands "A value must belong to a parameter of its service."
        "A value names a parameter that its service was not registered with.";
    PARAMETER_TYPE "base.parameter.type" Error [V3 "5.2", V1 "7.7.5"]
        demands "A value must have the data type with which its parameter was registered."
        "A value has another data type than its parameter was registered with.";
    PARAMETER_DOMAIN "base.parameter.domain" Error [V3 "5.2", V1 "7.7.5"]
        demands "A value must lie in the domain with which its parameter was registered."
        "A value, or a literal key in a booking, lies outside the domain that its parameter was registered with.";
    PARAMETER_KEY_MISSING "base.parameter.key-missing" Error [V3 "5.2", V1 "7.7.5"]
        demands "A booking must give every key parameter of its service."
        "A booking lacks a key (K) parameter of its service, so the agent cannot tell what it applies to.";

    PARAMETER_GROUP "base.parameter.group" Warning [V3 "5.5", V1 "7.7.34"]
        demands "A record carries only parameters of the groups K, I, L and Z."
        "LIFDATA carries a parameter that is in none of the groups K, I, L and Z. The engine ignores it.";
    POLICY_UNKNOWN "base.policy.unknown" Error [V3 "5.5", V1 "7.3, 7.7.18"]
        demands "A record must name the policy for which its usage was measured."
        "A record names a policy that is not booked, at a time when the capture shows all of the agent's policies. In version 1, records came although nothing was booked since the flow's regular opening. A record that is sent again is excused.";
    POLICY_MISMATCH "base.policy.mismatch" Error [V3 "5.5"]
        demands "A record must have the service and the keys of the policy that it names."
        "A record names another service than its policy was booked for, or a key that is neither the one of that booking nor matched by it. Its usage would be billed to someone else.";
    POLICY_LIST "base.policy.list" Error [V3 "3.1, 5.7"]
        demands "POLICIESRES must list the policies that the agent has, with their present settings."
        "POLICIESRES leaves out a policy that the agent has confirmed, lists one that it cannot have, or shows other settings than a change that it has confirmed.";
    POLICY_NOT_STARTED "base.policy.not-started" Warning [V3 "3.3", V1 "7.7.26, 7.7.32"]
        demands "An agent reports usage only while its policies run."
        "The agent sent LIFDATA while its policies (version 1: its load information flow) were known to be stopped.";
    RECORD_KEY_MISSING "base.record.key-missing" Warning [V3 "5.2, 5.5", V1 "7.7.34"]
        demands "A record says by its key parameters whose usage it is."
        "A record has none of the key (K) parameters of its service, so it does not say whose usage it is.";
    RECORD_LOAD_MISSING "base.record.load-missing" Warning [V3 "5.2, 5.5", V1 "7.7.34"]
        demands "A record gives the usage in its load parameters."
        "A record has none of the load (L) parameters of its service, so nothing can be billed for it.";
    RECORD_INTERVAL "base.record.interval" Error [V3 "5.5"]
        demands "Begin and End must enclose the period in which the usage was measured."
        "A record's End lies before its Begin.";
}
