"""Scenarios with a score, a banded review and reviewers who err."""

import jax
import numpy as np
import pytest

import jaxlink as jl

FILE = """
version = 1
reps = 2
methods = ["naive", "augmented"]

[[scenario]]
design = "L"
n = 20000
score = { separation = 2, relatives = 0.2 }
review_rate = { reviews = [900, 600, 300, 0], cuts = [0.5, 1.5, 2.5] }
reviewer_accuracy = [0.9, 0.8]
"""


@pytest.mark.slow
def test_a_study_file_draws_what_it_says_and_fits_as_a_user_would(tmp_path):
    (tmp_path / "study.toml").write_text(FILE)
    jl.simulate(jl.read_study(tmp_path / "study.toml"), out=tmp_path / "results")
    study = jl.load_study(tmp_path / "results")
    table = study.replicate(1)
    bands = table.groupby(np.digitize(table["score"], [0.5, 1.5, 2.5]))
    assert bands["is_match"].count().tolist() == [900, 600, 300, 0]
    assert np.allclose(bands["review_prob"].mean(), bands["is_match"].count() / bands.size())
    assert bands["safe"].mean().tolist() == [0, 0, 0, 1]
    # Nearly all links in the third band are true, so its reviewers say so about 90% of the time.
    assert bands["is_match"].mean()[2] == pytest.approx(0.88, abs=0.06)
    options = {name: name for name in ("score", "safe", "review_prob")}
    fit = jl.fit("y ~ x1 + x2", table, review="is_match", reviewer_accuracy=(0.9, 0.8), **options)
    stored = study.estimates.query("replicate == 1 and method == 'augmented'")
    assert np.allclose(fit.params, stored["estimate"]) and np.allclose(fit.bse, stored["se"])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"score": None}, "needs a score"),
        ({"review_rate": jl.Bands(300, (2, 1))}, "must rise"),
        ({"review_rate": jl.Bands((10, 10), (1, 2))}, "one for each band"),
        ({"reviewer_accuracy": (0.4, 0.6)}, "add up to more than 1"),
        ({"score": jl.Score(1, 2)}, "share of relatives"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(jl.JaxlinkError, match=message):
        jl.Scenario.design("L", **settings)


@pytest.mark.slow
def test_a_survival_study_is_stored_and_runs_in_single_precision(tmp_path):
    (tmp_path / "study.toml").write_text(
        'version = 1\nreps = 3\nmethods = ["naive", "augmented"]\n'
        '[scenario]\ndesign = "S"\nn = 1500\nfollow_up = { hazard = 0.5, censoring = 2 }\n'
    )
    plan = jl.read_study(tmp_path / "study.toml")
    jl.simulate(plan, out=tmp_path / "results")
    study, single = jl.load_study(tmp_path / "results"), jl.simulate(plan, precision="float32")
    table = study.replicate(2)
    fit = jl.fit("Surv(time, status) ~ x1 + x2", table, review="is_match", review_prob=0.1)
    assert table["time"].max() < 2 and np.allclose(fit.params, study.results[0].params[2, 1])
    assert np.allclose(single.results[0].params, study.results[0].params, atol=2e-3)


def test_a_score_without_slopes_needs_no_covariates():
    is_true = np.arange(4000) % 2 == 0
    drawn = np.asarray(jl.Score(3).checked().draw(jax.random.key(0), is_true))
    assert [drawn[is_true].mean(), drawn[~is_true].mean()] == pytest.approx([3, 0], abs=0.1)
    with pytest.raises(jl.JaxlinkError, match="covariates"):
        jl.Score(3, slopes=[1]).checked().draw(jax.random.key(0), is_true)
