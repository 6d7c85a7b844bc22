"""An average marginal effect is a difference of predictions."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxlink as jl

random = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "y": random.integers(2, size=900),
        "age": random.integers(30, 90, 900),
        "x": random.normal(size=900),
        "g": random.choice(["a", "b", "c"], 900),
        "smoker": random.choice(["no", "yes"], 900),
    }
)
AGE, X, H = TABLE["age"], TABLE["x"], 1e-6
TENS = np.minimum(AGE, 79)
# For each term, every effect: its label, two settings of one variable, and the distance between.
AGE_TERMS = {
    "I(age >= 65)": [("age >= 65", 30, 70, 1)],
    "I(age < 65)": [("age < 65", 70, 30, 1)],
    "C(age > 50)": [("age > 50", 30, 70, 1)],
    "I(age in [40, 50, 60, 61, 62])": [("age in [40, 50, 60, 61, 62]", 30, 50, 1)],
    "I(age // 10)": [("age // 10", TENS, TENS + 10, 1)],
    "C(age // 30)": [("age[60 to 89]", 30, 60, 1)],
    "I(age > 45) + I(age > 70)": [("age[46 to 70]", 30, 50, 1), ("age[71 to 89]", 30, 80, 1)],
    "log(age)": [("age", AGE - H, AGE + H, 2 * H)],
    "I((age > 60.5) * (age - 60.5))": [("age", AGE - H, AGE + H, 2 * H)],
    "age * I(age >= 65)": [("age", AGE, AGE + H, H), ("age[step at 65]", 65 - 1e-9, 65, 1)],
}
OTHER_TERMS = {
    "g": [("g[b]", {"g": "a"}, {"g": "b"}, 1), ("g[c]", {"g": "a"}, {"g": "c"}, 1)],
    "I(g == 'b')": [("g == 'b'", {"g": "a"}, {"g": "b"}, 1)],
    "smoker": [("smoker", {"smoker": "no"}, {"smoker": "yes"}, 1)],
    "poly(x, 2)": [("x", {"x": X - H}, {"x": X + H}, 2 * H)],
    "sign(x)": [("sign(x)", {"x": -1}, {"x": 1}, 1)],
}


def assert_differences(formula, effects):
    fit = jl.fit(formula, TABLE, method="naive")
    expected = {
        label: (fit.predict(TABLE.assign(**high)) - fit.predict(TABLE.assign(**low))).mean() / width
        for label, low, high, width in effects
    }
    found = fit.margins()["effect"]
    assert sorted(found.index) == sorted(expected)
    assert_allclose(found[list(expected)], list(expected.values()), rtol=1e-4, atol=1e-7)


def of_age(term):
    return [(label, {"age": a}, {"age": b}, width) for label, a, b, width in AGE_TERMS[term]]


@pytest.mark.parametrize("term", AGE_TERMS)
def test_each_way_in_which_a_number_enters(term):
    assert_differences(f"y ~ {term} + smoker", of_age(term) + OTHER_TERMS["smoker"])


@settings(derandomize=True, max_examples=12, deadline=None, database=None)
@given(st.sampled_from([*AGE_TERMS]), st.sampled_from([*OTHER_TERMS]), st.sampled_from("+*"))
def test_margins_equal_differences_of_predictions(first, second, sign):
    assert_differences(f"y ~ ({first}) {sign} {second}", of_age(first) + OTHER_TERMS[second])


def test_a_condition_on_two_variables_is_an_effect_of_its_own():
    own = jl.fit("y ~ x + I(age > 60 + 10 * x)", TABLE, method="naive").margins()
    stored = jl.fit("y ~ x + old", TABLE.assign(old=1 * (60 + 10 * X < AGE)), method="naive")
    assert list(own.index) == ["x", "age > 60 + 10 * x"]
    assert_allclose(own, stored.margins(), rtol=1e-6)
