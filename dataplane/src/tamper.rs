//! Breaking an LSP behind the daemon's back, to show that OAM notices.

use switchback_mpls::Label;
use switchback_mpls::fib::Key;

use crate::error::{Doing, Error, Result};
use crate::netlink::socket::Netlink;
use crate::programs::Programs;
use crate::tables::store::Store;

/// Overwrites the outgoing label of an entry's first leg, in the tables of the caller's network
/// namespace, and gives the label that was there. Call it again with that one to repair the entry.
///
/// A label that the next router does not know makes a black hole; another LSP's label makes this
/// one leak into it; and two such changes swap two LSPs.
pub fn misdirect(key: Key, label: Label) -> Result<Label> {
    let programs = Programs::find(&mut Netlink::open().doing("open a routing socket")?)?;
    let programs = programs.ok_or(Error::NotFound("Switchback is not forwarding here"))?;
    let mut store = Store::open(&programs)?;
    let sends_label = store.get(key.canonical())?.filter(|raw| raw.legs > 0 && raw.stride > 1);
    let mut raw = sends_label.ok_or(Error::NotFound("no entry with this key sends a label"))?;
    let old = std::mem::replace(&mut raw.words[1], label.value());
    store.put(key.canonical(), raw, |_, _| {})?;
    Ok(Label::from_low_bits(old))
}
