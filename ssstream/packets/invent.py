"""Bytes for the packets of a text trace, which has only times and lengths."""

import struct
from dataclasses import replace

import numpy as np

from ssstream.core.batch import Frames
from ssstream.packets.checksums import fix_checksums
from ssstream.packets.ethernet import INVENTED_DESTINATION_MAC, INVENTED_SOURCE_MAC
from ssstream.packets.layout import ETHERTYPE_AT, IPV4, MAC_BYTES, UDP, find_layouts, is_ip
from ssstream.packets.lengths import set_ip_ends
from ssstream.packets.octets import scatter

# IEEE 802's EtherType for local experiments, for frames too short for IP and UDP.
_EXPERIMENTAL = 0x88B5
_DISCARD_PORT = 9
# From the benchmarking range. The UDP checksum is any but zero, so that it is computed.
_HEADERS = np.frombuffer(
    INVENTED_DESTINATION_MAC.to_bytes(MAC_BYTES)
    + INVENTED_SOURCE_MAC.to_bytes(MAC_BYTES)
    + struct.pack("!HB7xBB2x4B4B", IPV4, 0x45, 64, UDP, 198, 18, 0, 1, 198, 19, 0, 1)
    + struct.pack("!4H", 49152, _DISCARD_PORT, 0, 1),
    np.uint8,
)


def with_udp_headers(bare: Frames, trailer_bytes: int) -> Frames:
    """Make each frame a UDP datagram of zeros and a trailer, with the length that it has."""
    ends = bare.lengths - trailer_bytes
    frames = replace(
        bare,
        held=np.minimum(bare.captured, len(_HEADERS)),
        offsets=np.arange(len(bare)) * len(_HEADERS),
        data=np.tile(_HEADERS, len(bare)),
    )
    too_short = frames.offsets[ends < len(_HEADERS)]
    scatter(frames.data, too_short + ETHERTYPE_AT, 2, _EXPERIMENTAL)
    layouts = find_layouts(frames)
    has_ip = is_ip(layouts)
    set_ip_ends(frames.select(has_ip), layouts[has_ip], ends[has_ip])
    fix_checksums(frames, layouts)
    return frames
