import os
from pathlib import Path

import numpy as np
import pytest

import jaxlink as jl

SHARED = Path(__file__).resolve().parents[2] / "shared"


def pytest_configure(config):
    # The quick tests spend their time compiling, which is twice as fast without LLVM's optimiser.
    # The slow tests, the benchmarks and the test for miscompiled sums all run with it.
    if config.option.markexpr == "not slow":
        os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")


@pytest.fixture(scope="session")
def shared():
    """The folder of reference data that may not be copied into the project."""
    if not SHARED.is_dir():
        pytest.skip("needs the reference data in ../shared")
    return SHARED


@pytest.fixture(autouse=True)
def _own_kernel_cache(tmp_path_factory, monkeypatch):
    """Keep the command line's compiled kernels out of the user's home folder."""
    monkeypatch.setenv("JAXLINK_CACHE", str(tmp_path_factory.getbasetemp() / "kernels"))


@pytest.fixture(scope="session")
def run():
    """A small study. Tests keep to its methods where they can, so that one kernel serves all."""

    def simulate(scenario="E", methods=("naive", "reviewed"), reps=100, **options):
        return jl.simulate(scenario, methods, reps, **options)

    return simulate


@pytest.fixture(scope="session")
def assert_same():
    def compare(study, expected):
        assert study.scenarios == expected.scenarios
        for own, other in zip(study.results, expected.results, strict=True):
            for part, wanted in zip(own, other, strict=True):
                np.testing.assert_array_equal(part, wanted)
        assert study.summary().equals(expected.summary())

    return compare
