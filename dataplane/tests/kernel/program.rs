//! Running the ingress program on a frame, by BPF_PROG_TEST_RUN.

use aya::programs::{SchedClassifier, TestRun, TestRunOptions, loaded_programs};
use switchback_mpls::Frame;

use super::*;

pub(crate) const TC_ACT_UNSPEC: u32 = u32::MAX;
pub(crate) const TC_ACT_SHOT: u32 = 2;
pub(crate) const TC_ACT_REDIRECT: u32 = 7;
/// Offsets into `struct __sk_buff`.
const PRIORITY: usize = 32;
const IFINDEX: usize = 40;

pub(crate) fn ingress_program(node: &Namespace) -> Result<SchedClassifier> {
    let filters: serde_json::Value =
        serde_json::from_str(&node.shell("tc -j filter show dev eth1 ingress")?)?;
    let id = filters[1]["options"]["prog"]["id"].as_u64().context("no program is attached")?;
    let info = loaded_programs().flatten().find(|info| u64::from(info.id()) == id).unwrap();
    Ok(SchedClassifier::from_program_info(info, "sb_ingress".into())?)
}

/// Gives the last verdict, the frame with its Ethernet header, and the priority. The interface must
/// be in the caller's namespace, and have the address 02:00:00:00:00:01.
pub(crate) fn run(
    program: &SchedClassifier,
    interface: InterfaceId,
    frame: &Frame,
    repeat: u32,
) -> Result<(u32, Vec<u8>, u8)> {
    let data = [
        &[2, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 2][..],
        &(frame.ether_type as u16).to_be_bytes(),
        &frame.bytes,
    ]
    .concat();
    let (mut context, mut context_after, mut after) = ([0; 192], [0; 256], vec![0; 2048]);
    context[IFINDEX..][..4].copy_from_slice(&interface.0.to_ne_bytes());
    let result = program.test_run(TestRunOptions {
        data_in: Some(&data),
        data_out: Some(&mut after),
        ctx_in: Some(&context),
        ctx_out: Some(&mut context_after),
        repeat,
        ..TestRunOptions::default()
    })?;
    after.truncate(result.data_size_out as usize);
    let priority = u32::from_ne_bytes(context_after[PRIORITY..][..4].try_into()?);
    Ok((result.return_value, after, priority as u8))
}
