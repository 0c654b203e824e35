//! Watches an imaginary LSP with Y.1711, on a virtual clock: `cargo run -p switchback-oam --example watch`.
//!
//! The "network" is the `match` below. A real driver would put each payload under the LSP's labels
//! and the OAM alert label, and sleep until the earliest `poll_timeout`.

use std::time::{Duration, Instant};

use switchback_oam::y1711::{Event, Frequency, Pdu, Probe, Sink, SinkConfig, Source, Ttsi};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let start = Instant::now();
    let probe = Probe::Ffd(Frequency::MS_10);
    let ours = Ttsi::new("192.0.2.1".parse()?, 1);
    let mut source = Source::new(start, ours, probe);
    let mut other = Source::new(start, Ttsi::new("192.0.2.9".parse()?, 4), probe);
    let mut sink = Sink::new(start, SinkConfig::new(probe, Some(ours)));

    for millisecond in 0..1000 {
        let now = start + Duration::from_millis(millisecond);
        let (good, stray) = (source.poll_transmit(now), other.poll_transmit(now));
        let arriving = match millisecond {
            100..200 => [None, None],  // a black hole
            400..500 => [None, stray], // swapped with another LSP
            700..800 => [good, stray], // another LSP leaks in
            _ => [good, None],
        };
        for payload in arriving.iter().flatten().map(Pdu::encode) {
            sink.handle_pdu(now, &Pdu::decode(&payload)?);
        }
        sink.handle_timeout(now);
        while let Some(event) = sink.poll_event() {
            match event {
                Event::Raised(fault) => {
                    let stray = fault.stray.map(|stray| format!(", probes from {stray}"));
                    println!("{millisecond:4} ms  {}{}", fault.defect, stray.unwrap_or_default());
                }
                Event::Cleared(defect) => println!("{millisecond:4} ms  {defect} cleared"),
                other => println!("{millisecond:4} ms  {other:?}"),
            }
        }
    }
    Ok(())
}
