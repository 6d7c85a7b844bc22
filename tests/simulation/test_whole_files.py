"""Scenarios that are drawn as whole files."""

import numpy as np
import pytest

import jaxlink as jl


@pytest.mark.slow
@pytest.mark.parametrize("design", ["M", "N2", "N3", "T", "R"])
def test_the_uncorrected_estimate_fails_and_the_corrected_one_does_not(design):
    study = jl.simulate(jl.Scenario.design(design, n=4000), reps=20, seed=1)
    last = study.summary().groupby("method", sort=False, observed=True).last()
    off = (last["bias"] / last["bias_mcse"]).abs()
    assert off["naive"] > 5 and off.drop("naive").max() < 3.5 and study.failures().empty


@pytest.mark.filterwarnings("ignore::jaxlink.JaxlinkWarning")
def test_a_stored_study_is_extended_and_gives_back_its_replicates(tmp_path):
    text = 'version = 1\nmethods = ["reviewed"]\n[scenario]\nn = 400\n'
    (tmp_path / "s.toml").write_text(text + 'files = { kind = "threefiles", reviews = 400 }')
    for reps in (2, 6):
        jl.simulate(jl.read_study(tmp_path / "s.toml"), reps=reps, out=tmp_path / "out")
    study = jl.load_study(tmp_path / "out")
    true = study.replicate(5).query("y_is_match == 1 and z_is_match == 1").assign(one=1)
    expected = np.linalg.lstsq(true[["one", "x", "z"]], true["y"])[0]
    assert np.allclose(study.estimates.query("replicate == 5")["estimate"], expected)
    jl.write_report(study, tmp_path / "report.html")


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"files": jl.Lists(chances=(0.5,))}, "files.chances must be like"),
        ({"files": jl.Survey(match_rate=80)}, "between 0 and 1"),
        ({"files": jl.Survey(), "match_rate": 0.9}, "match_rate has no use"),
        ({"files": jl.RegisterSample()}, "not augmented"),
    ],
)
def test_a_mistake_is_refused(settings, words):
    with pytest.raises(jl.JaxlinkError, match=words):
        jl.simulate(jl.Scenario(**settings), ["augmented"], reps=1)
