//! `show ldp`.

use std::time::Instant;

use anyhow::Result;
use clap::Subcommand;
use ipnetwork::IpNetwork;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::Name;
use super::rows::Rows;
use crate::ldp::Ldp;

/// What `show ldp` can show.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, Subcommand)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum LdpSubject {
    /// The neighbours and their sessions; with a router ID, its addresses and capabilities too
    Neighbors(Name),
    /// The labels given and received; with a prefix or a neighbour, only those
    Bindings(Name),
    /// The Hello adjacencies
    Discovery(Name),
}

pub(super) async fn show(ldp: &Ldp, subject: LdpSubject, rows: &mut Rows) -> Result<()> {
    let now = Instant::now();
    match subject {
        LdpSubject::Neighbors(name) => {
            let mut neighbors = Vec::new();
            for view in ldp.read(|speaker| speaker.neighbors(now)).unwrap_or_default() {
                let mut row = serde_json::to_value(view)?;
                if let (None, Value::Object(fields)) = (&name.name, &mut row) {
                    fields.retain(|_, value| !value.is_array());
                }
                neighbors.push(row);
            }
            rows.only(name).send(neighbors).await
        }
        LdpSubject::Discovery(name) => {
            rows.only(name)
                .send(ldp.read(|speaker| speaker.adjacencies(now)).unwrap_or_default())
                .await
        }
        LdpSubject::Bindings(mut name) => {
            let prefix = name.name.as_deref().filter(|name| name.contains('/'));
            let bindings = match prefix.map(str::parse::<IpNetwork>).transpose()? {
                Some(prefix) => {
                    name.name = Some(format!("{}/{}", prefix.network(), prefix.prefix()));
                    ldp.read(|speaker| speaker.bindings_of(prefix))
                }
                None => ldp.read(|speaker| speaker.bindings()),
            };
            rows.only(name).send(bindings.unwrap_or_default()).await
        }
    }
}
