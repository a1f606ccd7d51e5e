"""The public Python API. `testbed` exports it; docs/extending.md describes it."""

from testbed.api.bench import Beam, Bench, connect
from testbed.api.campaigns import run_campaign, simulate
from testbed.api.results import Results, load_results

__all__ = ["Beam", "Bench", "Results", "connect", "load_results", "run_campaign", "simulate"]
