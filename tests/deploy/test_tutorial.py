import os
import subprocess

import pytest

from tests.support import ROOT, SSSTREAM, need


@pytest.mark.live
def test_self_similar_traffic_loses_more_and_as_much_as_predicted():
    need("ip", "tc")
    if os.geteuid() != 0:
        pytest.skip("network namespaces need root")
    # A smaller buffer and a fuller link than the tutorial's, so that seconds are enough.
    settings = {"DURATION": "4s", "RATE_MBIT": "8.5", "BUFFER_BYTES": "16000", "SEED": "1"}
    environment = os.environ | settings | {"SSSTREAM": " ".join(SSSTREAM)}
    script = ROOT / "examples" / "bottleneck.sh"
    with subprocess.Popen([script], env=environment, stdout=subprocess.PIPE, text=True) as run:
        try:
            _, header, *rows = map(str.split, run.communicate(timeout=300)[0].splitlines())
        finally:
            run.terminate()
    assert run.returncode == 0
    poisson, onoff = (dict(zip(header[1:], map(float, row[1:]), strict=True)) for row in rows)
    for row in (poisson, onoff):
        # The last few of the bottleneck's drops may have no packet after them to show the gap.
        assert 0 <= row["tbf_drop"] - row["lost"] <= max(10, 0.1 * row["lost"])
        assert row["loss"] == pytest.approx(row["predicted"], rel=0.3, abs=0.005)
    assert onoff["loss"] > poisson["loss"]
    namespaces = subprocess.run(["ip", "netns"], capture_output=True, text=True).stdout
    assert f"ssstream-{run.pid}-" not in namespaces
