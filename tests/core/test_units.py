import pytest
from hypothesis import given
from hypothesis import strategies as st

from ssstream.core.endpoint import Endpoint
from ssstream.core.errors import InputError
from ssstream.core.units import format_bps, parse_bytes, parse_duration_ns, parse_rate


@pytest.mark.parametrize(
    ("text", "bps"),
    [
        ("100M", 1e8),
        ("100m", 1e8),
        ("1.5Gbps", 1.5e9),
        (" 100 Mbit/s ", 1e8),
        ("1e6", 1e6),
        (64000, 64e3),
        ("20kpps", 20e3 * 1000),
        ("40%", 4e9),
    ],
)
def test_rates_read_as_people_write_them(text, bps):
    assert parse_rate(text).bps(mean_packet_bits=1000, link_bps=1e10) == bps


@pytest.mark.parametrize(
    "text", ["100X", "10MB", "10 MB/s", "0", "-5M", "nan", "1e999", "", "1,5M"]
)
def test_a_rate_that_is_wrong_or_ambiguous_is_refused(text):
    with pytest.raises(InputError, match="100M"):
        parse_rate(text)


@pytest.mark.parametrize(
    ("text", "ns"),
    [
        ("500ms", 5 * 10**8),
        ("2h", 7200 * 10**9),
        (0.1, 10**8),
        ("30d", 2592 * 10**12),
        ("7µs", 7000),
    ],
)
def test_durations_are_exact_to_the_nanosecond(text, ns):
    assert parse_duration_ns(text) == ns


@pytest.mark.parametrize("text", ["0", "-1s", "10 parsecs", "1e30", "inf"])
def test_a_duration_out_of_range_is_refused(text):
    with pytest.raises(InputError):
        parse_duration_ns(text)


def test_sizes_take_decimal_and_binary_prefixes():
    assert [parse_bytes(text) for text in ("1500", "64kB", "2MiB")] == [1500, 64_000, 2**21]


@given(st.floats(1, 9e14))
def test_a_printed_rate_reads_back(bps):
    assert parse_rate(format_bps(bps)).amount == pytest.approx(bps, rel=1e-3)


@given(st.text(max_size=12))
def test_no_text_crashes_a_parser(text):
    for parse in (parse_rate, parse_duration_ns, parse_bytes, Endpoint.parse):
        try:
            assert parse(text) is not None
        except InputError as error:
            assert "\n" in str(error)


@pytest.mark.parametrize(
    ("text", "host"), [("9464", "127.0.0.1"), ("[::1]:9464", "::1"), ("lab:9464", "lab")]
)
def test_a_bare_port_means_loopback(text, host):
    assert Endpoint.parse(text) == Endpoint(host, 9464)
