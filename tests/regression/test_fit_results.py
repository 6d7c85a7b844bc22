import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from support import assert_same_fit, linked

import jaxlink as jl

TABLE = linked().assign(region=np.array(["north", "south", "west"])[np.arange(2000) % 3])
FORMULA = "y ~ a + b + C(region)"


@pytest.fixture(scope="module")
def pair():
    peer = smf.logit(FORMULA, TABLE).fit(cov_type="HC0", disp=0, tol=1e-12)
    return jl.fit(FORMULA, TABLE, method="naive"), peer


def test_predictions_equal_statsmodels(pair):
    own, peer = pair
    new = TABLE.iloc[[5, 3, 1]]
    predicted = own.predict(new, interval=True, alpha=0.1)
    assert_allclose(predicted, peer.get_prediction(new).summary_frame(0.1), rtol=1e-7)
    assert predicted.index.tolist() == [5, 3, 1]
    with pytest.raises(jl.JaxlinkError, match="east"):
        own.predict(new.assign(region="east"))


def test_margins_equal_statsmodels(pair):
    own, peer = pair
    margins, expected = own.margins(), peer.get_margeff(dummy=True).summary_frame()
    assert_allclose(
        margins.loc[["a", "b"], ["effect", "se"]], expected.loc[["a", "b"]].iloc[:, :2], 1e-5
    )
    west, north = (peer.predict(TABLE.assign(region=name)).mean() for name in ("west", "north"))
    assert_allclose(margins.loc["region[west]", "effect"], west - north, rtol=1e-7)


def test_margins_follow_a_variable_through_every_term_and_through_words():
    table = TABLE.assign(b=TABLE["b"].map({0: "no", 1: "yes"}))
    own = jl.fit("y ~ a * b + I(a**2)", table, method="naive")
    beta, mu = own.params, own.predict()
    slope = beta["a"] + beta["a:b"] * TABLE["b"] + 2 * beta["I(a ** 2)"] * TABLE["a"]
    difference = own.predict(table.assign(b="yes")) - own.predict(table.assign(b="no"))
    assert_allclose(
        own.margins()["effect"], [(slope * mu * (1 - mu)).mean(), difference.mean()], 1e-6
    )


def test_summary_holds_what_a_report_needs():
    own = jl.fit("y ~ a + b", TABLE, review="is_match")
    summary = own.summary()
    assert_allclose(summary.frame["odds ratio"], np.exp(own.params))
    assert_allclose(summary.frame[["95% lower", "95% upper"]], np.exp(own.conf_int()))
    assert_allclose(summary.frame["naive coef"], jl.fit("y ~ a + b", TABLE, method="naive").params)
    facts = dict(summary.facts)
    assert facts["Links used"] == "2,000"
    assert facts["Links reviewed"].startswith(str(TABLE["is_match"].count()))
    assert facts["False-link rate"].startswith(f"{1 - TABLE['is_match'].mean():.1%}")


def test_compare_gives_each_method_its_own_options_and_draws_them(tmp_path):
    table = TABLE.rename(columns={"a": "$a^$"})
    formula, options = "y ~ `$a^$` + b", {"review": "is_match", "prior_model": "~ score"}
    methods = ["naive", "augmented", "optimal:known"]
    comparison = jl.compare(formula, table, methods=methods, **options)
    assert_same_fit(comparison.fits["augmented"], jl.fit(formula, table, **options))
    assert list(comparison.skipped) == ["optimal:known"] and len(comparison.table()) == 6
    figure = jl.forest_plot(comparison, tmp_path / "forest.png")
    drawn = figure.axes[1].collections[1].get_offsets()[:, 0]
    assert_allclose(drawn, [np.exp(fit.params["b"]) for fit in comparison.fits.values()])
    assert (tmp_path / "forest.png").read_bytes().startswith(b"\x89PNG")
