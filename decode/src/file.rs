//! Frames out of pcap and pcapng files.
//!
//! pcap-parser's own readers expect a whole header from one read and hide the cause of I/O errors,
//! so its block parsers are driven from a buffer here. A pipe may deliver a byte at a time.

use std::io::{self, Cursor, ErrorKind, Read};
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use flate2::read::MultiGzDecoder;
use nom::bytes::streaming::take;
use nom::{Needed, Offset};
use pcap_parser::{Block, InterfaceDescriptionBlock, PcapError};

use crate::{Error, Origin};

const CHUNK: usize = 64 << 10;
const LARGEST_RECORD: usize = 16 << 20;
const MOST_INTERFACES: usize = 1 << 16;
const LONGEST_NAME: usize = 128;
/// The start of the year 10000, which RFC 3339 cannot write.
const END_OF_TIME: u64 = 253_402_300_800;
/// Blocks that are passed over here, but that Wireshark numbers as frames: obsolete Packet Blocks,
/// journal entries and custom blocks.
const NUMBERED_BLOCKS: [u32; 4] = [2, 9, 0xBAD, 0x4000_0BAD];

const GZIP: &[u8] = b"\x1F\x8B";
const PCAPNG: &[u8] = b"\n\r\r\n";
/// The formats of pcap, each in either byte order.
const PCAP: [u32; 3] = [MICROSECOND, NANOSECOND, KUZNETZOV];
const MICROSECOND: u32 = 0xA1B2_C3D4;
const NANOSECOND: u32 = 0xA1B2_3C4D;
const KUZNETZOV: u32 = 0xA1B2_CD34;

/// What people bring in place of a capture: its first bytes, what it is, and the remedy.
const LOOKALIKES: [(&[u8], &str, &str); 9] = [
    (GZIP, "compressed twice", "pipe it through `zcat`"),
    (b"\x28\xB5\x2F\xFD", "compressed with zstd", "pipe it through `zstdcat`"),
    (b"\xFD7zX", "compressed with xz", "pipe it through `xzcat`"),
    (b"BZh", "compressed with bzip2", "pipe it through `bzcat`"),
    (b"\x04\x22\x4D\x18", "compressed with LZ4", "pipe it through `lz4cat`"),
    (b"PK\x03\x04", "a zip archive", "unpack it first"),
    (b"snoo", "a snoop file", "convert it with `editcap -F pcapng`"),
    (b"GMBU", "a Network Monitor file", "convert it with `editcap -F pcapng`"),
    (b"\xFF\xFE", "UTF-16 text", "PowerShell's `>` spoils a capture, so write it with `-w FILE`"),
];

pub(crate) struct Frame<'a> {
    pub(crate) origin: Origin,
    pub(crate) link_type: u16,
    pub(crate) bytes: &'a [u8],
}

pub(crate) struct Frames<'a> {
    input: Box<dyn Read + 'a>,
    buffer: Vec<u8>,
    /// The part of `buffer` that has been read and not yet parsed.
    unparsed: Range<usize>,
    /// The bytes parsed so far.
    offset: u64,
    format: Format,
}

/// What the records so far say about those to come.
struct Format {
    kind: Kind,
    big_endian: bool,
    interfaces: Vec<Interface>,
    frames: u64,
}

enum Kind {
    PcapHeader,
    Pcap { record_header: usize, ticks_per_second: u64 },
    Pcapng,
}

struct Interface {
    name: Option<Arc<str>>,
    link_type: u16,
    ticks_per_second: Option<u128>,
    offset_seconds: i64,
}

/// A packet within a record.
struct Packet<'a> {
    interface: u32,
    ticks: Option<u64>,
    bytes: &'a [u8],
}

type Parsed<'a> = nom::IResult<&'a [u8], Option<Packet<'a>>, PcapError<&'a [u8]>>;

impl<'a> Frames<'a> {
    pub(crate) fn open(mut input: Box<dyn Read + 'a>) -> Result<Self, Error> {
        let mut magic = read_magic(&mut input)?;
        if magic.starts_with(GZIP) {
            input = Box::new(MultiGzDecoder::new(Cursor::new(magic).chain(input)));
            magic = read_magic(&mut input)?;
        }
        let kind = recognise(&magic)?;
        let format = Format { kind, big_endian: false, interfaces: Vec::new(), frames: 0 };
        Ok(Self { input, unparsed: 0..magic.len(), buffer: magic, offset: 0, format })
    }

    pub(crate) fn next(&mut self) -> Result<Option<Frame<'_>>, Error> {
        loop {
            let (frames, offset) = (self.format.frames, self.offset);
            let damaged = |reason| Error::Damaged { frames, offset, reason };
            let unparsed = &self.buffer[self.unparsed.clone()];
            let (rest, packet) = match self.format.parse(unparsed) {
                Ok(parsed) => parsed,
                Err(nom::Err::Incomplete(needed)) if !self.format.is_whole_block(unparsed) => {
                    let more = if let Needed::Size(size) = needed { size.get() } else { 1 };
                    let wanted = unparsed.len().saturating_add(more);
                    if wanted > LARGEST_RECORD {
                        return Err(damaged("a record claims to be longer than 16 MiB"));
                    }
                    match self.fill(wanted).map_err(|error| read_error(error, frames))? {
                        true => continue,
                        false if self.unparsed.is_empty() => return Ok(None),
                        false => return Err(Error::CutOff { frames }),
                    }
                }
                Err(_) => return Err(damaged("a record's lengths or options are malformed")),
            };
            let length = unparsed.len() - rest.len();
            self.unparsed.start += length;
            self.offset += length as u64;
            if self.format.interfaces.len() > MOST_INTERFACES {
                return Err(damaged("a section describes more than 65,536 interfaces"));
            }
            let Some(Packet { interface, ticks, bytes }) = packet else { continue };
            let interface = self.format.interfaces.get(interface as usize);
            let interface = interface.ok_or(damaged("a frame names no known interface"))?;
            self.format.frames += 1;
            let origin = Origin {
                frame: self.format.frames,
                time: ticks.and_then(|ticks| interface.time(ticks)),
                interface: interface.name.clone(),
                ..Origin::default()
            };
            // Borrowed afresh, because the borrow that was parsed cannot outlive a turn of the loop.
            let start = self.buffer.as_slice().offset(bytes);
            let bytes = &self.buffer[start..start + bytes.len()];
            return Ok(Some(Frame { origin, link_type: interface.link_type, bytes }));
        }
    }

    /// Reads until `wanted` bytes are unparsed; `false` if the file ends first.
    fn fill(&mut self, wanted: usize) -> io::Result<bool> {
        self.buffer.copy_within(self.unparsed.clone(), 0);
        self.unparsed = 0..self.unparsed.len();
        self.buffer.resize(wanted.max(CHUNK), 0);
        while self.unparsed.end < wanted {
            match self.input.read(&mut self.buffer[self.unparsed.end..]) {
                Ok(0) => return Ok(false),
                Ok(length) => self.unparsed.end += length,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(true)
    }
}

impl Format {
    /// Takes one record off the front of `input`.
    fn parse<'a>(&mut self, input: &'a [u8]) -> Parsed<'a> {
        match self.kind {
            Kind::PcapHeader => {
                let (rest, header) = take(24usize)(input)?;
                self.big_endian = header[0] == 0xA1;
                let [magic, .., link_type] = self.words::<6>(header);
                let record_header = if magic == KUZNETZOV { 24 } else { 16 };
                let ticks_per_second = if magic == NANOSECOND { 1_000_000_000 } else { 1_000_000 };
                self.kind = Kind::Pcap { record_header, ticks_per_second };
                self.interfaces.push(Interface {
                    name: None,
                    // The upper half of the field describes the frame check sequence.
                    link_type: link_type as u16,
                    ticks_per_second: Some(ticks_per_second.into()),
                    offset_seconds: 0,
                });
                Ok((rest, None))
            }
            Kind::Pcap { record_header, ticks_per_second } => {
                let (rest, header) = take(record_header)(input)?;
                let [seconds, fraction, length] = self.words(header);
                let (rest, bytes) = take(length)(rest)?;
                let ticks = Some(u64::from(seconds) * ticks_per_second + u64::from(fraction));
                Ok((rest, Some(Packet { interface: 0, ticks, bytes })))
            }
            Kind::Pcapng => {
                let (rest, block) = match self.big_endian {
                    true => pcap_parser::parse_block_be(input)?,
                    false => pcap_parser::parse_block_le(input)?,
                };
                Ok((rest, self.take_block(block)))
            }
        }
    }

    /// The first words of a pcap header. pcap-parser reads Kuznetzov's in one byte order only.
    fn words<const N: usize>(&self, header: &[u8]) -> [u32; N] {
        let read = if self.big_endian { u32::from_be_bytes } else { u32::from_le_bytes };
        std::array::from_fn(|index| read(header.as_chunks().0[index]))
    }

    /// pcap-parser asks for more input even when it is a length inside a whole block that is wrong.
    fn is_whole_block(&self, input: &[u8]) -> bool {
        let (Kind::Pcapng, [kind, length, order, ..]) = (&self.kind, input.as_chunks().0) else {
            return false;
        };
        let big_endian = if kind == PCAPNG { order[0] == 0x1A } else { self.big_endian };
        let read = if big_endian { u32::from_be_bytes } else { u32::from_le_bytes };
        read(*length) as usize <= input.len()
    }

    fn take_block<'a>(&mut self, block: Block<'a>) -> Option<Packet<'a>> {
        let unpadded = |data: &'a [u8], length| data.get(..length as usize).unwrap_or(data);
        match block {
            Block::EnhancedPacket(packet) => {
                let ticks = Some(u64::from(packet.ts_high) << 32 | u64::from(packet.ts_low));
                let bytes = unpadded(packet.data, packet.caplen);
                return Some(Packet { interface: packet.if_id, ticks, bytes });
            }
            Block::SimplePacket(packet) => {
                let bytes = unpadded(packet.data, packet.origlen);
                return Some(Packet { interface: 0, ticks: None, bytes });
            }
            Block::SectionHeader(section) => {
                self.big_endian = section.big_endian();
                self.interfaces.clear();
            }
            Block::InterfaceDescription(block) => {
                self.interfaces.push(Interface::of_pcapng(&block, self.big_endian));
            }
            other => self.frames += u64::from(NUMBERED_BLOCKS.contains(&other.magic())),
        }
        None
    }
}

impl Interface {
    fn of_pcapng(block: &InterfaceDescriptionBlock<'_>, big_endian: bool) -> Self {
        let name = block.if_name().and_then(Result::ok).map(|name| name.trim_end_matches('\0'));
        let base: u128 = if block.if_tsresol & 0x80 == 0 { 10 } else { 2 };
        // pcap-parser reads this option as little-endian in every section.
        let offset = block.if_tsoffset;
        Self {
            name: name.map(|name| name[..name.floor_char_boundary(LONGEST_NAME)].into()),
            link_type: block.linktype.0 as u16,
            ticks_per_second: base.checked_pow((block.if_tsresol & 0x7F).into()),
            offset_seconds: if big_endian { offset.swap_bytes() } else { offset },
        }
    }

    fn time(&self, ticks: u64) -> Option<SystemTime> {
        let (ticks, rate) = (u128::from(ticks), self.ticks_per_second?);
        let seconds = ((ticks / rate) as u64).checked_add_signed(self.offset_seconds)?;
        let nanoseconds = (ticks % rate * 1_000_000_000 / rate) as u32;
        (seconds < END_OF_TIME)
            .then(|| SystemTime::UNIX_EPOCH + Duration::new(seconds, nanoseconds))
    }
}

fn read_magic(input: &mut impl Read) -> Result<Vec<u8>, Error> {
    let mut magic = Vec::new();
    input.take(4).read_to_end(&mut magic).map_err(|error| read_error(error, 0))?;
    Ok(magic)
}

fn recognise(magic: &[u8]) -> Result<Kind, Error> {
    let mut pcap = PCAP.iter().flat_map(|magic| [magic.to_be_bytes(), magic.to_le_bytes()]);
    if magic.is_empty() {
        return Err(Error::Empty);
    } else if magic == PCAPNG {
        return Ok(Kind::Pcapng);
    } else if pcap.any(|known| known.starts_with(magic)) {
        return Ok(Kind::PcapHeader);
    }
    let is_text = magic.iter().all(|byte| byte.is_ascii_graphic() || byte.is_ascii_whitespace());
    let (found, remedy) = match LOOKALIKES.iter().find(|(start, ..)| magic.starts_with(start)) {
        Some(&(_, found, remedy)) => (found, remedy),
        None if is_text => ("text or a tar archive", "give the file that `tcpdump -w FILE` writes"),
        None => ("of an unknown format", "if Wireshark opens it, save it as pcapng"),
    };
    Err(Error::Format { found, remedy })
}

fn read_error(error: io::Error, frames: u64) -> Error {
    // This is how a gzip stream reports that it was cut off.
    if error.kind() == ErrorKind::UnexpectedEof {
        Error::CutOff { frames }
    } else {
        Error::Io(error)
    }
}
