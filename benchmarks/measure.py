"""Running contenders in turn, and printing what they scored."""

import statistics
import time


def seconds_taken(action):
    started = time.perf_counter()
    action()
    return time.perf_counter() - started


def interleaved(contenders, rounds=5):
    """Call each contender once a round, so that a slow spell of the machine hits all alike."""
    scores = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, contender in contenders.items():
            scores[name].append(contender())
    return scores


def spread(values, form=".3g"):
    """Write the median, then the least and the greatest."""
    return f"{statistics.median(values):{form}} ({min(values):{form}} to {max(values):{form}})"


def ratio(values, peer_values):
    return statistics.median(values) / statistics.median(peer_values)


def print_table(title, header, rows):
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
