"""Pareto ON/OFF sources: N of them alternate a burst of packets at their peak rate and a silence.

`onoff_law` gives one source's law and `onoff_plan` the parameters. Sources start in equilibrium.
Each has a random stream of its own. So the cutting of time changes nothing, and the load of one
seed varies smoothly with β_off, which lets calibration converge.

The load follows β_off while that stays near its planned value. Beyond, N changes: new sources
join in equilibrium, and others stop at once, since the rest of a Pareto burst has no finite mean.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ssstream.core.batch import Batch, Floats, Int32s, Int64s
from ssstream.core.jit import inlined, kernel
from ssstream.core.sizes import AliasTable, draw_length
from ssstream.core.units import NS_PER_SECOND, Rate, parse_duration_ns, parse_rate
from ssstream.models.base import Demand, Model, Parameter, Settings, integer, number
from ssstream.models.onoff_plan import MAX_SOURCES, plan_onoff

_SOURCE = np.dtype(
    [
        ("next_ns", np.float64),
        # When its latest burst ended or ends.
        ("quiet_from_ns", np.float64),
        # Packets of the burst still to come; 0 before a burst.
        ("packets_left", np.int64),
        ("flow", np.int64),
        ("random_state", np.uint64),
    ]
)
Sources = NDArray[np.void]

_ENDLESS = 1e18
_BETA_OFF_RANGE = 4 / 3
# A tournament tree finds the next source. A key holds the time since the tree's origin above the
# source's index, so that one branchless minimum a level does the work.
_INDEX_BITS = 20
_TREE_SPAN_NS = 2**42


class _Law(NamedTuple):
    alpha_on: float
    alpha_off: float
    pause_share: float
    pause_mean: float
    beta_off_ns: float
    ns_per_byte: float
    overhead_bytes: float


@inlined
def _uniform(source: np.void) -> float:
    """Draw from (0, 1) by SplitMix64, whose whole state is one word."""
    bits = source["random_state"] + np.uint64(0x9E3779B97F4A7C15)
    source["random_state"] = bits
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (float(np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(12))) + 0.5) * 2.0**-52


@kernel
def _draw_packets(
    sources: Sources,
    tree: Int64s,
    origin_ns: int,
    end_ns: int,
    law: _Law,
    sizes: AliasTable,
    bursts: int,
    times_ns: Int64s,
    lengths: Int32s,
    flows: Int32s,
) -> tuple[int, int]:
    """Fill the arrays up to `end_ns` or their end. Return the packets and all bursts so far."""
    end_key = (end_ns - origin_ns) << _INDEX_BITS
    on_exponent, off_exponent = -1 / law.alpha_on, -1 / law.alpha_off
    odds_of_two_packets = 2**-law.alpha_on
    key, count = tree[1], 0
    while key < end_key and count < len(times_ns):
        index = key & ((1 << _INDEX_BITS) - 1)
        source = sources[index]
        if source["packets_left"] == 0:
            odds = _uniform(source)
            burst = 1.0 if odds > odds_of_two_packets else odds**on_exponent
            source["packets_left"] = int(min(burst, _ENDLESS))
            source["flow"] = bursts & 0x7FFF_FFFF
            bursts += 1
        length = draw_length(sizes, _uniform(source)) if len(sizes) > 1 else sizes[0]["kept"]
        times_ns[count] = origin_ns + (key >> _INDEX_BITS)
        lengths[count] = length
        flows[count] = source["flow"]
        count += 1
        next_ns = source["next_ns"] + (length + law.overhead_bytes) * law.ns_per_byte
        source["packets_left"] -= 1
        if source["packets_left"] == 0:
            source["quiet_from_ns"] = next_ns
            odds = _uniform(source)
            if _uniform(source) < law.pause_share:
                next_ns += law.beta_off_ns * (1 - math.log(odds) * law.pause_mean)
            else:
                next_ns += law.beta_off_ns * odds**off_exponent
        source["next_ns"] = next_ns
        wait_ns = int(min(next_ns, _ENDLESS * 4)) - origin_ns
        key = (min(wait_ns, _TREE_SPAN_NS) << _INDEX_BITS) | index
        node = np.uint64(len(tree) // 2 + index)
        while node > 1:
            tree[node] = key
            key = min(key, tree[node ^ np.uint64(1)])
            node >>= np.uint64(1)
    tree[1] = key
    return count, bursts


class OnOffSource:
    def __init__(self, demand: Demand, settings: Settings, rng: np.random.Generator) -> None:
        self._plan = plan = plan_onoff(demand, settings)
        self.band_ns = plan.band_ns
        self._demand, self._rng = demand, rng
        self._burst_bits = plan.shapes.mean_burst_packets * demand.mean_packet_bits
        self._burst_seconds = self._burst_bits / plan.peak_bps
        self._mean_silence = plan.shapes.mean_silence
        self._beta_off_seconds = self._pending_beta_off_seconds = plan.beta_off_seconds
        self._now_ns = self._bursts = self._packets_since_rescale = 0
        self._sources = self._in_equilibrium(plan.sources)
        self._plant_tree()

    def until(self, end_ns: int) -> Batch:
        parts = []
        while self._now_ns < end_ns:
            if self._now_ns == self._origin_ns + _TREE_SPAN_NS:
                self._plant_tree()
            stop_ns = min(end_ns, self._origin_ns + _TREE_SPAN_NS)
            part, is_whole = self._draw(stop_ns)
            parts.append(part)
            if is_whole:
                self._now_ns = stop_ns
        return Batch.join(parts)

    def set_rate(self, rate_bps: float) -> None:
        count = len(self._sources)
        drift = self._beta_off_for(rate_bps, count) / self._plan.beta_off_seconds
        if not 1 / _BETA_OFF_RANGE <= drift <= _BETA_OFF_RANGE:
            cycle_seconds = self._cycle_seconds(self._plan.beta_off_seconds)
            planned = round(rate_bps * cycle_seconds / self._burst_bits)
            count = min(max(planned, int(rate_bps / self._plan.peak_bps) + 1), MAX_SOURCES)
        self._beta_off_seconds = max(
            self._beta_off_for(rate_bps, count), self._plan.beta_off_seconds / 100
        )
        stretch = self._beta_off_seconds / self._pending_beta_off_seconds
        # Touching every source waits for as many packets, or the cost of a packet would grow as N.
        is_due = self._packets_since_rescale >= count or not 0.9 < stretch < 1.1
        if is_due or count != len(self._sources):
            self._stretch_silences(stretch)
            joining = self._in_equilibrium(max(0, count - len(self._sources)))
            self._sources = np.concatenate([self._sources[:count], joining])
            self._plant_tree()

    def gauges(self) -> dict[str, float]:
        shapes = self._plan.shapes
        gauges = {
            "sources": len(self._sources),
            "beta_off_seconds": self._beta_off_seconds,
            "peak_bps": self._plan.peak_bps,
            "alpha_on": shapes.alpha_on,
            "alpha_off": shapes.alpha_off,
        }
        if self._plan.is_papers:
            gauges["limit_hurst"] = (3 - min(shapes.alpha_on, shapes.alpha_off, 2)) / 2
        return gauges

    def _cycle_seconds(self, beta_off_seconds: float) -> float:
        return self._burst_seconds + beta_off_seconds * self._mean_silence

    def _beta_off_for(self, rate_bps: float, sources: int) -> float:
        return (sources * self._burst_bits / rate_bps - self._burst_seconds) / self._mean_silence

    def _draw(self, end_ns: int) -> tuple[Batch, bool]:
        """Return packets before `end_ns`, and whether they are all of them."""
        shapes = self._plan.shapes
        law = _Law(
            float(shapes.alpha_on),
            float(shapes.alpha_off),
            shapes.pause_share,
            shapes.pause_mean,
            self._beta_off_seconds * NS_PER_SECOND,
            8 * NS_PER_SECOND / self._plan.peak_bps,
            float(self._demand.overhead_bytes),
        )
        bursts_a_second = len(self._sources) / self._cycle_seconds(self._beta_off_seconds)
        pps = bursts_a_second * self._burst_bits / self._demand.mean_packet_bits
        room = 64 + int(1.5 * pps * (end_ns - self._now_ns) / NS_PER_SECOND)
        batch = Batch(np.empty(room, np.int64), np.empty(room, np.int32), np.empty(room, np.int32))
        count, self._bursts = _draw_packets(
            self._sources,
            self._tree,
            self._origin_ns,
            end_ns,
            law,
            self._demand.sizes.alias_table,
            self._bursts,
            batch.times_ns,
            batch.lengths,
            batch.flows,
        )
        self._packets_since_rescale += count
        return batch[:count], count < room

    def _plant_tree(self) -> None:
        self._origin_ns = self._now_ns
        count = len(self._sources)
        leaves = 1 << max(1, (count - 1).bit_length())
        next_ns = np.minimum(self._sources["next_ns"], _ENDLESS * 4).astype(np.int64)
        waits_ns = np.clip(next_ns - self._origin_ns, 0, _TREE_SPAN_NS)
        self._tree = tree = np.full(2 * leaves, _TREE_SPAN_NS << _INDEX_BITS, np.int64)
        tree[leaves : leaves + count] = (waits_ns << _INDEX_BITS) | np.arange(count)
        while leaves > 1:
            level = tree[leaves : 2 * leaves]
            tree[leaves // 2 : leaves] = np.minimum(level[::2], level[1::2])
            leaves //= 2

    def _stretch_silences(self, stretch: float) -> None:
        """Apply the new β_off to silences under way too, so that it takes hold at once."""
        next_ns, quiet = self._sources["next_ns"], self._sources["packets_left"] == 0
        from_ns = np.maximum(self._sources["quiet_from_ns"][quiet], self._now_ns)
        next_ns[quiet] = from_ns + stretch * (next_ns[quiet] - from_ns)
        self._pending_beta_off_seconds, self._packets_since_rescale = self._beta_off_seconds, 0

    def _in_equilibrium(self, count: int) -> Sources:
        """Return sources as an observer finds them who arrives at a random time."""
        sources = np.zeros(count, _SOURCE)
        if not count:
            return sources
        rng, sizes = self._rng, self._demand.sizes
        is_on = rng.random(count) < self._burst_seconds / self._cycle_seconds(
            self._beta_off_seconds
        )
        # The observer falls into a packet or a silence in proportion to its length.
        packet_bits = 8.0 * (sizes.lengths + self._demand.overhead_bytes)
        odds = packet_bits * sizes.probabilities
        bits_left = rng.random(count) * rng.choice(packet_bits, count, p=odds / odds.sum())
        sources["packets_left"] = is_on * (_zipf(self._plan.shapes.alpha_on, count, rng) - 1)
        sources["quiet_from_ns"] = self._now_ns + is_on * (
            bits_left * NS_PER_SECOND / self._plan.peak_bps
        )
        silences = np.where(
            is_on, self._silences(count, False), rng.random(count) * self._silences(count, True)
        )
        silences_ns = silences * self._beta_off_seconds * NS_PER_SECOND
        sources["next_ns"] = sources["quiet_from_ns"] + (sources["packets_left"] == 0) * silences_ns
        sources["flow"] = (self._bursts + np.arange(count)) & 0x7FFF_FFFF
        sources["random_state"] = rng.integers(2**64, size=count, dtype=np.uint64)
        self._bursts += count
        return sources

    def _silences(self, count: int, by_length: bool) -> Floats:
        """Draw silences in units of β_off, plainly or with odds in proportion to their length."""
        shapes, rng = self._plan.shapes, self._rng
        pause_share, stages = shapes.pause_share, np.ones(count)
        if by_length:
            pause_share *= (1 + shapes.pause_mean) / self._mean_silence
            stages += rng.random(count) * (1 + shapes.pause_mean) > 1
        pauses = 1 + shapes.pause_mean * rng.standard_gamma(stages)
        paretos = _pareto(shapes.alpha_off - by_length, count, rng)
        return np.where(rng.random(count) < pause_share, pauses, paretos)


def _pareto(alpha: float, count: int, rng: np.random.Generator) -> Floats:
    return np.exp(np.minimum(rng.standard_exponential(count) / alpha, math.log(_ENDLESS)))


def _zipf(alpha: float, count: int, rng: np.random.Generator) -> Floats:
    """Draw k with odds k^−α, by rejection. NumPy's discards the huge values that α near 1 needs."""
    values, missing = np.empty(count), np.arange(count)
    while len(missing):
        trial = np.floor(_pareto(alpha - 1, len(missing), rng))
        envelope = -trial * np.expm1((1 - alpha) * np.log1p(1 / trial))
        values[missing] = trial
        missing = missing[rng.random(len(missing)) * envelope > 1 - 2 ** (1 - alpha)]
    return values


def _parse_peak(text: str) -> Rate:
    return parse_rate("100%" if text.lower() == "link" else text)


MODEL = Model(
    name="onoff",
    summary="Pareto bursts and silences from N sources",
    parameters=(
        integer("sources", "N, the number of sources", 1, MAX_SOURCES),
        number("alpha_on", "Pareto shape of the packets in a burst", 1.001, 10),
        number("alpha_off", "Pareto shape of a silence", 1.001, 10),
        Parameter("beta_off", "the shortest silence", "a duration like 2ms", parse_duration_ns),
        Parameter("peak", "a source's rate in a burst", "a rate like 10M, or link", _parse_peak),
    ),
    build=OnOffSource,
)
