//! Copies the packets of chosen connections, with violations as packet comments.

use std::io::{
    Write, {self},
};

use foldhash::HashSet;

use crate::capture::{Assembler, Input, Item, Packet, PcapngWriter, StreamEventKind, Transport};
use crate::pair::Pair;
use crate::report::FirstPass;

/// Shows each packet to `visit` with its frame number, whether it is wanted, and the earlier IP
/// fragments that it completes.
fn scan(
    input: &Input,
    first_pass: &FirstPass,
    packets: u64,
    mut visit: impl FnMut(&Packet<'_>, u64, bool, &[u64]) -> io::Result<()>,
) -> io::Result<i64> {
    let streams: HashSet<u64> =
        first_pass.chosen.iter().map(|connection| connection.stream).filter(|stream| *stream != 0).collect();
    let exchanges = first_pass.chosen.iter().filter(|connection| connection.transport == Transport::Udp);
    let exchanges: HashSet<_> = exchanges
        .flat_map(|connection| [connection.addresses, Pair(connection.addresses.1, connection.addresses.0)])
        .collect();
    let (mut capture, mut assembler, mut end_ns) =
        (input.open(false).map_err(io::Error::other)?, Assembler::default(), 0);
    loop {
        match capture.next_item() {
            Item::Packet(_) if assembler.frame() >= packets => return Ok(end_ns),
            Item::Packet(packet) => {
                let mut is_exchange = false;
                let stream = assembler.add(&packet, &mut |event| {
                    if let StreamEventKind::Datagram { source, destination, .. } = event.kind {
                        is_exchange = exchanges.contains(&Pair(source, destination));
                    }
                });
                end_ns = packet.time_ns;
                visit(&packet, assembler.frame(), is_exchange || streams.contains(&stream), assembler.joined_frames())?;
            }
            Item::Statistics { time_ns, .. } => end_ns = end_ns.max(time_ns),
            Item::End => return Ok(end_ns),
            Item::Note { .. } | Item::Idle => {}
        }
    }
}

/// `first_pass` has seen so many `packets` of the input, which may have grown since.
pub(crate) fn write_pcapng(input: &Input, first_pass: &FirstPass, packets: u64, output: impl Write) -> io::Result<()> {
    // Only its last fragment tells which connection a datagram belongs to.
    let mut fragments = HashSet::default();
    scan(input, first_pass, packets, |_, _, is_wanted, joined| {
        fragments.extend(joined.iter().copied().filter(|_| is_wanted));
        Ok(())
    })?;
    let mut writer = PcapngWriter::new(output)?;
    let end_ns = scan(input, first_pass, packets, |packet, frame, is_wanted, _| {
        let comments = first_pass.comments.get(&frame).map_or(&[][..], Vec::as_slice);
        if is_wanted || fragments.contains(&frame) { writer.packet(packet, comments) } else { Ok(()) }
    })?;
    // A missing ACK is proven by the time that passed, which the other packets showed.
    writer.mark_time(end_ns)?;
    writer.finish()
}
