import pytest

import ssstream
from tests.support import tshark_fields


@pytest.mark.parametrize("written", ["2:0:a:0:B:1", "02-00-0A-00-0B-01", "0200.0a00.0b01"])
def test_emit_and_replay_read_a_mac_address_alike(tmp_path, written):
    ssstream.emit(limit=1, dst_mac=written, pcap=tmp_path / "in.pcap")
    ssstream.replay(tmp_path / "in.pcap", enet_smac=written, pcap=tmp_path / "out.pcap")
    assert tshark_fields(tmp_path / "out.pcap", "eth.src", "eth.dst") == [2 * ["02:00:0a:00:0b:01"]]


@pytest.mark.parametrize("written", ["0:11:222:33:44:55", "192.168.100.200", "02:00:00:00:00"])
def test_twelve_digits_alone_do_not_make_a_mac_address(tmp_path, written):
    with pytest.raises(ssstream.InputError, match="not a MAC"):
        ssstream.emit(limit=1, dst_mac=written, pcap=tmp_path / "out.pcap")
