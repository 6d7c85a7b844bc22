"""Plans with no pilot, with no formula, and for an analysis that is no regression."""

import numpy as np
import pytest
from register import POPULATION, followed, people

import jaxlink as jl
from jaxlink.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::jaxlink.JaxlinkWarning")
FORMULA = "admitted ~ smoker + age"


def test_with_no_pilot_there_is_a_range_and_a_first_wave():
    links = jl.Linkage(
        jl.example_links().assign(is_match=np.nan), review="is_match", score="match_weight"
    )
    stated, guessed = (
        jl.plan(FORMULA, links, budgets=[200], **o) for o in ({"mismatch_rate": 0.1}, {})
    )
    own, wider = stated.curve.iloc[0], guessed.curve.iloc[0]
    assert wider.se_low < own.se_low < own.se == wider.se < own.se_high < wider.se_high
    assert "first wave of about 150" in " ".join(guessed.notes) and guessed.is_worthwhile is None


def test_a_plan_for_the_precision_has_the_variance_of_a_share():
    table = jl.example_links()[["age"]]
    found = jl.plan(table, mismatch_rate=0.2, budget=400)
    assert found.bse["precision"] == pytest.approx(np.sqrt(0.16 * (1 / 400 - 1 / 5000)))
    curve = jl.plan(table, mismatch_rate=0.2, term="any", budgets=[500, 5000]).curve
    assert list(curve["se"]) == pytest.approx([np.sqrt(1 + 0.2 * 9), 1])


def test_going_on_pays_less_and_less():
    few, many = (followed(people(4000, 0, reviews=n)[0], review="is_match") for n in (60, 900))
    plans = [jl.plan("Surv(time, event) ~ smoker", each, budgets=[0]) for each in (few, many)]
    assert [plan.is_worthwhile for plan in plans] == [True, False]
    reached = jl.plan("Surv(time, event) ~ smoker", many, target_se=0.2)
    assert reached.budget == 0 and not reached.is_worthwhile


@pytest.mark.parametrize(
    ("analysis", "term"),
    [
        (lambda c: jl.smr(c, POPULATION, by="smoker"), "smoker=1"),
        (lambda c: jl.rates(c, by="smoker").derive(lambda r: r[1] / r[0]), None),
        (lambda c: jl.tabulate("smoker", "event", c).row_shares, (1, 1)),
        (lambda c: jl.kaplan_meier("Surv(time, event) ~ smoker", c, times=[8]), ("smoker=1", 8.0)),
        (
            lambda c: jl.cumulative_incidence("Surv(time, outcome) ~ 1", c, times=[8]),
            "all, other, 8",
        ),
    ],
)
def test_with_no_more_reviews_the_forecast_is_the_error_so_far(analysis, term):
    cohort = followed(people(6000, 1, reviews=800, rivals=True)[0], review="is_match", record="id")
    forecast = jl.plan(analysis, cohort, term=term, budgets=[0]).curve["se"].item()
    assert forecast == pytest.approx(np.ravel(analysis(cohort).bse)[-1], rel=0.08)
    first = jl.plan(
        analysis, followed(cohort.table.iloc[:, :10], record="id"), term=term, budget=100
    )
    assert first.links.query("to_review == 1")["linked"].all()


def test_a_result_keeps_no_rows_for_a_plan_that_nobody_asked_for():
    cohort = followed(people(1000, 1)[0], review="is_match")
    assert (
        jl.rates(cohort).effects is None and jl.tabulate("smoker", "event", cohort).effects is None
    )


def test_a_formula_may_come_after_a_flag(tmp_path, capsys):
    jl.example_links().to_csv(path := tmp_path / "links.csv")
    assert main(["plan", str(path), "--review", "is_match", FORMULA]) == 0
    assert "Review plan for smoker" in capsys.readouterr().out
