import json

import pandas as pd
import pytest
from postlink_reference import assert_agrees, is_comparable

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("method", ["ele", "mixture"])
@pytest.mark.parametrize("name", ["synth_a", "synth_b", "brfss", "lifem"])
def test_every_comparable_fit(shared, name, method):
    suffix = "" if name.startswith("synth") else "_model"
    table = pd.read_csv(shared / "data" / "peer" / f"{name}{suffix}.csv")
    fits = json.loads((shared / "reference" / f"postlink_{name}.json").read_text())["fits"]
    fits = [fit for fit in fits if fit["method"] == method and is_comparable(fit)]
    failures = {}
    for fit in fits:
        try:
            assert_agrees(fit, table)
        except (AssertionError, ValueError) as failure:
            failures[fit["id"]] = str(failure)
    print(f"{name}, {method}: {len(fits)} fits")
    assert fits and not failures, "\n".join(f"{id}: {why}" for id, why in failures.items())
