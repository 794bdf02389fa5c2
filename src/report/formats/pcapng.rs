//! Copies the packets of chosen connections, with violations as packet comments.

use std::io::{self, Write};

use foldhash::HashSet;

use crate::analysis::ViolationSurvey;
use crate::capture::{Assembler, Input, Item, Packet, PcapngWriter, Transport};
use crate::util::pair::Pair;

/// A longer silence may be a hole in the capture.
const SILENCE_NS: i64 = 5_000_000_000;

/// What a pass over the input shows.
enum Seen<'a> {
    /// With its frame number, whether it is wanted, and the earlier IP fragments that it completes.
    Packet(&'a Packet<'a>, u64, bool, &'a [u64]),
    /// The capture has dropped so many packets in all.
    Dropped(u64),
    /// A recording carries the definitions of connections that began in an earlier file.
    Definitions(&'a str),
}

/// Returns the streams that were part of others, and until when the capture provably watched after
/// the last wanted packet.
fn scan(
    input: &Input,
    survey: &ViolationSurvey,
    streams: &HashSet<u64>,
    packets: u64,
    mut visit: impl FnMut(Seen<'_>) -> io::Result<()>,
) -> io::Result<(Vec<(u64, u64)>, i64)> {
    let exchanges = survey.chosen.iter().filter(|connection| connection.transport == Transport::Udp);
    let exchanges: HashSet<_> = exchanges
        .flat_map(|connection| [connection.addresses, Pair(connection.addresses.1, connection.addresses.0)])
        .collect();
    let mut capture = input.open(false).map_err(io::Error::other)?;
    let mut assembler = Assembler::tracking_merges();
    let mut watched_ns = 0i64;
    let mut is_watching = false;
    let mut dropped_in_all = 0u64;
    loop {
        match capture.next_item() {
            Item::Packet(_) if assembler.frame() >= packets => break,
            Item::Packet(packet) => {
                let stream = assembler.add(&packet, &mut |_| {});
                let is_wanted = streams.contains(&stream)
                    || assembler.datagram_ends().is_some_and(|ends| exchanges.contains(&ends));
                is_watching = is_wanted || is_watching && packet.time_ns.saturating_sub(watched_ns) < SILENCE_NS;
                watched_ns = if is_watching { packet.time_ns } else { watched_ns };
                visit(Seen::Packet(&packet, assembler.frame(), is_wanted, assembler.joined_frames()))?;
            }
            Item::Statistics { time_ns, dropped: 0 } if is_watching => {
                watched_ns = watched_ns.max(time_ns.unwrap_or(0));
            }
            Item::Statistics { dropped: dropped @ 1.., .. } => {
                dropped_in_all = dropped_in_all.saturating_add(dropped);
                visit(Seen::Dropped(dropped_in_all))?;
            }
            Item::Definitions(text) => visit(Seen::Definitions(&text))?,
            Item::NextFile => assembler.end_source(&mut |_| {}),
            Item::End => break,
            _ => {}
        }
    }
    assembler.finish(&mut |_| {});
    Ok((assembler.merges().to_vec(), watched_ns))
}

/// `survey` has seen so many `packets` of the input, which may have grown since.
pub(crate) fn write_pcapng(
    input: &Input,
    survey: &ViolationSurvey,
    packets: u64,
    output: impl Write,
) -> io::Result<()> {
    let mut streams: HashSet<u64> =
        survey.chosen.iter().map(|connection| connection.stream).filter(|stream| *stream != 0).collect();
    // Only its last fragment tells which connection a datagram belongs to, and only data which is a copy.
    let mut fragments = HashSet::default();
    let (merges, _) = scan(input, survey, &streams, packets, |seen| {
        if let Seen::Packet(_, _, true, joined) = seen {
            fragments.extend(joined.iter().copied());
        }
        Ok(())
    })?;
    for (stream, into) in merges.into_iter().rev() {
        streams.extend(streams.contains(&into).then_some(stream));
    }
    let mut writer = PcapngWriter::new(output)?;
    let mut time_ns = 0;
    let mut dropped = 0;
    let (_, watched_ns) = scan(input, survey, &streams, packets, |seen| match seen {
        Seen::Packet(packet, frame, is_wanted, _) if is_wanted || fragments.contains(&frame) => {
            time_ns = packet.time_ns;
            writer.packet(packet, survey.comments.get(&frame).map_or(&[][..], Vec::as_slice))
        }
        Seen::Packet(..) => Ok(()),
        Seen::Definitions(text) => writer.definitions(text),
        Seen::Dropped(in_all) => {
            dropped = in_all;
            writer.statistics(time_ns, dropped)
        }
    })?;
    // A missing ACK is proven by the time that passed, which the other packets showed.
    writer.statistics(watched_ns, dropped)?;
    writer.finish()
}
