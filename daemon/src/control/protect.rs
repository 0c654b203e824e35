//! `switchback protect`.

use anyhow::Result;
use clap::Args;
use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use serde::{Deserialize, Serialize};
use switchback_router::Command;

use super::Name;
use super::rows::{Rows, selector_rows};
use crate::shared::Shared;

const COMMANDS: [(&str, &str); 5] = [
    ("lockout", "Keep traffic on the working LSP, whatever happens"),
    ("force", "Keep traffic on the protection LSP, even if that fails"),
    ("manual-to-protection", "Move traffic to the protection LSP, until either LSP fails"),
    ("manual-to-working", "Move traffic to the working LSP, until either LSP fails"),
    ("clear", "Withdraw the standing command, and end a wait to restore"),
];

/// An operator's command to a tunnel's selector (Y.1720 §7.1.4.1).
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, Args)]
pub struct Order {
    /// The tunnel
    tunnel: String,
    /// What its selector is to do
    #[arg(value_parser = command())]
    command: Command,
}

fn command() -> impl TypedValueParser<Value = Command> {
    let values = COMMANDS.map(|(name, help)| PossibleValue::new(name).help(help));
    PossibleValuesParser::new(values).try_map(|name| serde_json::from_value(name.into()))
}

/// Carries the order out, and answers with the selector as it then stands.
pub(super) async fn execute(shared: &Shared, order: Order, rows: &mut Rows) -> Result<()> {
    shared.step(|router, now| router.protect(now, &order.tunnel, order.command))?;
    rows.only(Name { name: Some(order.tunnel) }).send(selector_rows(shared).await).await
}
