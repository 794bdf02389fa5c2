//! The values in a report, and the objects whose keys come from the capture.

use serde::de::{DeserializeOwned, MapAccess, Visitor};
use std::borrow::Cow;

use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::value::RawValue;

use super::redact::{Redactor, Text};
use crate::dissect::{self, Secrecy, SecretKind};
use crate::util::text::hex;

/// Integers are exact. Text also stands for addresses, RFC 3339 times, bytes in hex, `NaN` and `inf`.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(untagged)]
pub(crate) enum Value<'a> {
    Bool(bool),
    Unsigned(u64),
    Signed(i64),
    Float(f64),
    Text(Text<'a>),
}

impl Redactor {
    pub fn value<'a>(&self, value: &'a dissect::Value, secrecy: Secrecy) -> Value<'a> {
        if let Secrecy::Secret(kind) = secrecy
            && self.redacts()
        {
            let kind = if matches!(value, dissect::Value::Address(_)) { SecretKind::Host } else { kind };
            return Value::Text(self.secret(kind, value.plain()));
        }
        match *value {
            dissect::Value::Bool(flag) => Value::Bool(flag),
            dissect::Value::Unsigned(number) => Value::Unsigned(number),
            dissect::Value::Signed(number) => Value::Signed(number),
            dissect::Value::Float(number) if number.is_finite() => Value::Float(number),
            dissect::Value::Bytes(ref bytes) => Value::Text(Text::public(hex(bytes))),
            _ => Value::Text(Text::public(value.plain())),
        }
    }

    /// A total, which may have more than 64 bits.
    pub fn sum(&self, total: i128) -> Sum {
        if self.redacts() {
            Sum::Pseudonym(self.secret(SecretKind::Value, total.to_string()))
        } else {
            Sum::Exact(total)
        }
    }
}

/// Text only when redacted.
#[derive(Serialize, JsonSchema)]
#[serde(untagged)]
pub(crate) enum Sum {
    Exact(i128),
    Pseudonym(Text<'static>),
}

// serde's own reading of an untagged enum knows no integer above 64 bits.
impl<'de> Deserialize<'de> for Sum {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let json = Box::<RawValue>::deserialize(deserializer)?;
        let pseudonym = |_| Self::Pseudonym(serde_json::from_str(json.get()).unwrap_or_default());
        Ok(json.get().parse().map_or_else(pseudonym, Self::Exact))
    }
}

/// An object whose keys keep their order. The keys are names of fields, which are public.
#[derive(Debug)]
pub(crate) struct Members<'a, V>(pub Vec<(Cow<'a, str>, V)>);

impl<'a, Key: Into<Cow<'a, str>>, V> FromIterator<(Key, V)> for Members<'a, V> {
    fn from_iter<I: IntoIterator<Item = (Key, V)>>(members: I) -> Self {
        Self(members.into_iter().map(|(key, value)| (key.into(), value)).collect())
    }
}

impl<V: Serialize> Serialize for Members<'_, V> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|(key, value)| (key, value)))
    }
}

/// A member of another type comes from a later release, and is passed over.
impl<'de, V: DeserializeOwned> Deserialize<'de> for Members<'_, V> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self(Vec::new()))
    }
}

impl<'de, V: DeserializeOwned> Visitor<'de> for Members<'_, V> {
    type Value = Self;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut object: A) -> Result<Self, A::Error> {
        while let Some((key, value)) = object.next_entry::<String, serde_json::Value>()? {
            self.0.extend(serde_json::from_value(value).ok().map(|value| (key.into(), value)));
        }
        Ok(self)
    }
}
