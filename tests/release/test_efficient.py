"""`augmented:efficient` is exactly the default of release 0.2.0, and its studies go on with it.

Running this file as a script writes efficient.json and the folder efficient_study again. Do that
only with the package at the released commit, f3d6972.
"""

import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from test_estimates import RESPONSES, TABLE

import jaxlink as jl

RECORD = Path(__file__).with_name("efficient.json")
STUDY = Path(__file__).with_name("efficient_study")
SCENARIO = jl.Scenario.design("E", n=3000)
SCORED = {"review": "unequal", "review_prob": "p", "score": "score"}
CASES = {
    **{family: (f"{y} ~ x + d", SCORED | {"family": family}) for family, y in RESPONSES.items()},
    "safe": ("y ~ x + d", {"review": "uniform", "safe": "sure", "reviewer_accuracy": (0.98, 0.9)}),
    "cox": ("Surv(cost, y) ~ x + d + strata(zone)", SCORED),
    "unweighted": ("level ~ x + d", SCORED | {"family": "gaussian"}),
}
pytestmark = pytest.mark.filterwarnings("ignore::jaxlink.JaxlinkWarning")


def outcome(case, method):
    formula, options = CASES[case]
    method = "augmented:unweighted" if case == "unweighted" else method
    fit = jl.fit(formula, TABLE, method=method, **options)
    return [*fit.params, *fit.bse, *(fit.score_test or ())]


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_numbers_are_those_of_the_release(case):
    released = json.loads(RECORD.read_text("utf-8"))[case]
    assert outcome(case, "augmented:efficient") == pytest.approx(released, rel=1e-7)


@pytest.mark.slow
def test_a_stored_study_goes_on_by_its_own_rule(tmp_path):
    folder = shutil.copytree(STUDY, tmp_path / "results")
    stored = jl.load_study(folder)
    exact = jl.expectations("augmented:efficient", SCENARIO).variance[1, 1] / SCENARIO.n
    assert stored.summary(exact=True)["exact_se"][1] == pytest.approx(exact**0.5)
    for reps in (8, 12):
        with pytest.warns(jl.JaxlinkWarning, match="now called augmented:efficient"):
            extended = jl.simulate(SCENARIO, ["augmented"], reps=reps, out=folder).estimates
    assert extended[:8].equals(stored.estimates)
    fresh = jl.simulate(SCENARIO, ["augmented:efficient", "augmented"], reps=12).results[0].params
    assert np.allclose(extended["estimate"], fresh[:, 0].ravel())
    assert not np.allclose(fresh[:, 0], fresh[:, 1], atol=0.01)


@pytest.mark.slow
def test_a_new_study_is_not_taken_for_an_old_one(tmp_path):
    jl.simulate(SCENARIO, ["augmented"], reps=4, out=tmp_path)
    with warnings.catch_warnings(action="error"):
        extended = jl.simulate(SCENARIO, ["augmented"], reps=8, out=tmp_path)
    assert extended.estimates.equals(jl.simulate(SCENARIO, ["augmented"], reps=8).estimates)
    with pytest.raises(jl.JaxlinkError, match="has other options"):
        jl.simulate(SCENARIO, {"augmented": "augmented:efficient"}, reps=12, out=tmp_path)


if __name__ == "__main__":
    lines = [f"{json.dumps(case)}: {json.dumps(outcome(case, 'augmented'))}" for case in CASES]
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
    jl.simulate(SCENARIO, ["augmented"], reps=4, out=STUDY)
