"""Sizes, link and merge."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ssstream.core.batch import Frames
from ssstream.core.errors import InputError
from ssstream.core.link import Link, default_link_bps
from ssstream.core.merge import Merger
from ssstream.core.output import replacing
from ssstream.core.sizes import SizeMix, draw_length


def frames_at(times_ns, end_ns, length=60, fill=0):
    count = len(times_ns)
    sizes, codes = np.full(count, length, np.int32), np.zeros(count, np.uint16)
    data = np.full(count, fill, np.uint8)
    held, offsets = np.ones(count, np.int32), np.arange(count)
    times_ns = np.array(times_ns, np.int64)
    return Frames(times_ns, sizes, sizes, held, offsets, codes, codes, data, end_ns)


def test_imix_is_drawn_seven_to_four_to_one():
    table = SizeMix.parse("IMIX").alias_table
    drawn = [draw_length(table, (step + 0.5) / 1200) for step in range(1200)]
    assert [drawn.count(length) for length in (60, 590, 1514)] == [700, 400, 100]


def test_the_default_range_has_the_papers_mean():
    assert SizeMix.parse("64-1518").mean_bytes + 4 == pytest.approx(791)


@pytest.mark.parametrize("text", ["63", "1518-64", "big", "64:0", "70000", ""])
def test_impossible_sizes_are_refused(text):
    with pytest.raises(InputError):
        SizeMix.parse(text)


def test_the_default_link_is_four_times_the_rate():
    rates_bps = (1e6, 250e6, 251e6, 10e9, 300e9)
    assert [default_link_bps(rate) for rate in rates_bps] == [1e9, 1e9, 10e9, 100e9, 400e9]


def test_a_full_link_carries_the_published_packet_rate_even_after_a_year():
    year_ns = 365 * 86_400 * 10**9
    times_ns = Link(10e9).serialize(frames_at([year_ns] * 148_810, 0)).times_ns
    assert (len(times_ns) - 1) / (times_ns[-1] - year_ns) * 1e9 == pytest.approx(14_880_952, abs=2)


@given(st.lists(st.integers(0, 20_000), max_size=40).map(sorted), st.integers(0, 40))
def test_the_link_is_lindleys_recursion_however_it_is_cut(times_ns, cut):
    link, expected, free_ns = Link(1e9), [], 0
    for time_ns in times_ns:
        expected.append(max(time_ns, free_ns))
        free_ns = expected[-1] + 672
    parts = [link.serialize(frames_at(part, 0)) for part in (times_ns[:cut], times_ns[cut:])]
    assert np.concatenate([part.times_ns for part in parts]).tolist() == expected


@given(st.lists(st.tuples(st.lists(st.integers(0, 99)), st.integers(1, 60)), max_size=4))
def test_merging_keeps_every_frame_with_its_bytes_and_stream(streams):
    merger = Merger()
    for key, (times_ns, step_ns) in enumerate(streams):
        stretches = (
            frames_at([t for t in sorted(times_ns) if at <= t < at + step_ns], at + step_ns, fill=k)
            for k, times_ns, step_ns in [(key, times_ns, step_ns)]
            for at in range(0, 100, step_ns)
        )
        merger.put(key, lambda stretches=stretches: next(stretches, None))
    merged = [
        (frames.times_ns[index], frames.streams[index], frames.frame(index)[0])
        for frames in iter(merger.next_stretch, None)
        for index in range(len(frames))
    ]
    assert merged == sorted((t, key, key) for key, (times, _) in enumerate(streams) for t in times)


def test_a_frame_is_padded_with_zeros():
    frames = replace(frames_at([0], 0, fill=7), captured=np.array([4], np.int32))
    assert frames.frame(0) == b"\7\0\0\0"


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "kept"
    path.write_text("old")
    with pytest.raises(InputError), replacing(path) as file:
        file.write(b"new")
        raise InputError("no")
    assert (path.read_text(), list(tmp_path.iterdir())) == ("old", [path])
