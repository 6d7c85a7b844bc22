import numpy as np
import pytest

import jaxlink as jl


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
