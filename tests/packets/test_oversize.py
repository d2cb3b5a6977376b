from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scapy.layers.inet import IP, TCP, UDP, fragment
from scapy.layers.inet6 import IPv6, IPv6ExtHdrFragment, IPv6ExtHdrHopByHop, Jumbo, fragment6
from scapy.layers.l2 import Dot1AD, Dot1Q, Ether

from tests.captures import FRAME, WIRE, Replayed, open_feed, pcap, saved
from tests.support import data_file, tshark_fields

ETHER = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")
V4, V6 = IP(src="198.18.0.1", dst="198.18.0.2"), IPv6(src="fd00::1", dst="fd00::2")
PORTS = {"sport": 40_000, "dport": 40_001}
DATA = bytes(index % 251 for index in range(80_000))


@pytest.mark.parametrize("name", ["bigtcp-ipv4", "gso-ipv4", "gso-ipv6", "ipv4_tcp_http_xml_tso"])
def test_offloaded_tcp_is_kept_whole_in_a_file_and_segmented_on_a_wire(tmp_path, name):
    source = data_file(f"captures/tcpdump/{name}.pcap")
    (whole,) = Replayed(source).packets
    assert whole == source.read_bytes()[40:]
    replayed = Replayed(source, WIRE)
    assert replayed.report == {"segmented_packets": 1}
    assert max(replayed.lengths) == 1514
    fields = ("tcp.seq_raw", "tcp.payload", "tcp.checksum.status", "ip.checksum.status")
    rows = tshark_fields(replayed.save(tmp_path / "out.pcap"), *fields)
    ((first_number, payload),) = tshark_fields(source, *fields[:2])
    assert "".join(row[1] for row in rows) == payload
    assert [int(row[0]) - int(first_number) for row in rows] == [
        index * len(rows[0][1]) // 2 for index in range(len(rows))
    ]
    assert {row[2] + row[3] for row in rows} == {"1" if "6" in name else "11"}


@given(size=st.integers(600, 3000), mtu=st.integers(300, 600), is_tagged=st.booleans())
def test_segments_are_those_that_scapy_builds(tmp_path_factory, size, mtu, is_tagged):
    link = ETHER / Dot1Q() if is_tagged else ETHER

    def segment(number, start, end, flags):
        ip = IP(src=V4.src, dst=V4.dst, id=(65_535 + number) % 2**16, flags="DF")
        return bytes(
            link / ip / TCP(seq=(2**32 - 9 + start) % 2**32, flags=flags) / DATA[start:end]
        )

    content = pcap([FRAME, segment(0, 0, size, "FPAC"), FRAME], [0, 5, 9])
    replayed = Replayed(
        saved(tmp_path_factory.getbasetemp(), content), replace(WIRE, mtu_bytes=mtu)
    )
    starts = range(0, size, mtu - 40)
    flags = ["AC", *["A"] * (len(starts) - 2), "FPA"]
    ends = [*starts[1:], size]
    assert replayed.packets == [FRAME, *map(segment, range(99), starts, ends, flags), FRAME]
    assert replayed.times_ns == [0, *[5] * len(starts), 9]


def test_big_tcp_loses_its_jumbo_header(tmp_path):
    jumbo = IPv6(src=V6.src, dst=V6.dst, plen=0) / IPv6ExtHdrHopByHop(
        options=[Jumbo(jumboplen=80_028)]
    )
    packet = ETHER / jumbo / TCP(flags="A", chksum=1)
    replayed = Replayed(saved(tmp_path, pcap([bytes(packet) + DATA])), WIRE)
    starts = range(0, len(DATA), 1440)
    assert replayed.packets == [
        bytes(ETHER / V6 / TCP(flags="A", seq=at) / DATA[at:][:1440]) for at in starts
    ]


def test_other_packets_and_fragments_are_fragmented_so_that_tshark_joins_them(tmp_path):
    udp = UDP(**PORTS) / DATA[:9000]
    packets = [
        ETHER / IP(src=V4.src, dst=V4.dst, flags="DF", id=7) / UDP(**PORTS, chksum=1) / DATA[:9000],
        ETHER / Dot1AD() / Dot1Q() / V6 / udp,
        ETHER / V6 / udp,
        *(ETHER / part for part in fragment(V4 / udp, 4000)),
        *(ETHER / part for part in fragment6(V6 / IPv6ExtHdrFragment(id=99) / udp, 4000)),
    ]
    replayed = Replayed(saved(tmp_path, pcap(packets)), WIRE)
    assert max(replayed.lengths) == 1514
    assert replayed.report == {"fragmented_packets": 7}
    fields = ("udp.payload", "udp.checksum.status", "ip.checksum.status")
    rows = tshark_fields(replayed.save(tmp_path / "out.pcap"), *fields)
    assert [row[:2] for row in rows if row[0]] == [[DATA[:9000].hex(), "1"]] * 5
    assert {row[2] for row in rows} == {"1", ""}


def test_what_cannot_be_split_is_skipped_and_a_trailer_is_removed(tmp_path):
    full = bytes(ETHER / V4 / UDP(**PORTS) / DATA[:1472])
    tagged = bytes(ETHER / Dot1Q() / V4 / UDP(**PORTS) / DATA[:1472])
    source = saved(tmp_path, pcap([FRAME + DATA[:2000], full + b"FCS!", tagged, b"runt"]))
    replayed = Replayed(source, WIRE)
    assert replayed.packets == [full, tagged]
    assert replayed.report == {"skipped_packets": 2, "trimmed_packets": 1}
    skipping = Replayed(source, WIRE, skip_oversize=True)
    assert (skipping.packets, skipping.report) == ([tagged], {"skipped_packets": 3})


def test_an_ip_length_of_zero_is_filled_in_on_a_wire_even_if_the_frame_fits(tmp_path):
    packet = ETHER / IP(src=V4.src, dst=V4.dst, len=0) / TCP(chksum=1) / DATA[:500]
    source = saved(tmp_path, pcap([packet]))
    assert Replayed(source, WIRE).packets == [bytes(ETHER / V4 / TCP() / DATA[:500])]


def test_padded_offload_comes_in_stretches_of_bounded_size(tmp_path):
    packet = ETHER / V4 / TCP() / DATA[:60_000]
    source = saved(tmp_path, pcap([bytes(packet)] * 500, snaplen=54))
    sizes = [len(frames.data) for frames in open_feed(source, WIRE, pktlen=True)]
    assert sum(sizes) > 500 * 60_000
    assert max(sizes) < 10e6
