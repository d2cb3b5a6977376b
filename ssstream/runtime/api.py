"""`emit`, `replay` and `run` as functions. Keywords are the options' names, with underscores."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ssstream.core.errors import SsstreamError
from ssstream.runtime.options import as_key
from ssstream.runtime.scenario import Scenario
from ssstream.runtime.scenario_file import load_scenario
from ssstream.runtime.session import run_scenario
from ssstream.runtime.summary import Summary

PathLike = str | os.PathLike[str]


def emit(model: str | None = None, **options: Any) -> Summary:
    """Generate traffic: `emit(rate="100M", hurst=0.8, duration="10s", pcap="out.pcap")`."""
    return _summary_of(Scenario.of_one_stream({"model": model, **options}))


def replay(files: PathLike | Sequence[PathLike], **options: Any) -> Summary:
    """Send or convert captures and traces: `replay("in.pcap", multiplier=2, pcap="out.pcap")`."""
    return _summary_of(Scenario.of_one_stream({"replay": files, **options}))


def run(scenario: PathLike | Mapping[str, Any], **overrides: Any) -> Summary:
    """Run a scenario, given as a TOML file or as a mapping with the same keys."""
    if isinstance(scenario, Mapping):
        return _summary_of(Scenario.parse({**scenario, **overrides}, as_key))
    return _summary_of(load_scenario(Path(scenario), overrides))


def _summary_of(scenario: Scenario) -> Summary:
    summary, failure = run_scenario(scenario)
    if isinstance(failure, SsstreamError):
        failure.summary = summary
        raise failure
    return summary
