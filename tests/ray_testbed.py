"""A real Ray head and two nodes, in network namespaces with no route out.

Ray talks over eth0 to a bridge on the head. Traffic leaves by eth1, for a bridge on a receiver.
"""

import contextlib
import os
import secrets
import signal
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import pytest

from tests.testbed import Host, connect, host
from tests.traffic import wait_for

ADDRESSES = {"head": "198.18.0.1", "alpha": "198.18.0.2", "beta": "198.18.0.3"}
HEAD = f"{ADDRESSES['head']}:6379"
# Even when it is given its address, Ray looks for it by way of a public resolver. This `ray` knows
# the answer, and its children do not ask, as they take this for a cluster of one machine.
_RAY = """
import os, sys, ray.scripts.scripts
address = sys.argv[sys.argv.index("--node-ip-address") + 1]
ray._private.services.node_ip_address_from_perspective = lambda *_: address
os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"
ray.scripts.scripts.main()
"""


@dataclass(frozen=True)
class RayTestbed:
    hosts: dict[str, Host]
    receiver: Host
    environment: dict[str, str]

    def worker_pids(self, name):
        """Return the fleet's workers in one of our namespaces."""
        listing = ["ip", "netns", "pids", self.hosts[name].namespace]
        pids = subprocess.run(listing, capture_output=True, text=True, check=True).stdout.split()
        return [int(pid) for pid in pids if _title(pid).startswith(b"ray::Worker")]


def _title(pid):
    with contextlib.suppress(OSError):
        return Path(f"/proc/{pid}/cmdline").read_bytes()
    return b""


def sealed_environment(home):
    """Return an environment with no proxy, in which Ray keeps its files in `home`."""
    pytest.importorskip("ray", reason="Ray is not installed")
    kept = {key: value for key, value in os.environ.items() if "proxy" not in key.lower()}
    kept.pop("RAY_ADDRESS", None)
    return kept | {"HOME": str(home), "RAY_AUTH_TOKEN": secrets.token_hex(32)}


@contextlib.contextmanager
def ray_testbed():
    with contextlib.ExitStack() as stack:
        # Short, since Ray's sockets live in it.
        home = Path(stack.enter_context(tempfile.TemporaryDirectory(dir="/tmp", prefix="ray")))
        environment = sealed_environment(home)
        # Without this file Ray asks the clouds' metadata addresses where it is running.
        (home / "ray_bootstrap_config.yaml").write_text("{}")
        hosts = {name: stack.enter_context(host()) for name in ADDRESSES}
        receiver = stack.enter_context(host())
        _wire_up(hosts, receiver)
        stack.enter_context(_node(hosts, "head", home, environment))
        wait_for(lambda: _is_up(home, "head"), 120)
        for name in ("alpha", "beta"):
            stack.enter_context(_node(hosts, name, home, environment))
        wait_for(lambda: _is_up(home, "alpha") and _is_up(home, "beta"), 120)
        yield RayTestbed(hosts, receiver, environment)


def _wire_up(hosts, receiver):
    for switch in (hosts["head"], receiver):
        switch.run("ip", "link", "add", "br0", "type", "bridge", "mcast_snooping", "0")
        switch.run("sh", "-c", "echo 1 > /proc/sys/net/ipv6/conf/br0/disable_ipv6")
        switch.run("ip", "link", "set", "br0", "up")
    for name, node in hosts.items():
        if name != "head":
            for switch, iface in ((hosts["head"], "eth0"), (receiver, "eth1")):
                connect(node, iface, switch, name)
                switch.run("ip", "link", "set", name, "master", "br0")
            receiver.run("bridge", "link", "set", "dev", name, "flood", "off")
        iface = "br0" if name == "head" else "eth0"
        node.run("ip", "address", "add", f"{ADDRESSES[name]}/24", "dev", iface)


def _is_up(home, name):
    log = (home / f"{name}.log").read_text()
    assert "Traceback" not in log and "PANIC" not in log, log
    assert "external connectivity" not in log, log
    return "block forever" in log


@contextlib.contextmanager
def _node(hosts, name, home, environment):
    role = "--head --port 6379 --include-dashboard false --num-cpus 0"
    options = role if name == "head" else f"--address {HEAD} --num-cpus 1"
    options += f" --node-ip-address {ADDRESSES[name]} --node-name {name} --temp-dir {home / name}"
    options += f" --object-store-memory {80 << 20} --disable-usage-stats --block"
    inward = {
        # With usage statistics off, Ray still reports that they are off.
        "RAY_USAGE_STATS_REPORT_URL": "",
        "PYTHONUNBUFFERED": "1",
    }
    command = [*hosts[name].prefix, sys.executable, "-c", _RAY, "start"]
    with (
        (home / f"{name}.log").open("w") as log,
        subprocess.Popen(
            [*command, *options.split()],
            stdout=log,
            stderr=log,
            env=environment | inward,
            start_new_session=True,
        ) as process,
    ):
        try:
            yield
        finally:
            os.killpg(process.pid, signal.SIGKILL)
