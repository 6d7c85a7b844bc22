import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import jaxlink as jl


def test_chunk_size_and_reps_do_not_change_the_replicates(run, assert_same):
    whole = run(reps=2500)
    assert_same(run(reps=2500, chunk_size=700), whole)
    np.testing.assert_array_equal(run(reps=60).results[0].params, whole.results[0].params[:60])
    assert not np.any(run(reps=60, seed=1).results[0].params == whole.results[0].params[:60])


def test_the_summary_is_the_performance_of_the_estimates(run):
    study = run(jl.grid("E", n=[150, 2000]), reps=300)
    assert study.summary()["failed"].sum() > 0
    expected = jl.performance(study.estimates, true="true", by=["scenario", "term"])
    keys = ["scenario", "method", "term"]
    found, expected = (each.set_index(keys).sort_index() for each in (study.summary(), expected))
    pd.testing.assert_frame_equal(found[expected.columns], expected, check_index_type=False)


def test_the_exact_standard_error_stands_beside_the_simulated_one(run):
    study = run(jl.Scenario.design("E", n=200_000), reps=4000)
    summary = study.summary(exact=True).set_index("method")
    reviewed, naive = summary.loc["reviewed"], summary.loc["naive"]
    np.testing.assert_allclose(200_000 * reviewed["exact_se"] ** 2, [84.827810, 64.088043])
    assert (abs(summary["emp_se"] - summary["exact_se"]) < 4 * summary["emp_se_mcse"]).all()
    assert (abs(naive["bias"] - naive["exact_bias"]) < 4 * naive["bias_mcse"]).all()
    assert "exact_se" in study.table(exact=True).to_text()


def test_a_replicate_of_cells_gives_its_estimates_again(run):
    study = run(jl.grid("E", n=[500, 3000]), reps=1500)
    table = study.replicate(1234, scenario="E: n=3000")
    links = table.loc[table.index.repeat(table["count"])]
    assert len(links) == 3000
    stored = study.estimates.query("scenario == 'E: n=3000' and replicate == 1234")
    for method, rows in {"naive": links, "reviewed": links.query("is_match == 1")}.items():
        expected = smf.logit("y ~ x1", rows).fit(disp=0).params
        np.testing.assert_allclose(stored["estimate"][stored["method"] == method], expected, 1e-6)
    fit = jl.fit("y ~ x1", table, review="is_match", weights="count", method="naive")
    np.testing.assert_allclose(stored["se"][:2], fit.bse, 1e-6)
    with pytest.raises(jl.JaxlinkError, match="Choose a scenario"):
        study.replicate(0)
    with pytest.raises(jl.JaxlinkError, match="no replicate 1500"):
        study.replicate(1500, 0)


@pytest.mark.parametrize("design", ["E", pytest.param("A", marks=pytest.mark.slow)])
def test_a_numeric_grid_is_traced_no_more_than_one_scenario(run, assert_same, design):
    calls = []

    def h(eta, link):
        calls.append(eta)
        return link.residual(eta)

    method, base = jl.estimator(h, match_model="none"), jl.Scenario.design(design, n=100)
    run(base, method)
    traced = len(calls)
    axes = {"beta": [(0, 1), (-1, 0.5)], "match_rate": [0.7, 1], "review_rate": [0.1, 0.3]}
    grid = jl.grid(base, n=[100, 900] if design == "E" else [100], **axes)
    study = run(grid, method)
    assert len(calls) == traced > 0
    assert_same(run(grid, method, chunk_size=33), study)
    table = study.replicate(41, scenario=5)
    links = table.loc[table.index.repeat(table["count"])]
    expected = smf.logit("y ~ x1", links).fit(disp=0, cov_type="HC0")
    np.testing.assert_allclose(study.results[5].params[41, 0], expected.params, 1e-6)
    np.testing.assert_allclose(study.results[5].bse[41, 0], expected.bse, 1e-6)


def test_failures_are_counted_by_cause_and_never_redrawn(run):
    study = run(jl.Scenario.design("E", n=60, review_rate=0.02), reps=200)
    unreviewed = [k for k in range(200) if not (study.replicate(k)["is_match"] == 1).any()]
    failures = study.failures().query("method == 'reviewed'").set_index("cause")
    counted = failures.loc["no_review", ["failed", "first_replicate"]].tolist()
    assert counted == [len(unreviewed), unreviewed[0]]
    row = study.summary().query("method == 'reviewed'").iloc[0]
    assert (row["reps"], row["failed"]) == (200, failures["failed"].sum())
    assert f"reviewed: {len(unreviewed)} where no link was reviewed and found true" in repr(study)


def test_a_grid_labels_its_scenarios_and_settings(run):
    rates = {"flat": 0.8, "falling": (0.9, 0.9, 0.8, 0.7, 0.6)}
    other = jl.Scenario.design("E", name="other", n=700)
    summary = run([jl.grid("E", n=np.array([400, 800]), match_rate=rates), other]).summary()
    points = summary[["scenario", "design", "n", "match_rate"]].drop_duplicates()
    assert points.to_numpy().tolist() == [
        ["E: n=400, match_rate=flat", "E", 400, "flat"],
        ["E: n=400, match_rate=falling", "E", 400, "falling"],
        ["E: n=800, match_rate=flat", "E", 800, "flat"],
        ["E: n=800, match_rate=falling", "E", 800, "falling"],
        ["other", "other", 700, "(0.95, 0.9, 0.8, 0.6, 0.4)"],
    ]
    assert run(["E", "E"]).scenarios == ["E", "E #2"]


def test_methods_take_labels_and_any_can_be_the_reference(run):
    study = run(methods={"all": "naive", "few": "reviewed"})
    slope = study.summary(reference="few").query("term == 'x1'").set_index("method")
    variance = study.estimates.query("term == 'x1'").groupby("method", observed=True)["estimate"]
    variance = variance.var()
    assert slope["rel_efficiency"].tolist() == pytest.approx([variance["few"] / variance["all"], 1])


def test_float32_is_close_to_float64_and_changes_no_setting(run):
    double, single = (run(precision=each).results[0] for each in ("float64", "float32"))
    np.testing.assert_array_equal(single.params, single.params.astype(np.float32))
    assert 0 < np.max(np.abs(single.params - double.params) / double.bse) < 1e-3
    np.testing.assert_allclose(single.bse, double.bse, rtol=1e-3)
    assert not jax.config.jax_enable_x64


def test_the_progress_bar_keeps_to_standard_error(run, capsys):
    run()
    assert capsys.readouterr() == ("", "")
    run(progress=True)
    shown = capsys.readouterr()
    assert shown.out == "" and "100/100" in shown.err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reps": 0}, "reps must be a whole number of at least 1"),
        ({"reps": 10.0}, "reps must be a whole number"),
        ({"reps": 2**31, "scenario": ["E"] * 500}, "more memory than this machine has"),
        ({"seed": -1}, "seed must be a whole number"),
        ({"chunk_size": 0}, "chunk_size must be"),
        ({"precision": "float16"}, "precision must be float64 or float32"),
        ({"methods": []}, "at least one method"),
        ({"methods": ["naive", "Naive"]}, "Two methods are called 'naive'"),
        ({"scenario": []}, "Give a Scenario"),
        ({"scenario": "study.toml"}, "jl.read_study('study.toml')"),
        ({"scenario": jl.grid("E", review_rate=[0.1, 0])}, "'E: review_rate=0.0': reviewed needs"),
        ({"client": 8786}, "Give a Dask client or a scheduler's address"),
    ],
)
def test_a_bad_request_is_refused_before_anything_is_written(run, tmp_path, options, message):
    with pytest.raises(jl.JaxlinkError, match=re.escape(message)):
        run(out=tmp_path / "results", **options)
    assert not (tmp_path / "results").exists()


def test_a_bad_grid_is_refused():
    generated = jl.Scenario(generator=lambda key, n: {"x": jnp.ones((n, 2)), "y": jnp.ones(n)})
    for base, axes, message in [
        ("E", {"size": [1]}, "cannot vary 'size'"),
        ("E", {"n": 100}, "n needs a list"),
        ("E", {"match_rate": [0.5, 2]}, "match_rate must be above 0"),
        (generated, {"match_rate": [0.5]}, "changes nothing where there is a generator"),
    ]:
        with pytest.raises(jl.JaxlinkError, match=message):
            jl.grid(base, **axes)
