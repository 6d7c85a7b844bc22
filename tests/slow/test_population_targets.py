"""The claims on the accuracy page for means, totals, sizes and several links. Run with -s."""

import os
from contextlib import suppress

import numpy as np
import pytest
from populations import (
    DESIGN,
    MARGINS,
    exchanged_files,
    incomes,
    lists,
    register_sample,
    three_files,
)

import jaxlink as jl

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxlink.JaxlinkWarning")]
# Constants are tuned with SEEDS=5000,5300, and never on these.
SEEDS = range(*map(int, os.environ.get("SEEDS", "0,1000").split(",")))
REVIEW = {"review": "is_match", "score": "score"}


def assert_sound(name, analyse, target):
    """A fit that fails counts as not covering."""
    found = []
    for seed in SEEDS:
        with suppress(jl.JaxlinkError):
            own = analyse(seed)
            found.append([own.params, *own.conf_int().to_numpy().T, own.naive.params])
    values, lower, upper, naive = np.transpose(found, (1, 0, 2))
    bias, before = (abs(each.mean(0) - target) / values.std(0) for each in (values, naive))
    coverage = np.sum((lower <= target) & (target <= upper), axis=0) / len(SEEDS)
    print(
        f"\n{name}: coverage {coverage}, bias {bias.round(2)} SE, and with no correction "
        f"{before.round(1)}; error {values.std(0).round(4)}; failed {len(SEEDS) - len(found)}"
    )
    assert coverage.min() >= 0.93 and bias.max() < 0.25
    return np.sqrt(np.mean((values - target) ** 2, axis=0))


@pytest.mark.parametrize(
    ("name", "analyse", "more", "target"),
    [
        ("means", lambda links: jl.mean("y", links, by="sex"), DESIGN, [10, 11]),
        (
            "raked total",
            lambda links: jl.total("y", links),
            DESIGN | {"calibrate": MARGINS},
            1_050_000,
        ),
        (
            "quantiles",
            lambda links: jl.quantile("y", links, [0.5, 0.9]),
            DESIGN,
            np.quantile(incomes(99_999, 4_000_000)[1], [0.5, 0.9]),
        ),
        (
            "raked regression",
            lambda links: jl.fit("y ~ sex", links, family="gaussian"),
            DESIGN | {"calibrate": MARGINS},
            [10, 1],
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_survey_whose_links_depend_on_what_predicts_the_response(name, analyse, more, target):
    options = REVIEW | more | {"linked": "linked", "link_model": "~ x"}
    assert_sound(
        name, lambda seed: analyse(jl.Linkage(incomes(seed)[0], **options)), np.array(target)
    )


@pytest.mark.parametrize(
    ("name", "design", "options"),
    [
        ("two lists", {"chances": [0.6, 0.4]}, {"review": "is_match"}),
        ("two lists at a stated rate", {"chances": [0.6, 0.4]}, {"mismatch_rate": 0.15 / 1.15}),
        (
            "three lists",
            {"chances": [0.5, 0.3, 0.3], "together": 0.7},
            REVIEW | {"model": "a*b + c"},
        ),
        (
            "three lists, every pair dependent",
            {"chances": [0.5, 0.3, 0.3], "together": 0.7},
            REVIEW,
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_size_of_a_population(name, design, options):
    def size(seed):
        return jl.population_size(*lists(seed, **design), missed_rate=0.04, **options)

    assert_sound(name, size, 20_000)


@pytest.mark.parametrize("design", [{}, {"same_rows": True}, {"binary": True}], ids=str)
def test_three_files(design):
    def fitted(seed):
        links = jl.Linkage(three_files(seed, **design), review="y_ok", score="y_weight")
        links = links.also(review="z_ok", score="z_weight")
        return jl.fit("y ~ x + z", links, family="binomial" if "binary" in design else "gaussian")

    errors = assert_sound(f"three files {design}", fitted, np.array([0, 1, 2]))
    assert "binary" in design or errors[2] < 0.08


def test_three_files_at_stated_rates():
    def fitted(seed):
        links = jl.Linkage(exchanged_files(seed), mismatch_rate=0.1, block="y_block")
        links = links.also(mismatch_rate=0.2, block="z_block", brings="z")
        return jl.fit("y ~ x + z", links, family="gaussian")

    assert_sound("three files at stated rates", fitted, np.array([0, 1, 2]))


def test_a_sample_linked_to_a_register():
    def fitted(seed):
        sample, register = register_sample(seed)
        design = {"sampling_weights": "weight", "cluster": "psu", "linked": "linked"}
        links = jl.Linkage(sample, mismatch_rate="rate", block="block", register=register, **design)
        return jl.fit("y ~ x", links, family="gaussian")

    assert_sound("a sample and a register", fitted, np.array([1, 2]))
