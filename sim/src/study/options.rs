//! What a study is run under.

use std::str::FromStr;
use std::time::Duration;

use serde::de::{self, Deserialize, Deserializer, Visitor};
use switchback_router::config::Protection;
use toml::{Table, Value};

use crate::harness::{Conditions, Cut};

/// The scheme under which each tunnel of a lab keeps the protection that its file gives it.
pub const AS_CONFIGURED: &str = "configured";

/// How a study is run.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// Some of [`schemes`], or [`AS_CONFIGURED`].
    pub schemes: Vec<String>,
    /// How links and routers fail. Unless carrier tells of it, routers that have no configuration of
    /// their own run BFD at 3.3 ms × 3.
    pub cut: Cut,
    /// How the network behaves once it is set up.
    pub conditions: Conditions,
    /// Changes to every router's configuration.
    pub settings: Vec<Setting>,
    /// How long after a scenario's last event an LSP may still recover.
    pub deadline: Duration,
    /// Decides every random choice.
    pub seed: u64,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            schemes: schemes().into_iter().map(String::from).collect(),
            cut: Cut::Silent,
            conditions: Conditions::default(),
            settings: Vec::new(),
            deadline: Duration::from_secs(2),
            seed: 1,
        }
    }
}

/// Every value that a tunnel's `protection` takes, and then two variants of `segment`.
pub fn schemes() -> Vec<&'static str> {
    /// Serde hands an enum's names to whatever is to deserialise it.
    struct Listener<'a>(&'a mut &'static [&'static str]);

    impl<'de> Deserializer<'de> for Listener<'_> {
        type Error = de::value::Error;

        fn deserialize_enum<V: Visitor<'de>>(
            self,
            _: &str,
            variants: &'static [&'static str],
            visitor: V,
        ) -> Result<V::Value, Self::Error> {
            *self.0 = variants;
            self.deserialize_any(visitor)
        }

        fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Self::Error> {
            Err(de::Error::custom("only the names are wanted"))
        }

        serde::forward_to_deserialize_any! {
            bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf option unit
            unit_struct newtype_struct seq tuple tuple_struct map struct identifier ignored_any
        }
    }

    let mut names = &[][..];
    let _ = Protection::deserialize(Listener(&mut names));
    [names, &["switch-first", "guaranteed"]].concat()
}

/// The `protection` that a scheme gives every tunnel, and what else it sets.
pub(super) fn meaning(scheme: &str) -> (Option<&str>, Option<Setting>) {
    match scheme {
        AS_CONFIGURED => (None, None),
        "switch-first" => (Some("segment"), Some(Setting::new("recovery.activation", scheme))),
        "guaranteed" => (Some("segment"), Some(Setting::new("tunnel.guaranteed", true))),
        protection => (Some(protection), None),
    }
}

/// A key of the configuration and its value, written as `recovery.hold-on=50ms`. One under `tunnel`
/// or `interface` applies to each of them.
#[derive(Clone, Debug, PartialEq)]
pub struct Setting {
    key: String,
    value: Value,
}

impl Setting {
    pub(crate) fn new(key: &str, value: impl Into<Value>) -> Self {
        Self { key: key.into(), value: value.into() }
    }

    pub(super) fn apply(&self, file: &mut Table) {
        set(file, &self.key, &self.value);
    }
}

fn set(table: &mut Table, key: &str, value: &Value) {
    let Some((first, rest)) = key.split_once('.') else {
        return drop(table.insert(key.into(), value.clone()));
    };
    let is_list = ["tunnel", "interface"].contains(&first);
    match table.entry(first).or_insert(if is_list {
        Value::Array(Vec::new())
    } else {
        Table::new().into()
    }) {
        Value::Array(list) => list
            .iter_mut()
            .filter_map(Value::as_table_mut)
            .for_each(|entry| set(entry, rest, value)),
        Value::Table(inner) => set(inner, rest, value),
        // The router will say that it expected no table here.
        plain => *plain = Table::from_iter([(rest.into(), value.clone())]).into(),
    }
}

impl FromStr for Setting {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let expected =
            || format!("expected KEY=VALUE, such as recovery.hold-on=50ms, found {text:?}");
        let (key, value) =
            text.split_once('=').filter(|_| text.len() < 1000).ok_or_else(expected)?;
        Ok(Self::new(key.trim(), value.trim().parse().unwrap_or(Value::from(value.trim()))))
    }
}
