"""A result says how it was weighted, and keeps no more of the table than it needs."""

import json
import pickle
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pyreadstat
import pytest
from support import linked

import jaxlink as jl

ROW, FORMULA = np.arange(2000), "y ~ a + b"
TABLE = linked().assign(name=[f"Surname{row}" for row in ROW], years=1.0 + ROW % 5, survey=2.0)
TABLE["household"] = [f"Surname{row // 2}" for row in ROW]
NAIVE = {"method": "naive"}
RESULTS = {
    "fit": lambda table: jl.fit(FORMULA, table, cluster="household", **NAIVE),
    "compare": lambda table: jl.compare(FORMULA, table, methods=["naive"]),
    "curves": lambda table: jl.kaplan_meier("Surv(years, y) ~ b", table, **NAIVE),
    "table": lambda table: jl.tabulate("b", "y", table, mismatch_rate=0.1),
    "audit": lambda table: jl.audit(table, review="is_match"),
}


@pytest.mark.parametrize("kind", RESULTS)
def test_a_saved_result_names_nobody(kind):
    result = RESULTS[kind](TABLE)
    saved = pickle.dumps(result)
    assert b"Surname" not in saved and str(pickle.loads(saved)) == str(result)


def test_nor_do_the_labels_of_an_unused_column_and_a_loaded_fit_still_predicts(tmp_path):
    labels = {"doctor": {1: "Surname"}, "b": {0: "north", 1: "south"}}
    table = TABLE[["y", "a", "b"]].assign(doctor=1)
    pyreadstat.write_sav(table, tmp_path / "t.sav", variable_value_labels=labels)
    fit = jl.fit(FORMULA, tmp_path / "t.sav", **NAIVE)
    loaded, new = pickle.loads(saved := pickle.dumps(fit)), {"a": [0, 0], "b": [0, 1]}
    assert b"Surname" not in saved
    assert loaded.predict(new).equals(fit.predict(new)) and loaded.margins().equals(fit.margins())


def test_the_plain_values_hold_the_covariance_and_no_rows():
    fit = jl.fit(FORMULA, TABLE, **NAIVE)
    text = json.dumps(fit.to_dict())
    assert (
        pd.DataFrame(json.loads(text)["cov_params"]).equals(fit.cov_params()) and len(text) < 2000
    )


@pytest.mark.slow
@pytest.mark.parametrize("function", [jl.fit, jl.compare, jl.plan, jl.sensitivity])
def test_a_summary_names_the_offset_and_the_weights(function):
    options = {"offset": "years", "sampling_weights": "survey"}
    options |= {} if function is jl.sensitivity else {"review": "is_match"}
    options |= {"methods": ["naive"]} if function is jl.compare else {}
    facts = function(FORMULA, TABLE.assign(years=TABLE["years"] / 10), **options).summary().facts
    assert {("Offset", "years"), ("Sampling weights", "survey")} <= set(facts)


def test_a_table_names_its_frequencies():
    found = jl.tabulate("b", "y", TABLE, mismatch_rate=0.1, weights="years")
    assert ("Frequencies", "years") in found.summary().facts


@dataclass(frozen=True)
class WithDetails(jl.Estimator):
    needs_review = False

    def estimate(self, links):
        details = {size: jnp.arange(size) for size in (16, 32, 64, 128, 256, 2048)}
        details = {f"grid {size}": values for size, values in details.items()}
        details |= {"response": links.response, "design": links.x}
        return jl.Fitted(jl.solve_links(lambda eta, link: link.residual(eta), links), None, details)


@pytest.mark.parametrize("discrete", [False, True])
def test_a_detail_is_per_link_only_if_its_length_follows_the_links(discrete):
    table = linked(discrete=discrete)
    fit = jl.fit(FORMULA, table, method=WithDetails())
    details = dict(fit._outcome.details)
    assert np.array_equal(details.pop("response"), table["y"])
    assert np.array_equal(details.pop("design")[1], table["a"])
    assert all(np.array_equal(grid, range(int(name[5:]))) for name, grid in details.items())
