"""Load and H delivered by `onoff`, judged from captures by an estimator apart from the product's.

Seeds are drawn anew on each run. The comparison with D-ITG and MGEN needs root.
"""

import secrets
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

import ssstream
from benchmarks.far_end import FAR_IP, running
from benchmarks.measure import interleaved, print_table, spread
from tests.support import SSSTREAM
from tests.testbed import veth_pair
from tests.traffic import judged_hurst, load_bps, read_pcap

HURSTS = (0.6, 0.7, 0.8, 0.9)
# The rate, the seconds and the seeds.
RUNS = ((1e6, 120, 30), (10e6, 120, 30), (100e6, 120, 16), (1e9, 60, 4), (10e9, 15, 2))
LAB_BAND = (0.064, 2.048)
WIRE_SECONDS, WIRE_PPS, WIRE_PAYLOAD_BYTES = 30, 2500, 934


def judged(rate_bps, seconds, band, control, hurst, seed):
    with tempfile.NamedTemporaryFile(dir="/dev/shm") as file:
        options = {"rate": rate_bps, "duration": seconds, "hurst": hurst, "control": control}
        summary = ssstream.emit(**options, seed=seed, pcap=file.name, snaplen=1)
        packets = read_pcap(file.name)
    band = band or summary.hurst.band_seconds
    return judged_hurst(*packets, *band), abs(load_bps(*packets, 0, seconds) / rate_bps - 1), band


def row(pool, rate_bps, seconds, seeds, band, control="feedback"):
    run = partial(judged, rate_bps, seconds, band, control)
    results = [list(pool.map(partial(run, hurst), seeds)) for hurst in HURSTS]
    means = [f"{np.mean([result[0] for result in each]):.3f}" for each in results]
    worst = max(result[1] for each in results for result in each)
    low, high = results[0][0][2]
    setting = f"{rate_bps / 1e6:g}M, {seconds} s, {len(seeds)} seeds, {control}"
    return [setting, f"{1e3 * low:g} ms to {high:.2g} s", *means, f"{100 * worst:.2g} %"]


def from_files():
    seeds = [secrets.randbits(32) for _ in range(30)]
    with ProcessPoolExecutor(2) as pool:
        controls = ("feedback", "calibrate", "off")
        rows = [row(pool, 100e6, 120, seeds[:16], LAB_BAND, control) for control in controls]
        rows += [row(pool, rate, seconds, seeds[:count], None) for rate, seconds, count in RUNS]
    header = ["Run", "Band", *(f"H = {hurst}" for hurst in HURSTS), "Worst load error"]
    print_table("Mean H from the file", header, rows)


def on_the_wire(near, far, path, command):
    with far.capture(path, f"udp and dst {FAR_IP}", snaplen=42), running(far, ["ITGRecv"]):
        time.sleep(0.3)
        with running(near, command) as sender:
            sender.wait()
    times_ns, lengths = read_pcap(path)
    times_ns -= times_ns[0]
    asked_bps = WIRE_PPS * 8 * (WIRE_PAYLOAD_BYTES + 42 + 24)
    error = load_bps(times_ns, lengths, 0, WIRE_SECONDS) / asked_bps - 1
    return 100 * abs(error), judged_hurst(times_ns, lengths, *LAB_BAND)


def beside_peers():
    """Each peer's one source is on a third of the time, with α = 3 − 2H where it has a shape."""
    size, peak_pps = WIRE_PAYLOAD_BYTES, 3 * WIRE_PPS
    emit = (
        f"emit --rate {WIRE_PPS}pps --size {size + 46} --duration {WIRE_SECONDS} --udp {FAR_IP}:9"
    )
    ditg = f"ITGSend -a {FAR_IP} -C {peak_pps} -c {size} -t {WIRE_SECONDS}000 -B V 1.4 4 V 1.4 8"
    burst = f"BURST [RANDOM 0.042 PERIODIC [{peak_pps} {size}] EXP 0.014]"
    start, stop = f"0.0 ON 1 UDP DST {FAR_IP}/9 {burst}", f"{WIRE_SECONDS}.0 OFF 1"
    commands = {
        "`emit`": [*SSSTREAM, *emit.split()],
        "D-ITG, Pareto bursts": ditg.split(),
        "MGEN, exponential bursts": ["mgen", "event", start, "event", stop],
    }
    with tempfile.TemporaryDirectory() as folder, veth_pair() as (near, far):
        run = partial(on_the_wire, near, far, Path(folder, "far.pcap"))
        scores = interleaved({name: partial(run, c) for name, c in commands.items()}, rounds=3)
    rows = [[name, *map(spread, zip(*s, strict=True))] for name, s in scores.items()]
    title = f"20 Mbit/s at H = 0.8 for {WIRE_SECONDS} s, at the far end"
    print_table(title, ["Sender", "Load error, %", "H over 64 ms to 2 s"], rows)


def main():
    from_files()
    beside_peers()


if __name__ == "__main__":
    main()
