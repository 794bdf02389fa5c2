//! Live capture from a network interface, through libpcap.

use super::Error;
use super::packet::{Item, Packet};

const PRIVILEGE: &str =
    "run as root, or allow it once with `sudo setcap cap_net_raw,cap_net_admin+ep $(command -v baseview)`";
/// How long a quiet interface is left alone. libpcap's own timeout is not promised to fire.
const POLL: std::time::Duration = std::time::Duration::from_millis(20);

pub(super) struct Interface {
    capture: pcap::Capture<pcap::Active>,
    name: String,
    link: u32,
    buffer: Vec<u8>,
    statistics_at: std::time::Instant,
    was_idle: bool,
    failed: bool,
}

impl Interface {
    pub fn open(name: &str, filter: Option<&str>) -> Result<Self, Error> {
        let activate = || {
            let inactive = pcap::Capture::from_device(name)?.promisc(name != "any").snaplen(262_144);
            inactive.buffer_size(32 << 20).timeout(10).open()?.setnonblock()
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
        let link = capture.get_datalink().0 as u32;
        let statistics_at = std::time::Instant::now();
        Ok(Self {
            capture,
            name: name.to_owned(),
            link,
            buffer: Vec::new(),
            statistics_at,
            was_idle: false,
            failed: false,
        })
    }

    pub fn dropped(&mut self) -> u64 {
        self.capture.stats().map_or(0, |stats| u64::from(stats.dropped) + u64::from(stats.if_dropped))
    }

    pub fn next(&mut self) -> Item<'_> {
        if self.failed {
            return Item::End;
        }
        if self.statistics_at.elapsed().as_secs() > 0 {
            self.statistics_at = std::time::Instant::now();
            return Item::Statistics { time_ns: 0, dropped: self.dropped() };
        }
        if std::mem::take(&mut self.was_idle) {
            std::thread::sleep(POLL);
        }
        match self.capture.next_packet() {
            Ok(packet) => {
                #[allow(clippy::useless_conversion, reason = "the widths differ by platform")]
                let time_ns =
                    i64::from(packet.header.ts.tv_sec) * 1_000_000_000 + i64::from(packet.header.ts.tv_usec) * 1000;
                packet.data.clone_into(&mut self.buffer);
                Item::Packet(Packet {
                    time_ns,
                    link: self.link,
                    data: &self.buffer,
                    wire_len: packet.header.len as usize,
                    comment: &[],
                })
            }
            Err(pcap::Error::TimeoutExpired) => {
                self.was_idle = true;
                Item::Idle
            }
            Err(error) => {
                self.failed = true;
                Item::Note {
                    kind: "capture.damaged",
                    text: format!("capturing stopped: {error}"),
                    file: self.name.clone(),
                }
            }
        }
    }
}
