#!/bin/bash
# Poisson against self-similar traffic, at one mean load, through one token-bucket bottleneck.
# Run as root. All traffic stays within three network namespaces, which are removed at the end.
#
#   sender (198.18.1.2) --- router, with tc tbf --- receiver (198.18.2.2)
set -euo pipefail

SSSTREAM=${SSSTREAM:-ssstream}
DURATION=${DURATION:-60s}
RATE_MBIT=${RATE_MBIT:-8}
LINK_MBIT=${LINK_MBIT:-10}
BUFFER_BYTES=${BUFFER_BYTES:-64000}
HURST=${HURST:-0.85}
SEED=${SEED:-$RANDOM}
# The bucket lets two frames pass at once, so that a timer's delay costs the link no capacity.
burst_bytes=3100

if [ "$(id -u)" != 0 ]; then
    echo "error: network namespaces need root" >&2
    exit 2
fi

lab=ssstream-$$
work=$(mktemp -d)
clean_up() {
    for job in $(jobs -p); do kill "$job" 2>/dev/null || true; done
    wait
    for host in sender router receiver; do ip netns delete "$lab-$host" 2>/dev/null || true; done
    rm -rf "$work"
}
trap clean_up EXIT
trap 'exit 130' INT TERM

on() { ip netns exec "$lab-$1" "${@:2}"; }

# Joins host $1 to the router, on the network 198.18.$2.0/24.
attach() {
    on router ip link add "$1" type veth peer name eth0 netns "$lab-$1"
    on router ip address add "198.18.$2.1/24" dev "$1"
    on router ip link set "$1" up
    on "$1" ip address add "198.18.$2.2/24" dev eth0
    on "$1" ip link set eth0 up
    on "$1" ip route add 198.18.0.0/15 via "198.18.$2.1"
}

for host in sender router receiver; do
    ip netns add "$lab-$host"
    # IPv6 would send packets of its own through the bottleneck.
    on "$host" sh -c 'echo 1 > /proc/sys/net/ipv6/conf/default/disable_ipv6' 2>/dev/null || true
done
attach sender 1
attach receiver 2
on router sh -c 'echo 1 > /proc/sys/net/ipv4/ip_forward'

# Prints a figure from the JSON in file $1, by the keys that follow.
figure() {
    python3 - "$@" <<'PYTHON'
import json, sys
value = json.load(open(sys.argv[1]))
for key in sys.argv[2:]:
    value = value and value[int(key) if key.isdigit() else key]
print("nan" if value is None else value)
PYTHON
}

# Sends the traffic that the arguments describe, and prints a row of the table.
measure() {
    # The bottleneck counts 24 bytes beside each frame, as a link does and as ssstream does.
    on router tc qdisc add dev receiver root stab overhead 24 \
        tbf rate "${LINK_MBIT}mbit" burst "$burst_bytes" limit "$BUFFER_BYTES"

    : >"$work/log"
    ip netns exec "$lab-receiver" $SSSTREAM receive --udp 198.18.2.2:9000 --quiet --json \
        >"$work/far.json" 2>"$work/log" &
    local receiver=$!
    until grep -q "listening on" "$work/log"; do
        kill -0 "$receiver" 2>/dev/null || { cat "$work/log" >&2; exit 1; }
        sleep 0.1
    done

    # In the background, so that a signal need not wait for its end.
    ip netns exec "$lab-sender" $SSSTREAM emit "$@" --rate "${RATE_MBIT}M" --seed "$SEED" \
        --duration "$DURATION" --udp 198.18.2.2:9000 --stamp --quiet \
        --pcap "$work/sent.pcap" --snaplen 64 >/dev/null &
    wait $!
    until on router tc -s qdisc show dev receiver | grep -q "backlog 0b"; do sleep 0.1; done
    kill "$receiver"
    wait "$receiver"
    on router tc -s -j qdisc show dev receiver >"$work/tbf.json"
    on router tc qdisc delete dev receiver root

    # The bucket holds a burst just as the queue does.
    $SSSTREAM buffer "$work/sent.pcap" --link "${LINK_MBIT}M" --json \
        --buffer $((BUFFER_BYTES + burst_bytes)) >"$work/predicted.json" 2>"$work/log" ||
        { cat "$work/log" >&2; exit 1; }

    LC_ALL=C printf "%-8s %5.2f %9d %8d %8d %9.5f %9.5f %11.4f\n" "$1" \
        "$(figure "$work/predicted.json" hurst estimate)" \
        "$(figure "$work/far.json" packets)" \
        "$(figure "$work/far.json" lost_packets)" \
        "$(figure "$work/tbf.json" 0 drops)" \
        "$(figure "$work/far.json" loss_ratio)" \
        "$(figure "$work/predicted.json" loss_ratio)" \
        "$(figure "$work/far.json" delay_percentiles_seconds p99)"
}

echo "$RATE_MBIT Mbit/s for $DURATION into $LINK_MBIT Mbit/s, buffer $BUFFER_BYTES bytes, seed $SEED"
printf "%-8s %5s %9s %8s %8s %9s %9s %11s\n" \
    model H received lost tbf_drop loss predicted p99_delay_s
measure poisson
measure onoff --hurst "$HURST"
