//! What each private object says, for those who read captures.

use serde_json::{Value, json};
use switchback_recovery::ledger::{Needs, Receipt, Risk};
use switchback_recovery::notice::Notice;

use super::*;
use crate::oam::Signal;
use crate::sinks::{Instruction, Status};
use crate::{reverse, treatment};

/// An object's contents under its name; `None` if it is another vendor's or cannot be read.
pub fn describe(object: &Private) -> Option<Value> {
    let (data, alone) = (&object.data[..], std::slice::from_ref(object));
    Some(match Some(object.c_type).filter(|&c_type| object.is(c_type))? {
        NOTICE => json!({ "failure_notice": Notice::decode(data).ok()? }),
        SEGMENTS_WANTED => json!({ "segments_wanted": Segment::decode_list(data).ok()? }),
        SEGMENTS_READY => json!({ "segments_ready": Segment::decode_list(data).ok()? }),
        BACKUP => json!({ "shared_backup": true }),
        GUARANTEED => json!({ "guaranteed": true }),
        NEEDS => json!({ "needs": needs(&Needs::decode(data).ok()?) }),
        RECEIPT => {
            let Receipt { link, is_admitted, reserve, peak } = Receipt::decode(data).ok()?;
            json!({ "receipt": { "link": link, "admitted": is_admitted, "reserve": reserve, "peak": peak } })
        }
        SINK => json!({ "sink": instruction(Instruction::find(alone)?) }),
        SINK_STATUS => {
            let Status { selected, request, failed: [working, protection], serial, obeyed } =
                Status::find(alone)?;
            json!({ "sink_status": {
                "selected": selected, "request": request, "serial": serial, "obeyed": obeyed,
                "working_failed": working, "protection_failed": protection,
            }})
        }
        OAM => {
            let Signal { config, phase, trail } = Signal::decode(data)?;
            json!({ "oam": { "probes": config, "phase": phase, "trail": trail } })
        }
        OAM_DISARMED => json!({ "oam_disarmed": true }),
        RETURN_PREFIXES => json!({ "return_prefixes": Vec::from_iter(reverse::from_object(data)) }),
        MODEL => {
            let (model, ttl) = treatment::signalled_model(object)?;
            json!({ "tunnelling": { "model": model, "ttl": ttl } })
        }
        Private::URGENT => json!({ "urgent": u32::from_be_bytes(*data.first_chunk()?) }),
        _ => return None,
    })
}

fn needs(needs: &Needs) -> Value {
    let entry = |(risk, bandwidth)| match risk {
        Risk::Link(address) => json!({ "link": address, "bandwidth": bandwidth }),
        Risk::Router(router) => json!({ "router": router, "bandwidth": bandwidth }),
        Risk::Group(group) => json!({ "srlg": group, "bandwidth": bandwidth }),
    };
    needs.iter().map(entry).collect()
}

fn instruction(instruction: Instruction) -> Value {
    match instruction {
        Instruction::Select { settings, command, serial } => json!({
            "mode": "select", "command": command, "serial": serial,
            "hold_off_ms": settings.hold_off.as_millis(),
            "wait_to_restore_ms": settings.wait_to_restore.map(|wait| wait.as_millis()),
        }),
        Instruction::Deduplicate { window } => json!({ "mode": "deduplicate", "window": window }),
        Instruction::Report => json!({ "mode": "report" }),
    }
}
