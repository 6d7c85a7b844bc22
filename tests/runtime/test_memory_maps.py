"""Many kernels in one process stay within the limit on memory maps."""

import sys
from pathlib import Path

import pytest

import jaxlink as jl
from jaxlink.runtime import compiling

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")]


def count_maps():
    return len(Path("/proc/self/maps").read_bytes().splitlines())


def test_kernels_are_freed_near_the_limit_and_results_stay(run, assert_same, tmp_path, monkeypatch):
    scenarios = jl.grid(jl.Scenario.design("B"), n=[300, 400, 500, 600])
    expected, with_four = run(scenarios), count_maps()
    limit = tmp_path / "max_map_count"
    limit.write_text(str(int(with_four / compiling._MOST_SHARE)))
    monkeypatch.setattr(compiling, "_LIMIT", limit)
    run(jl.Scenario.design("B", n=700))
    assert count_maps() < with_four
    assert_same(run(scenarios), expected)
