//! Live capture from a network interface, through libpcap.

use std::time::{Duration, Instant};

use super::Error;
use super::net::link::from_dlt;
use super::packet::{Item, Packet};
use crate::capture::NoteKind;

const PRIVILEGE: &str =
    "run as root, or allow it once with `sudo setcap cap_net_raw,cap_net_admin+ep $(command -v baseview)`";
/// How long a quiet interface is left alone. libpcap's own timeout is not promised to fire.
const POLL: Duration = Duration::from_millis(20);

/// The kernel hands over a block of its buffer when this has passed, however little it holds. So
/// the buffer's 128 blocks outlast a stall of half a minute on a quiet link.
const BLOCK_TIMEOUT: Duration = Duration::from_millis(250);
/// How often drops and the carrier are looked at.
const STATUS_PERIOD: Duration = Duration::from_millis(500);

enum Stage {
    Running,
    /// Passing on what was captured before the stop at this time.
    Draining {
        stopped_ns: i64,
        since: Instant,
    },
    Ended,
}

/// A network interface that is open for capturing.
pub(super) struct Interface {
    capture: pcap::Capture<pcap::Active>,
    name: String,
    link: u32,
    buffer: Vec<u8>,
    polled_at: Instant,
    dropped: u32,
    is_up: bool,
    was_idle: bool,
    stage: Stage,
}

fn now_ns() -> i64 {
    jiff::Timestamp::now().as_nanosecond() as i64
}

impl Interface {
    pub fn open(name: &str, filter: Option<&str>) -> Result<Self, Error> {
        let activate = || {
            let inactive = pcap::Capture::from_device(name)?.promisc(name != "any").snaplen(262_144);
            inactive.buffer_size(32 << 20).timeout(BLOCK_TIMEOUT.as_millis() as i32).open()?.setnonblock()
        };
        let mut capture = activate().map_err(|error| {
            let reason = error.to_string();
            if reason.to_lowercase().contains("permi") {
                return Error::new(name, format!("no permission to capture; {PRIVILEGE}"));
            }
            let names: Vec<_> =
                pcap::Device::list().unwrap_or_default().into_iter().map(|device| device.name).collect();
            Error::new(name, format!("{reason}; the interfaces are {}", names.join(", ")))
        })?;
        if let Some(filter) = filter {
            capture
                .filter(filter, true)
                .map_err(|error| Error::new(name, format!("bad capture filter `{filter}`: {error}")))?;
        }
        let link = from_dlt(capture.get_datalink().0 as u32);
        Ok(Self {
            capture,
            name: name.to_owned(),
            link,
            buffer: Vec::new(),
            polled_at: Instant::now(),
            dropped: 0,
            is_up: true,
            was_idle: false,
            stage: Stage::Running,
        })
    }

    /// From now on it gives what is still buffered, and then ends.
    pub fn stop(&mut self) {
        if matches!(self.stage, Stage::Running) {
            self.stage = Stage::Draining { stopped_ns: now_ns(), since: Instant::now() };
        }
    }

    fn newly_dropped(&mut self) -> u64 {
        let total = self.capture.stats().map_or(self.dropped, |stats| stats.dropped.wrapping_add(stats.if_dropped));
        total.wrapping_sub(std::mem::replace(&mut self.dropped, total)).into()
    }

    /// libpcap waits in silence for an interface that is down.
    fn poll_status(&mut self) -> Option<Item<'static>> {
        let device =
            pcap::Device::list().ok().and_then(|devices| devices.into_iter().find(|device| device.name == self.name));
        let is_up = device.is_none_or(|device| device.flags.is_up() && device.flags.is_running());
        if is_up != std::mem::replace(&mut self.is_up, is_up) {
            return Some(Item::Carrier { is_up, time_ns: now_ns() });
        }
        self.polled_at = Instant::now();
        Some(self.newly_dropped())
            .filter(|dropped| *dropped > 0)
            .map(|dropped| Item::Statistics { time_ns: None, dropped })
    }

    fn end(&mut self, stopped_ns: i64) -> Item<'static> {
        self.stage = Stage::Ended;
        Item::Statistics { time_ns: self.is_up.then_some(stopped_ns), dropped: self.newly_dropped() }
    }

    pub fn next(&mut self) -> Item<'_> {
        if matches!(self.stage, Stage::Ended) {
            return Item::End;
        }
        if let Some(item) = (self.polled_at.elapsed() >= STATUS_PERIOD).then(|| self.poll_status()).flatten() {
            return item;
        }
        if std::mem::take(&mut self.was_idle) {
            std::thread::sleep(POLL);
        }
        let read = self.capture.next_packet().map(|packet| {
            packet.data.clone_into(&mut self.buffer);
            #[allow(clippy::useless_conversion, reason = "the widths differ by platform")]
            let time_ns =
                i64::from(packet.header.ts.tv_sec) * 1_000_000_000 + i64::from(packet.header.ts.tv_usec) * 1000;
            (time_ns, packet.header.len as usize)
        });
        match (read, &self.stage) {
            (Ok((time_ns, _)), &Stage::Draining { stopped_ns, .. }) if time_ns > stopped_ns => self.end(stopped_ns),
            (Ok((time_ns, wire_len)), _) => {
                Item::Packet(Packet { time_ns, link: self.link, data: &self.buffer, wire_len, comment: &[] })
            }
            (Err(_), &Stage::Draining { stopped_ns, since }) if since.elapsed() > 2 * BLOCK_TIMEOUT + POLL => {
                self.end(stopped_ns)
            }
            (Err(pcap::Error::TimeoutExpired), _) => {
                self.was_idle = true;
                Item::Idle
            }
            (Err(error), _) => {
                self.stage = Stage::Ended;
                Item::Note {
                    kind: NoteKind::Damaged,
                    text: format!("capturing stopped: {error}"),
                    file: self.name.clone(),
                }
            }
        }
    }
}
