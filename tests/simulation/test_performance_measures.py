import numpy as np
import pandas as pd
import pytest

import jaxlink as jl

# rsimsum's published values and Monte Carlo errors for CC, MI_LOGT and MI_T.
MISIM = {
    "bias": [(0.0168, 0.0048), (0.0009, 0.0042), (-0.0012, 0.0043)],
    "emp_se": [(0.1511, 0.0034), (0.1320, 0.0030), (0.1344, 0.0030)],
    "model_se": [(0.1471, 0.0005), (0.1349, 0.0006), (0.1338, 0.0006)],
    "mse": [(0.0231, 0.0011), (0.0174, 0.0009), (0.0181, 0.0009)],
    "gain": [(0, 0), (31.0463, 3.9375), (26.3682, 3.8424)],
    "coverage": [(0.9430, 0.0073), (0.9490, 0.0070), (0.9430, 0.0073)],
    "power": [(0.9460, 0.0071), (0.9690, 0.0055), (0.9630, 0.0060)],
}


def two_methods(rng, reps, lost=0.0):
    shared, own = rng.normal(size=(2, reps))
    sharp = np.where(rng.random(reps) < lost, np.nan, 0.4 * shared + 0.3 * own + 0.1)
    return pd.DataFrame(
        {
            "replicate": np.tile(np.arange(reps), 2),
            "method": np.repeat(["blunt", "sharp"], reps),
            "estimate": 1 + np.concatenate([shared, sharp]),
            "se": np.repeat([1, 0.5], reps) * rng.uniform(0.8, 1.2, 2 * reps),
        }
    )


@pytest.mark.parametrize("replicate", [None, "dataset"])
def test_misim_gives_the_published_table(shared, replicate):
    found = jl.performance(
        shared / "data/misim.csv", true=0.5, estimate="b", reference="CC", replicate=replicate
    )
    found = found.set_index("method").loc[["CC", "MI_LOGT", "MI_T"]]
    found["gain"] = 100 * (found["rel_efficiency"] - 1)
    found["gain_mcse"] = 100 * found["rel_efficiency_mcse"]
    for name, published in MISIM.items():
        np.testing.assert_allclose(found[[name, f"{name}_mcse"]], published, atol=5e-5, rtol=0)


@pytest.mark.parametrize("lost", [0, 0.5])
def test_monte_carlo_errors_match_the_spread_over_repeated_studies(lost):
    rng = np.random.default_rng(1)
    table = pd.concat(two_methods(rng, 300, lost).assign(study=study) for study in range(250))
    found = jl.performance(table, true=1, by="study").query("method == 'sharp'")
    names = [name for name in found if f"{name}_mcse" in found]
    assert len(names) == 11
    for name in names:
        assert found[f"{name}_mcse"].mean() == pytest.approx(found[name].std(), rel=0.2), name


def test_a_table_small_enough_to_work_out():
    table = {"estimate": [1.0, 2.0, 6.0, None, 9.0], "se": [1.0, 1.0, 1.0, 1.0, None]}
    row = jl.performance(table, true=2, method=None).iloc[0]
    expected = {"reps": 5, "failed": 2, "bias": 1, "emp_se": 7**0.5, "mse": 17 / 3, "model_se": 1}
    expected |= {"coverage": 2 / 3, "power": 2 / 3, "debiased_coverage": 1 / 3, "rel_bias": 0.5}
    assert row[list(expected)].to_dict() == pytest.approx(expected)
    assert jl.performance(table, true=2, method=None, level=0.5)["coverage"][0] == 1 / 3
    without_se = jl.performance(table, true=2, method=None, se=None).iloc[0]
    assert without_se["bias"] == 2.5 and np.isnan(without_se["coverage"])


def test_rows_are_paired_by_replicate_whatever_their_order():
    table = two_methods(np.random.default_rng(2), 50)
    shuffled = jl.performance(table.sample(frac=1, random_state=0), true=1, reference="blunt")
    pd.testing.assert_frame_equal(
        shuffled.sort_values("method", ignore_index=True), jl.performance(table, true=1)
    )


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: t, {"estimate": "estimat"}, "no column 'estimat'"),
        (lambda t: t, {"reference": "best"}, "'best' is not among the methods"),
        (lambda t: t, {"level": 95}, "level must lie between 0 and 1"),
        (lambda t: t, {"true": float("nan")}, "true must be a number"),
        (lambda t: t.assign(se=-t["se"]), {}, "negative standard error in row 1"),
        (lambda t: pd.concat([t, t]), {}, "several rows where 'replicate' is 0"),
        (lambda t: t.drop(columns="replicate")[1:], {}, "cannot be paired in order"),
    ],
)
def test_a_table_that_cannot_be_measured_is_refused(change, options, message):
    table = change(two_methods(np.random.default_rng(3), 5))
    with pytest.raises(jl.JaxlinkError, match=message):
        jl.performance(table, **{"true": 1, **options})
