"""A ring of blocks of received frames, laid out as Linux's TPACKET_V3, and its reading end.

A block belongs to its writer until its status says that it is ready, and then to the reader until
the reader clears that. Frames are read in place. Their times are the kernel's, in Unix nanoseconds,
and may step back a little where several processors receive.
"""

from typing import NamedTuple

import numpy as np

from ssstream.core.batch import LINKTYPE_ETHERNET, Bytes, Frames, Int32s, Int64s
from ssstream.core.jit import kernel
from ssstream.core.memory import load16, load32, load32_acquire, store32, store32_release
from ssstream.core.units import NS_PER_MS, NS_PER_SECOND
from ssstream.packets.layout import DOT1Q, ETHERTYPE_AT, VLAN_TAG_BYTES
from ssstream.packets.octets import put16

BLOCK_BYTES, BLOCKS = 1 << 18, 256
# A block that is not full is handed over after this long.
BLOCK_TIMEOUT_NS = 10 * NS_PER_MS
# Offsets in struct tpacket_block_desc.
BLOCK_STATUS, BLOCK_COUNT, BLOCK_FIRST, BLOCK_HEADER_BYTES = 8, 12, 16, 48
# Offsets in struct tpacket3_hdr.
NEXT, SECONDS, NANOSECONDS, HELD, LENGTH, STATUS, MAC = 0, 4, 8, 12, 16, 20, 24
_VLAN_TCI, _VLAN_TPID, FRAME_HEADER_BYTES = 32, 36, 48
READY, _HAS_VLAN, _HAS_TPID = 0x01, 0x10, 0x40

_MOST_BLOCKS_AT_ONCE = 8
_END_OF_TIME_NS = 2**63 - 1


class Arrivals(NamedTuple):
    frames: Frames
    # For each frame, how many the receiver itself had dropped before it.
    overruns: Int64s


class _Columns(NamedTuple):
    times_ns: Int64s
    lengths: Int32s
    held: Int32s
    offsets: Int64s
    overruns: Int64s


@kernel
def block_address(ring: int, number: int) -> int:
    return ring + number % BLOCKS * BLOCK_BYTES


@kernel
def _count_ready(ring: int, first: int) -> tuple[int, int]:
    blocks = frames = 0
    while blocks < _MOST_BLOCKS_AT_ONCE:
        block = block_address(ring, first + blocks)
        if not load32_acquire(block + BLOCK_STATUS) & READY:
            break
        blocks, frames = blocks + 1, frames + load32(block + BLOCK_COUNT)
    return blocks, frames


@kernel
def _list_frames(memory: Bytes, first: int, blocks: int, overruns: Int64s, out: _Columns) -> None:
    ring, index = np.int64(memory.ctypes.data), 0
    for number in range(first, first + blocks):
        block = block_address(int(ring), number)
        header = block + load32(block + BLOCK_FIRST)
        for _ in range(load32(block + BLOCK_COUNT)):
            start, tag_bytes = header - int(ring) + load16(header + MAC), 0
            status = load32(header + STATUS)
            if status & _HAS_VLAN:
                # Linux takes the outer tag off. Put it back, using the padding before the frame.
                start, tag_bytes = start - VLAN_TAG_BYTES, VLAN_TAG_BYTES
                for at in range(start, start + ETHERTYPE_AT):
                    memory[at] = memory[at + VLAN_TAG_BYTES]
                kind = load16(header + _VLAN_TPID) if status & _HAS_TPID else DOT1Q
                put16(memory, start + ETHERTYPE_AT, kind)
                put16(memory, start + ETHERTYPE_AT + 2, load32(header + _VLAN_TCI))
            whole_ns = load32(header + SECONDS) * NS_PER_SECOND
            out.times_ns[index] = whole_ns + load32(header + NANOSECONDS)
            out.lengths[index] = load32(header + LENGTH) + tag_bytes
            out.held[index] = load32(header + HELD) + tag_bytes
            out.offsets[index] = start
            out.overruns[index] = overruns[number % BLOCKS]
            header, index = header + load32(header + NEXT), index + 1


@kernel
def _give_back(ring: int, first: int, blocks: int) -> None:
    for number in range(first, first + blocks):
        store32(block_address(ring, number) + BLOCK_COUNT, 0)
        store32_release(block_address(ring, number) + BLOCK_STATUS, 0)


class Ring:
    def __init__(self, memory: Bytes) -> None:
        self.memory = memory
        # For each block, how many frames the receiver had dropped before its first.
        self.overruns = np.zeros(BLOCKS, np.int64)
        self._first = self._taken = 0

    def load_kernels(self) -> Arrivals:
        _count_ready(self.memory.ctypes.data, self._first)
        self.give_back()
        return self._taken_frames(0)

    def take(self) -> Arrivals:
        """Return frames that are ready. Their bytes stay valid until `give_back`."""
        self._taken, count = _count_ready(self.memory.ctypes.data, self._first)
        return self._taken_frames(count)

    def _taken_frames(self, count: int) -> Arrivals:
        wide, narrow = np.empty((3, count), np.int64), np.empty((2, count), np.int32)
        out = _Columns(wide[0], narrow[0], narrow[1], wide[1], wide[2])
        _list_frames(self.memory, self._first, self._taken, self.overruns, out)
        frames = Frames(
            times_ns=out.times_ns,
            lengths=out.lengths,
            captured=out.held,
            held=out.held,
            offsets=out.offsets,
            link_types=np.full(count, LINKTYPE_ETHERNET, np.uint16),
            stamp_offsets=np.zeros(count, np.uint16),
            data=self.memory,
            end_ns=_END_OF_TIME_NS,
        )
        return Arrivals(frames, out.overruns)

    def give_back(self) -> list[int]:
        """Let the writer have the blocks last taken, and return their places in the ring."""
        first, blocks = self._first, self._taken
        _give_back(self.memory.ctypes.data, first, blocks)
        self._first, self._taken = first + blocks, 0
        return [number % BLOCKS for number in range(first, first + blocks)]

    def is_empty(self) -> bool:
        """Say whether there is no frame, not even in a block that is still being filled."""
        count_at = self._first % BLOCKS * BLOCK_BYTES + BLOCK_COUNT
        return not self.memory[count_at : count_at + 4].any()
