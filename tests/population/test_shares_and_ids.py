"""Margins that are shares, and IDs that the tables of three lists write differently."""

import numpy as np
import pandas as pd
import pytest

import jaxlink as jl

pytestmark = pytest.mark.filterwarnings("ignore::jaxlink.JaxlinkWarning")
ROW = np.arange(120)
SAMPLE = pd.DataFrame({"old": 1 * (ROW < 30), "zone": ROW % 3, "weight": 25.0})


@pytest.mark.parametrize(
    ("margins", "total"),
    [
        ({"old": {0: 0.6, 1: 0.4}}, 1200),
        ({"old": {0: 60, 1: 40}, "zone": dict.fromkeys(range(3), 0.33)}, 1200),
        ({"old": {0: 0.6, 1: 0.4}, "zone": dict.fromkeys(range(3), 2000)}, 2400),
    ],
)
def test_shares_apply_to_the_size_that_is_known(margins, total):
    found = jl.total("old", SAMPLE, sampling_weights="weight", calibrate=margins)
    assert found.params.item() == pytest.approx(total)


def test_a_small_population_may_number_a_hundred():
    found = jl.total("old", SAMPLE[:50], calibrate={"old": {0: 60, 1: 40}})
    assert found.params.item() == pytest.approx(40)


def test_shares_that_miss_their_whole_are_refused():
    with pytest.raises(jl.JaxlinkError, match="add up to 1"):
        jl.total("old", SAMPLE, calibrate={"old": {0: 0.6, 1: 0.3}})


# Three lists that are exactly independent, and each hold half of 1,600 people.
PEOPLE = np.arange(1600)
IS_ON = {name: PEOPLE >> bit & 1 == 1 for bit, name in enumerate("abc")}


def size(first, others=str):
    tables = [
        pd.DataFrame({name: [*map(spelt, PEOPLE[IS_ON[one] & IS_ON[two]])] for name in (one, two)})
        for (one, two), spelt in [("ab", first), ("ac", others), ("bc", others)]
    ]
    return jl.population_size(tables, dict.fromkeys("abc", 800)).params.item()


@pytest.mark.parametrize(
    ("first", "others"),
    [("{:04d}", "{}"), ("{}.0", "{:05d}"), ("P{:04d}", "p{}"), ("P-{}", "P{}"), ("{:,}", "{}")],
)
def test_ids_are_matched_however_they_are_written(first, others):
    assert size(first.format, others.format) == pytest.approx(1600)


def test_zeros_that_tell_records_apart_are_kept():
    def spelt(person):
        return "0" * (person // 800) + str(person % 800)

    assert size(spelt, spelt) == pytest.approx(1600)
