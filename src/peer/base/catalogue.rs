//! The services of baseview's own agent. Their narrow domains show whether an engine reads them.

use super::booking::{Offer, OfferedParameter};
use super::messages::{ACCOUNTADDREQ, ACCOUNTUNSUSPENDREQ, POLICYADDREQ};
use crate::dissect::protocols::base::wire::registry::{CONFIGURABLE, KEY, LOAD};
use crate::dissect::protocols::base::wire::value::{DOUBLE, DWORD, STRING};

// Every service has its key first. Those for policies go on with the other two.
pub const CUSTOMER: u16 = 1;
pub const AMOUNT: u16 = 2;
pub const INTERVAL: u16 = 3;

pub const POLICY_SERVICES: u32 = 2;
const TRAFFIC: u16 = 1;
const HOTSPOT: u16 = 2;

/// The load type of octets that add up (section 7.3).
const SUM_OF_OCTETS: &[u8] = b"\x01\x04\x0b";

fn parameter(group: u16, id: u16, name: &str, data_type: u8, domain: &[u8]) -> OfferedParameter {
    OfferedParameter { group, id, name: name.into(), data_type, domain: domain.to_vec() }
}

pub fn offers() -> Vec<Offer> {
    let customer = parameter(KEY, CUSTOMER, "customer", STRING, br"\a{1,24}");
    let voucher = parameter(KEY, CUSTOMER, "voucher", STRING, br"[VW]\d{8,12}");
    let policy_service = |id, name: &str, key| {
        let amount = parameter(LOAD, AMOUNT, "octets", DOUBLE, SUM_OF_OCTETS);
        let interval = parameter(CONFIGURABLE, INTERVAL, "interval", DWORD, br"[1-9]\d{,3}");
        Offer { request: POLICYADDREQ, id, name: name.into(), parameters: vec![key, amount, interval] }
    };
    let account_service =
        |request: u8| Offer { request, id: request.into(), name: "account".into(), parameters: vec![customer.clone()] };
    let policy_services =
        [policy_service(TRAFFIC, "traffic", customer.clone()), policy_service(HOTSPOT, "hotspot", voucher)];
    policy_services.into_iter().chain((ACCOUNTADDREQ..=ACCOUNTUNSUSPENDREQ).step_by(2).map(account_service)).collect()
}

/// The key of a service's customer with this number.
pub fn customer(service: u16, number: u64) -> String {
    if service == HOTSPOT { format!("V{number:08}") } else { format!("customer{number}") }
}
