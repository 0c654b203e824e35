//! The decoder, on captures made here and on other people's.

#![allow(clippy::unwrap_used)]

mod build;
mod files;
mod links;
mod messages;
mod mutations;
mod reassembly;
mod reference;
mod tshark;

use serde_json::Value;
use switchback_decode::{Decoder, Error};

/// Every record of a sound capture, as JSON.
fn decode(file: &[u8]) -> Vec<Value> {
    let (records, fault) = decode_all(file);
    assert!(fault.is_none(), "{fault:?}");
    records
}

/// The records before a fault, and the fault.
fn decode_all(file: &[u8]) -> (Vec<Value>, Option<Error>) {
    let mut records = Vec::new();
    let read = Decoder::new(file).and_then(|mut decoder| {
        decoder
            .try_for_each(|record| record.map(|it| records.push(serde_json::to_value(it).unwrap())))
    });
    (records, read.err())
}

/// One field of every record.
fn column(records: &[Value], field: &str) -> Value {
    records.iter().map(|record| record[field].clone()).collect()
}
