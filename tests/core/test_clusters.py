"""Few clusters, the jackknife for them, and reviews that take clusters whole."""

import numpy as np
import pytest
from scipy import stats
from support import design, linked, logistic

import jaxlink as jl
from jaxlink.cli.main import main
from jaxlink.core.checks.review import review_design
from jaxlink.model.glm import BINOMIAL
from jaxlink.model.sample import Sample

FORMULA, ROW = "y ~ a + b", np.arange(2000)
# The sizes are 1, 3, 5, and so on.
TABLE = linked().assign(site=np.sqrt(ROW * 0.6).astype(int))


def naive(table=TABLE, **options):
    return jl.fit(FORMULA, table, method="naive", **{"cluster": "site"} | options)


def test_few_clusters_get_the_jackknife_unasked_and_unequal_ones_count_as_fewer():
    fitted, sizes = naive(), TABLE["site"].value_counts()
    assert fitted.conf_int().equals(naive(small_sample=True).conf_int()) and not fitted.warnings
    assert fitted.df_resid == pytest.approx(sizes.sum() ** 2 / (sizes**2).sum() - 1)
    assert naive(cluster=ROW % 40).df_resid == 39 and naive(cluster=ROW % 500).df_resid is None
    assert naive(small_sample=False).df_resid is None


def test_a_batch_has_the_limits_of_a_fit():
    arrays = design(TABLE)[None], TABLE["y"].to_numpy()[None]
    for batch in (
        jl.fit_batch(*arrays, "naive", cluster=TABLE["site"].to_numpy()[None]),
        jl.fit_batch(FORMULA, [TABLE], "naive", cluster="site"),
    ):
        assert np.allclose(np.vstack(batch.conf_int()).T, naive().conf_int())


def test_the_jackknife_refits_without_each_cluster_and_has_t_limits():
    fitted, sizes = naive(small_sample=True), TABLE["site"].value_counts()
    x, y = design(TABLE), TABLE["y"].to_numpy()
    moves = [logistic(x, y, (TABLE["site"] != site).to_numpy())[0] for site in sizes.index]
    moves = np.array(moves) - logistic(x, y)[0]
    assert np.allclose(fitted.cov_params(), 34 / 35 * moves.T @ moves) and not fitted.warnings
    t = stats.t(sizes.sum() ** 2 / (sizes**2).sum() - 1)
    assert np.allclose(fitted.conf_int(0.1)[1], fitted.params + t.ppf(0.95) * fitted.bse)
    assert np.allclose(fitted.pvalues, 2 * t.sf(fitted.tvalues.abs()))
    assert fitted.wald_test("b").pvalue == pytest.approx(fitted.pvalues["b"])
    margins = fitted.margins()
    assert np.allclose(margins["upper"], margins["effect"] + t.ppf(0.975) * margins["se"])


def test_many_clusters_are_left_out_several_at_a_time():
    errors = [naive(cluster=ROW // 4, small_sample=each).bse for each in (True, False)]
    assert (errors[0] / errors[1]).between(1 - 1e-12, 1.25).all()


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TABLE, {"cluster": None}, "give cluster"),
        (TABLE, {"cluster": ROW % 2}, "at least 3 clusters"),
        (
            TABLE.assign(b=1.0 * (TABLE["site"] == 20)),
            {},
            "without one of them there is no estimate",
        ),
    ],
)
def test_refusals(table, options, message):
    with pytest.raises(jl.JaxlinkError, match=message):
        naive(table, small_sample=True, **options)


@pytest.mark.slow
@pytest.mark.parametrize("command", [["fit"], ["compare", "--methods", "naive,augmented"]])
def test_the_commands_take_it(command, tmp_path, capsys):
    TABLE.to_csv(path := tmp_path / "links.csv", index=False)
    flags = ["--review", "is_match", "--cluster", "site", "--small-sample"]
    assert main([*command, str(path), FORMULA, *flags]) == 0
    assert "t on 25.5 degrees of freedom" in " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize("group", ["cluster", "record"])
@pytest.mark.parametrize("size", [30, 100])
def test_a_review_of_whole_clusters_is_held_to_the_right_chance(group, size):
    random, clinic = np.random.default_rng(0), np.arange(200 * size) // size

    def alarms(choose):
        level = random.normal(size=200)
        x = level[clinic] + 0.3 * random.normal(size=len(clinic))
        review = np.where(choose(level)[clinic], 1, np.nan)
        arrays = {"x": [x], "review": review, "review_prob": 0.2, group: clinic}
        sample = Sample(model=BINOMIAL, arrays=arrays, terms=["x"], positions=clinic)
        return list(review_design(sample, {"score": x}))

    assert not any(alarms(lambda level: random.random(200) < 0.2) for _ in range(100))
    assert alarms(lambda level: level > np.quantile(level, 0.8))
