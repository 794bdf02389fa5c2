"""Writes a starting corpus for each target from the repository's captures."""

import struct
from collections.abc import Iterator
from pathlib import Path

HERE = Path(__file__).parent
EXPRESSIONS = [rb"[a-z]{2,12}\-\d+", rb"^\a*$(x|\w0a0d)", rb"!(ab|\b00)?.{,3}\S"]
FILTERS = [
    'type in {LIFDATA, DATA} && !(ack_latency >= 2ms or field.customer matches "^a")',
    'addr == 192.0.2.0/24 || bytes contains 03:31 || field.begin < "2026-03-02T09:00:00Z" || frame not in {1..5}',
]


def frames(capture: bytes) -> Iterator[bytes]:
    """The packets of a little-endian pcap file."""
    offset = 24 if capture.startswith(b"\xd4\xc3\xb2\xa1") else len(capture)
    while offset < len(capture):
        (length,) = struct.unpack_from("<I", capture, offset + 8)
        yield capture[offset + 16 : offset + 16 + length]
        offset += 16 + length


def pieces(control: int, data: bytes) -> bytes:
    chunks = (data[start : start + 255] for start in range(0, len(data), 255))
    return b"".join(bytes([control, len(chunk)]) + chunk for chunk in chunks)


def conversation(packets: list[bytes]) -> bytes:
    """The TCP payloads, each marked with its direction and one of two connections."""
    diallers: list[bytes] = []
    result = b""
    for packet in (packet for packet in packets if packet[23] == 6):
        # Without a handshake, whoever speaks first counts as the dialler.
        if packet[47] & 0x12 == 0x02 or not {packet[34:36], packet[36:38]} & set(diallers):
            diallers.append(packet[34:36])
        is_reply = packet[34:36] not in diallers
        connection = diallers.index(packet[36:38] if is_reply else packet[34:36]) % 2
        payload = packet[34 + (packet[46] >> 4) * 4 : 14 + int.from_bytes(packet[16:18])]
        result += pieces(is_reply | connection << 1, payload)
    return result


def write(target: str, name: str, content: bytes, limit: int = 8192) -> None:
    (HERE / "corpus" / target).mkdir(parents=True, exist_ok=True)
    (HERE / "corpus" / target / name).write_bytes(content[:limit])


def main() -> None:
    for path in [*HERE.glob("../captures/*.pcap"), *HERE.glob("../tests/data/*.pcap*"), *HERE.glob("../tests/data/*.snoop")]:
        packets = list(frames(path.read_bytes()))
        write("files", path.name, path.read_bytes())
        write("layers", path.name, b"\0" + b"".join(pieces(0, packet[:255]) for packet in packets[:12]))
        sctp = (pieces(0x10 | (packet[26:30] < packet[30:34]) << 3, packet[46:301]) for packet in packets if packet[23] == 132)
        write("reassembly", path.name, b"".join(sctp))
        if "packaging" not in path.name and "ipdr" not in path.name:
            write("base_v1" if "v1" in path.name else "base_v3" if "base" in path.name else "crane", path.name, conversation(packets))
    for path in HERE.glob("../tests/stories/ipdr/*.pcap"):
        if "sctp" not in path.name and "discovery" not in path.name:
            write("ipdr", path.name, conversation(list(frames(path.read_bytes()))))
    for path in HERE.glob("../tests/release-1/report*json"):
        write("report", path.name, path.read_bytes(), 1 << 17)
    for path in HERE.glob("../tests/stories/paths/*.pcap*"):
        write("paths", path.name, path.read_bytes(), 1 << 17)
    for path in HERE.glob("../tests/stories/paths/*.keylog"):
        write("headers", path.name, path.read_bytes())
    for index, path in enumerate(HERE.glob("../tests/stories/reconcile/*-files/**/*.*")):
        write("stored", str(index), path.read_bytes())
    write("headers", "text", b"PROXY TCP4 192.0.2.1 192.0.2.2 40000 5429\r\n")
    write("headers", "binary", b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0c" + bytes(range(12)))
    write("settings", "usual", b'columns = ["octets"]\ntime = "ad"\n[filters]\nslow = "ack_latency > 1s"\n')
    for index, expression in enumerate(EXPRESSIONS):
        write("expression", str(index), expression + b"\0acme-12")
    for index, text in enumerate(FILTERS):
        write("filter", str(index), text.encode())


if __name__ == "__main__":
    main()
