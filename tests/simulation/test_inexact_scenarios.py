"""Scenarios whose formula omits terms, and what their estimates are held against."""

import numpy as np
import pytest
from scipy.special import expit

import jaxlink as jl
from jaxlink.simulation.study.replicates import draw_replicate


@pytest.mark.parametrize("share", [0.2, 0.5])
def test_the_target_of_a_linear_model_has_a_closed_form(share):
    """With links false at random, x² adds its mean, and x1·x2 adds x2's mean to x1's slope."""
    scenario = jl.Scenario(
        family="gaussian",
        beta=(1, 2, 3),
        covariates=jl.Normal(1, binary=[share]),
        omitted=jl.Omitted(squares=0.5, interaction=-1),
    )
    assert np.allclose(scenario.target, [1.5, 2 - share, 3], atol=5e-4)


def test_the_target_is_a_perfect_linkages_which_only_the_default_reaches():
    x, scenario = np.arange(-2.0, 3), jl.Scenario.design("E", omitted=jl.Omitted(-0.3))
    gaps = expit(-0.5 + x - 0.3 * x**2) - expit(scenario.target[0] + scenario.target[1] * x)
    assert np.allclose([gaps.sum(), x @ gaps], 0, atol=1e-9)
    assert not jl.expectations("reviewed", scenario).is_unbiased
    assert np.allclose(jl.expectations("augmented", scenario).limit, scenario.target, atol=0.002)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["X-interaction", "X-curve", "X-gaussian", "X-cox"])
def test_the_target_is_the_fit_to_a_huge_file_with_no_false_link(name):
    scenario = jl.Scenario.design(name, n=1_000_000)
    links = draw_replicate(scenario.replace(match_rate=1.0), 0, 0)
    fits = jl.fit_batch(links.x.T[None], links.response.T[None], "naive", family=scenario.family)
    assert np.all(np.abs(fits.params - scenario.target) < 3 * fits.bse)
    assert np.any(np.abs(fits.params - scenario.beta) > 10 * fits.bse)


def test_a_stored_study_keeps_its_target_and_its_settings(tmp_path):
    (tmp_path / "study.toml").write_text(
        'version = 1\nreps = 20\nmethods = ["reviewed"]\n[scenario]\ndesign = "E"\n'
        "omitted = { squares = [-0.3] }"
    )
    study = jl.simulate(jl.read_study(tmp_path / "study.toml"), out=tmp_path / "out")
    loaded = jl.load_study(tmp_path / "out")
    target = jl.Scenario.design("E", omitted=jl.Omitted(-0.3)).target
    assert loaded.summary()["true"].tolist() == target.tolist()
    assert loaded.replicate(3).equals(study.replicate(3))


def test_a_score_may_rise_with_x():
    scenario = jl.Scenario(n=20_000, score=jl.Score(3, slopes=0.6), review_rate=1.0)
    links = draw_replicate(scenario, 0, 0)
    lines = [np.polyfit(links.x[1][own], links.score[own], 1) for own in links.review == [[1], [0]]]
    assert np.allclose(lines, [[0.6, 3], [0, 0]], atol=0.05)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"omitted": jl.Omitted(interaction=1)}, "needs two covariates"),
        ({"omitted": jl.Omitted([1, 2])}, "has 2 numbers"),
        ({"omitted": 0.3}, "must be an Omitted"),
        ({"omitted": jl.Omitted(1), "match_rate": jl.Permuted([0.1])}, "without Permuted"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(jl.JaxlinkError, match=message):
        jl.Scenario(**settings)
