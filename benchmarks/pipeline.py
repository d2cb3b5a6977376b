"""The whole pipeline into a sink that discards, and the cost of a packet as the sources grow."""

import math
import time
from functools import partial

import ssstream
from benchmarks.measure import interleaved, print_table, ratio, spread

LINE_RATE_PPS = 14_880_952


def million_pps(seconds, **options):
    """Model, feedback, frames, link, pcap records, tap and estimator all run."""
    started = time.perf_counter()
    summary = ssstream.emit(rate="10G", size=64, duration=seconds, pcap="/dev/null", **options)
    return summary.packets / (time.perf_counter() - started) / 1e6


def main():
    million_pps(0.01)
    scores = interleaved(
        {model: partial(million_pps, 3, model=model) for model in ("onoff", "fgn")}
    )
    rows = [
        [model, spread(s), f"{ratio(s, [LINE_RATE_PPS / 1e6]):.2f}"] for model, s in scores.items()
    ]
    header = ["Model", "Million packets a second", "Times 10 Gbit/s of smallest frames"]
    print_table("Into /dev/null", header, rows)

    counts = (100, 1_000, 10_000, 100_000)
    scores = interleaved({n: partial(million_pps, 2, set={"sources": n}) for n in counts}, rounds=3)
    rows = [
        [
            f"{n:,}",
            spread([1e3 / score for score in scores[n]]),
            f"{ratio(scores[counts[0]], scores[n]):.2f}",
            f"{math.log(n, counts[0]):.2f}",
        ]
        for n in counts
    ]
    print_table("Cost by sources", ["N", "ns a packet", "Times N = 100", "log N / log 100"], rows)


if __name__ == "__main__":
    main()
