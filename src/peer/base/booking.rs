//! The services that an agent offers, and bookings that fit them (sections 5.1 to 5.4).

use super::messages::time;
use crate::dissect::protocols::base::wire::expression::{self, Domains};
use crate::dissect::protocols::base::wire::registry::{CONFIGURABLE, KEY, LOAD};
use crate::dissect::protocols::base::wire::value::{self, STRING, TIME};
use crate::dissect::protocols::base::wire::version::Version;
use crate::peer::usage::now;
use crate::peer::writer::Writer;
use crate::util::bytes::tail;

/// How many values of each kind are tried on a domain.
const CANDIDATES: usize = 64;

/// A service as it is registered.
#[derive(Clone, Debug)]
pub struct Offer {
    /// The message type that books it.
    pub request: u8,
    pub id: u16,
    pub name: Vec<u8>,
    pub parameters: Vec<OfferedParameter>,
}

/// A parameter as it is registered.
#[derive(Clone, Debug)]
pub struct OfferedParameter {
    pub group: u16,
    pub id: u16,
    pub name: Vec<u8>,
    pub data_type: u8,
    pub domain: Vec<u8>,
}

/// A value in a booking or a record. A STRING is without its length.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ParameterValue {
    pub id: u16,
    pub data_type: u8,
    pub bytes: Vec<u8>,
}

/// The settings of a policy or an account.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Booking {
    pub service: u16,
    pub values: Vec<ParameterValue>,
}

pub fn write_values(writer: Writer, values: &[ParameterValue]) -> Writer {
    writer.u16(values.len() as u16).each(values, |writer, value| {
        let writer = writer.u16(value.id).u8(value.data_type);
        if value.data_type == STRING { writer.short_string(&value.bytes) } else { writer.bytes(&value.bytes) }
    })
}

impl Booking {
    pub fn encode(&self) -> Vec<u8> {
        write_values(Writer::default().u16(self.service), &self.values).0
    }

    pub fn value(&self, parameter: u16) -> Option<&ParameterValue> {
        self.values.iter().find(|value| value.id == parameter)
    }
}

impl OfferedParameter {
    pub fn is_key(&self) -> bool {
        self.group & KEY != 0
    }

    /// The value that `text` spells, if it fits the data type.
    pub fn value(&self, text: &str) -> Option<ParameterValue> {
        let bytes = match self.data_type {
            STRING => text.as_bytes().to_vec(),
            TIME => time(text.parse().ok()?),
            _ => {
                let number: i128 = text.parse().ok()?;
                let width = value::width(self.data_type, Version::V3)?;
                let bytes = tail(&number.to_be_bytes(), size_of::<i128>() - width).to_vec();
                (value::integer(self.data_type, &bytes) == Some(number)).then_some(bytes)?
            }
        };
        Some(ParameterValue { id: self.id, data_type: self.data_type, bytes })
    }

    /// Distinct values within the domain, led by those of `preferred` that fit.
    pub fn members(&self, preferred: &[String]) -> Vec<ParameterValue> {
        let usual = (1..=CANDIDATES).map(|number| match self.data_type {
            STRING => format!("baseview{number}"),
            TIME => (now() / 86_400 * 86_400 + number as i64).to_string(),
            _ => number.to_string(),
        });
        let candidates = preferred.iter().cloned().chain(usual).chain(expression::examples(&self.domain, CANDIDATES));
        let mut domains = Domains::default();
        let domain =
            domains.compile(&self.domain, self.data_type, Version::V3).ok().filter(|_| !self.domain.is_empty());
        let mut members = Vec::new();
        for value in candidates.filter_map(|text| self.value(&text)) {
            if domain.is_none_or(|domain| domains.allows(domain, self.data_type, &value.bytes))
                && !members.contains(&value)
            {
                members.push(value);
            }
        }
        members
    }
}

impl Offer {
    pub fn encode(&self) -> Vec<u8> {
        let start =
            Writer::default().u8(self.request).u16(self.id).short_string(&self.name).u8(self.parameters.len() as u8);
        let write = |writer: Writer, parameter: &OfferedParameter| {
            let named = writer.u16(parameter.group).u16(parameter.id).short_string(&parameter.name);
            named.u8(parameter.data_type).short_string(&parameter.domain)
        };
        start.each(&self.parameters, write).0
    }

    pub fn keys(&self) -> impl Iterator<Item = &OfferedParameter> {
        self.parameters.iter().filter(|parameter| parameter.is_key())
    }

    /// Whether two bookings of this service are for the same customer.
    pub fn is_same_key(&self, one: &Booking, other: &Booking) -> bool {
        one.service == other.service && self.keys().all(|key| one.value(key.id) == other.value(key.id))
    }

    /// A booking of every load, with the first setting that each domain allows. `None` if `key` gives none.
    pub fn booking(&self, key: impl Fn(&OfferedParameter) -> Option<ParameterValue>) -> Option<Booking> {
        let mut values = Vec::new();
        for parameter in &self.parameters {
            if parameter.is_key() {
                values.push(key(parameter)?);
            } else if parameter.group & LOAD != 0 {
                // Naming a load books it. Its value has no meaning.
                values.extend(parameter.value("0"));
            } else if parameter.group & CONFIGURABLE != 0 {
                values.extend(parameter.members(&[]).into_iter().next());
            }
        }
        Some(Booking { service: self.id, values })
    }

    /// Bookings for one customer each.
    pub fn literal_bookings<'a>(&'a self, preferred: &'a [String]) -> impl Iterator<Item = Booking> + 'a {
        (0..CANDIDATES).map_while(move |index| {
            self.booking(|key| {
                let members = key.members(preferred);
                members.get(index).or(members.first()).cloned()
            })
        })
    }

    /// A booking for all customers. Only a STRING can hold an expression.
    pub fn booking_for_all(&self) -> Option<Booking> {
        self.booking(|key| key.value(".*"))
    }

    /// The same booking with another setting, if a parameter allows two.
    pub fn changed(&self, booking: &Booking) -> Option<Booking> {
        let mut settings =
            self.parameters.iter().filter(|parameter| parameter.group & (CONFIGURABLE | KEY | LOAD) == CONFIGURABLE);
        let other = settings
            .find_map(|setting| setting.members(&[]).into_iter().find(|value| !booking.values.contains(value)))?;
        let values =
            booking.values.iter().map(|value| if value.id == other.id { other.clone() } else { value.clone() });
        Some(Booking { service: booking.service, values: values.collect() })
    }
}
