//! Writes pcapng, for recordings and exports.

use std::borrow::Cow;
use std::io::{self, Write};
use std::time::Duration;

use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption, InterfaceTsResolution,
};
use pcap_file::pcapng::blocks::interface_statistics::{InterfaceStatisticsBlock, InterfaceStatisticsOption};
use pcap_file::pcapng::blocks::opt_common::CommonOption;
use pcap_file::pcapng::blocks::unknown::UnknownBlock;
use pcap_file::pcapng::{PcapNgBlock, PcapNgWriter};

use super::net::link::from_dlt;
use super::{DEFINITIONS_BLOCK, DEFINITIONS_MAGIC, Packet};

/// Writes one section, and describes each interface before its first packet.
pub(crate) struct PcapngWriter<W: Write> {
    /// Holds one block. Writing to each kind of output directly would compile the whole encoder for each.
    encoder: PcapNgWriter<Vec<u8>>,
    output: W,
    /// The link type of each interface that was described.
    links: Vec<u32>,
    written: u64,
}

fn since_epoch(time_ns: i64) -> Duration {
    Duration::from_nanos(time_ns.max(0) as u64)
}

impl<W: Write> PcapngWriter<W> {
    pub fn new(mut output: W) -> io::Result<Self> {
        let mut encoder = PcapNgWriter::new(Vec::new()).map_err(io::Error::other)?;
        output.write_all(encoder.get_mut())?;
        Ok(Self { encoder, output, links: Vec::new(), written: 0 })
    }

    fn block<'a>(&mut self, block: impl PcapNgBlock<'a>) -> io::Result<()> {
        self.encoder.get_mut().clear();
        self.written += self.encoder.write_pcapng_block(block).map_err(io::Error::other)? as u64;
        self.output.write_all(self.encoder.get_mut())
    }

    fn interface(&mut self, link: u32) -> io::Result<u32> {
        if let Some(index) = self.links.iter().position(|known| *known == link) {
            return Ok(index as u32);
        }
        let options = vec![InterfaceDescriptionOption::IfTsResol(InterfaceTsResolution::NANO)];
        self.block(InterfaceDescriptionBlock { linktype: from_dlt(link).into(), snaplen: 0, options })?;
        self.links.push(link);
        Ok(self.links.len() as u32 - 1)
    }

    /// Writes a packet with its own comment, followed by `remarks`.
    pub fn packet(&mut self, packet: &Packet<'_>, remarks: &[String]) -> io::Result<()> {
        let own = Some(String::from_utf8_lossy(packet.comment))
            .filter(|comment| !comment.is_empty() && comment.len() < 1 << 16);
        let comments = own.into_iter().chain(remarks.iter().map(|remark| Cow::Borrowed(remark.as_str())));
        let block = EnhancedPacketBlock {
            interface_id: self.interface(packet.link)?,
            timestamp: since_epoch(packet.time_ns),
            original_len: packet.wire_len.max(packet.data.len()) as u32,
            data: Cow::Borrowed(packet.data),
            options: comments.map(|comment| EnhancedPacketOption::Common(CommonOption::Comment(comment))).collect(),
        };
        self.block(block)
    }

    /// Records that the capture was still running at `time_ns`, which timeouts depend on, and how
    /// many packets it had dropped by then.
    pub fn statistics(&mut self, time_ns: i64, dropped: u64) -> io::Result<()> {
        self.ensure_interface()?;
        let options = (dropped > 0).then_some(InterfaceStatisticsOption::IsbOsDrop(dropped)).into_iter().collect();
        self.block(InterfaceStatisticsBlock { interface_id: 0, timestamp: since_epoch(time_ns), options })
    }

    pub fn definitions(&mut self, text: &str) -> io::Result<()> {
        self.ensure_interface()?;
        let mut value = format!("{DEFINITIONS_MAGIC}{text}").into_bytes();
        value.resize(value.len().next_multiple_of(4), b' ');
        self.block(UnknownBlock { type_: DEFINITIONS_BLOCK, length: value.len() as u32 + 12, value: value.into() })
    }

    pub fn output(&mut self) -> &mut W {
        &mut self.output
    }

    /// libpcap refuses a file without an interface.
    fn ensure_interface(&mut self) -> io::Result<()> {
        if self.links.is_empty() { self.interface(super::LINK_RAW).map(drop) } else { Ok(()) }
    }

    pub fn finish(&mut self) -> io::Result<()> {
        self.ensure_interface()?;
        self.flush()
    }

    pub fn written(&self) -> u64 {
        self.written
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.output.flush()
    }
}
