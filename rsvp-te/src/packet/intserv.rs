//! The Integrated Services objects (RFC 2210 §3), in the shapes that LSPs use.

use bytes::Bytes;
use serde::{Serialize, Serializer};
use switchback_mpls::Bandwidth;

use super::wire::{Wire, as_hex};

/// A single-precision number that compares by its bits, so that even NaN equals itself.
#[derive(Clone, Copy, Debug)]
pub struct Float(pub f32);

impl PartialEq for Float {
    fn eq(&self, other: &Self) -> bool {
        self.0.to_bits() == other.0.to_bits()
    }
}

impl Eq for Float {}

impl Serialize for Float {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_f32(self.0)
    }
}

impl Wire for Float {
    fn read(input: &mut &[u8]) -> Option<Self> {
        u32::read(input).map(|bits| Self(f32::from_bits(bits)))
    }
    fn write(&self, out: &mut Vec<u8>) {
        self.0.to_bits().write(out);
    }
}

/// A token bucket: the body of a SENDER_TSPEC or a FLOWSPEC (RFC 2210 §3.1, §3.2).
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct TrafficSpec {
    /// 1 in a SENDER_TSPEC; 5, controlled load, or 2, guaranteed, in a FLOWSPEC.
    pub service: u8,
    /// Bytes a second.
    pub rate: Float,
    /// The bucket's size in bytes.
    pub burst: Float,
    /// Bytes a second at most.
    pub peak: Float,
    /// Smaller packets count as this size.
    pub min_policed_unit: u32,
    /// The largest packet. In a FLOWSPEC, the path's MTU.
    pub max_packet_size: u32,
    /// The service's further parameters.
    #[serde(serialize_with = "as_hex", skip_serializing_if = "Bytes::is_empty")]
    pub more: Bytes,
}

/// Parameter 127, five words long.
const TOKEN_BUCKET: u32 = 0x7F00_0005;

impl TrafficSpec {
    /// A sender's description of so much traffic.
    pub fn new(bandwidth: Bandwidth, max_packet_size: u32) -> Self {
        let rate = Float(bandwidth.bytes_per_second());
        let (burst, more) = (Float(1000.0), Bytes::new());
        Self { service: 1, rate, burst, peak: rate, min_policed_unit: 0, max_packet_size, more }
    }

    /// The rate; or the peak rate where only that is given, as GMPLS allows (RFC 3473 §2.2).
    pub fn bandwidth(&self) -> Bandwidth {
        let peak_only = self.rate.0 == 0.0 && self.peak.0.is_finite();
        Bandwidth::from_bytes_per_second(if peak_only { self.peak.0 } else { self.rate.0 })
    }
}

/// Takes the header word: version 0, and the number of words that follow.
fn read_header(input: &mut &[u8]) -> Option<()> {
    (u32::read(input)? as usize == input.len() / 4).then_some(())
}

/// Takes a parameter's header, which must be the one expected, and its value.
fn read_parameter<T: Wire>(input: &mut &[u8], header: u32) -> Option<T> {
    (u32::read(input)? == header).then(|| T::read(input))?
}

impl Wire for TrafficSpec {
    fn read(input: &mut &[u8]) -> Option<Self> {
        read_header(input)?;
        let ((service, reserved), words): ((u8, u8), u16) = Wire::read(input)?;
        if reserved != 0 || usize::from(words) != input.len() / 4 {
            return None;
        }
        let (rate, (burst, peak)) = read_parameter(input, TOKEN_BUCKET)?;
        let (min_policed_unit, (max_packet_size, more)) = Wire::read(input)?;
        Some(Self { service, rate, burst, peak, min_policed_unit, max_packet_size, more })
    }

    fn write(&self, out: &mut Vec<u8>) {
        let words = 6 + self.more.len().div_ceil(4) as u32;
        (words + 1, u32::from(self.service) << 24 | words).write(out);
        (TOKEN_BUCKET, (self.rate, (self.burst, self.peak))).write(out);
        (self.min_policed_unit, self.max_packet_size).write(out);
        self.more.write(out);
    }
}

/// What a path offers, composed hop by hop (RFC 2210 §3.3).
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Adspec {
    /// Whether some router on the way lacks Integrated Services.
    pub broken: bool,
    /// The routers so far.
    pub hops: u32,
    /// The narrowest link so far, in bytes a second.
    pub bandwidth: Float,
    /// The least latency, in microseconds.
    pub latency: u32,
    /// The smallest MTU so far.
    pub mtu: u32,
    /// The fragments of the single services.
    #[serde(serialize_with = "as_hex")]
    pub services: Bytes,
}

/// The default general parameters, eight words long.
const GENERAL: u32 = 0x0100_0008;
const BREAK_BIT: u32 = 0x0080_0000;
const HOPS: u32 = 0x0400_0001;
const BANDWIDTH: u32 = 0x0600_0001;
const LATENCY: u32 = 0x0800_0001;
const MTU: u32 = 0x0A00_0001;

/// A path of no links yet, which offers controlled load.
impl Default for Adspec {
    fn default() -> Self {
        let (bandwidth, services) = (Float(f32::INFINITY), Bytes::from_static(&[5, 0, 0, 0]));
        Self { broken: false, hops: 0, bandwidth, latency: 0, mtu: u16::MAX.into(), services }
    }
}

impl Wire for Adspec {
    fn read(input: &mut &[u8]) -> Option<Self> {
        read_header(input)?;
        let general = u32::read(input).filter(|header| header & !BREAK_BIT == GENERAL)?;
        Some(Self {
            broken: general != GENERAL,
            hops: read_parameter(input, HOPS)?,
            bandwidth: read_parameter(input, BANDWIDTH)?,
            latency: read_parameter(input, LATENCY)?,
            mtu: read_parameter(input, MTU)?,
            services: Wire::read(input)?,
        })
    }

    fn write(&self, out: &mut Vec<u8>) {
        let general = if self.broken { GENERAL | BREAK_BIT } else { GENERAL };
        (9 + self.services.len().div_ceil(4) as u32, general).write(out);
        ((HOPS, self.hops), (BANDWIDTH, self.bandwidth)).write(out);
        ((LATENCY, self.latency), (MTU, self.mtu)).write(out);
        self.services.write(out);
    }
}
