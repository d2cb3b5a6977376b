"""Options that several commands share. Values stay text here; the library reads them."""

from typing import Annotated, Any

import typer


def text(meaning: str, metavar: str, *names: str) -> Any:
    return typer.Option(*names, help=meaning, metavar=metavar, show_default=False)


def flag(name: str, meaning: str, *others: str) -> Any:
    return typer.Option(name, *others, help=meaning, show_default=False)


Text = str | None

Pcap = Annotated[
    Text,
    text(
        "Write a nanosecond pcap, or pcapng by its extension; - is standard output.",
        "FILE",
        "--pcap",
    ),
]
Iface = Annotated[Text, text("Send raw frames on this NIC.", "NAME", "--iface", "--intf1", "-i")]
Udp = Annotated[
    Text, text("Send through an ordinary socket, without privileges.", "HOST:PORT", "--udp")
]
Duration = Annotated[
    Text, text("Stop after this long: 500ms, 60s, 2h, 30d. Default: never.", "TIME")
]
Seed = Annotated[
    Text, text("The same seed gives the same traffic. Default: drawn and reported.", "N", "--seed")
]
Link = Annotated[Text, text("Packets never overlap at this speed, like 10G.", "RATE", "--link")]
Layer = Annotated[
    Text, text("1 counts FCS, preamble and gap as load (default); 2 does not.", "1|2", "--layer")
]
Start = Annotated[
    Text, text("Start at this Unix time or ISO date; a file is dated so.", "TIME", "--start")
]
Shard = Annotated[Text, text("Send the Ith of N independent shares of the load.", "I/N", "--shard")]
Topspeed = Annotated[
    bool, flag("--topspeed", "Ignore the schedule, and send as fast as possible.", "-t")
]
Snaplen = Annotated[Text, text("Store only the first bytes of each packet.", "BYTES", "--snaplen")]
Realtime = Annotated[bool, flag("--realtime", "Write the file at the pace of the wall clock.")]
Backend = Annotated[
    Text, text("How frames reach the NIC. Default: auto.", "auto|packet|xdp", "--backend")
]
Qdisc = Annotated[bool, flag("--qdisc", "Go through the NIC's qdisc and local capture.")]
Workers = Annotated[Text, text("Run a pacer on each of N transmit queues.", "N", "--workers")]
Cpu = Annotated[Text, text("Pin the pacers to these CPUs, like 2,3.", "LIST", "--cpu")]
Priority = Annotated[Text, text("Give the pacers this real-time priority.", "1-99", "--priority")]
Persist = Annotated[
    bool, flag("--persist", "Outlive a link that goes down, and count what it misses.")
]
Metrics = Annotated[
    Text, text("Serve /metrics; a bare port binds to loopback.", "HOST:PORT", "--metrics")
]
Listen = Annotated[
    Text, text("Take `ssstream ctl` commands on a Unix socket or a port.", "PATH|HOST:PORT")
]
TokenFile = Annotated[Text, text("The control token. Default: $SSSTREAM_TOKEN.", "FILE")]
Stats = Annotated[Text, text("Print a plain line of progress this often.", "SECONDS", "--stats")]
Quiet = Annotated[bool, flag("--quiet", "Show no progress.", "-q")]
Json = Annotated[bool, flag("--json", "Print the summary as one JSON object.")]
ScenarioFile = Annotated[str, typer.Argument(metavar="SCENARIO.toml", show_default=False)]


def given(arguments: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments that the user gave, for the library to fill in the rest."""
    return {
        name: value for name, value in arguments.items() if value is not None and value is not False
    }
