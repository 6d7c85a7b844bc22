import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import linked

import jaxlink as jl
from jaxlink.planning.variance import draw_review

TABLE = linked(rate=0.1)
UNREVIEWED = TABLE.drop(columns="is_match")


def plan(table=TABLE, **options):
    return jl.plan("y ~ a + b", table, **options)


def test_the_draw_has_exactly_its_stated_chances():
    chances = np.array([0.05, 0.2, 0.75, 1, 0, 0.5, 0.5])
    draws = np.array([draw_review(chances, seed) for seed in range(4000)])
    assert (draws.sum(axis=1) == 3).all()
    assert_allclose(draws.mean(axis=0), chances, atol=0.025)


@pytest.mark.parametrize(
    ("table", "options"), [(TABLE, {"review": "is_match"}), (UNREVIEWED, {"mismatch_rate": 0.22})]
)
def test_a_plan_can_be_carried_out_and_fitted(table, options):
    planned = plan(table, budget=300, **options)
    links, curve = planned.links, planned.curve.set_index("budget")
    assert links["to_review"].sum() == 300 and links["review_prob"].between(0.01, 1).all()
    assert links.loc[links["to_review"] == 1, "is_match"].isna().all()
    assert curve["se"].is_monotonic_decreasing and (curve["se"] <= curve["se_uniform"]).all()
    errors = []
    for seed in range(15):  # One review's errors can be a third off.
        links = plan(table, budget=300, budgets=[], seed=seed, **options).links
        links["is_match"] = links["is_match"].mask(links["to_review"] == 1, links["truth"])
        errors.append(jl.fit("y ~ a + b", links, review="is_match", review_prob="review_prob").bse)
    assert (np.mean(errors, axis=0) / planned.bse).between(0.8, 1.2).all()


def test_the_budget_for_a_target_is_the_smallest_that_reaches_it():
    budget = plan(review="is_match", term="b", target_se=0.135).budget
    below, at = plan(review="is_match", term="b", budgets=[budget - 1, budget]).curve["se"]
    assert at <= 0.135 < below


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"review": "is_match", "target_se": 0.001}, "Even with every link reviewed"),
        ({"review": "is_match", "budget": 5000}, "exceeds"),
        ({"review": "is_match", "term": "c"}, "no term 'c'"),
        ({"review": "is_match", "weights": "b"}, "cannot be drawn in part"),
        ({"mismatch_rate": 1.2}, "below 1"),
        ({"mismatch_rate": 0}, "above 0"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(jl.JaxlinkError, match=message):
        plan(**options)


def test_a_plan_that_was_not_carried_out_is_noticed():
    table = TABLE.set_axis(TABLE.index + 7)
    links = plan(table, review="is_match", budget=200).links
    assert links.index.equals(table.index)
    with pytest.raises(jl.JaxlinkError, match="still blank"):
        jl.fit("y ~ a + b", links, review="is_match", review_prob="review_prob")
