"""Files of estimates that hold several levels, or ratios."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from jaxlink.cli.main import main

LOGS, ERROR = np.array([0.1, 0.16, 0.2, 0.14]), 0.25
LEVELS = pd.DataFrame({"term": "x", "estimate": np.outer(LOGS, [1, -2]).ravel(), "se": ERROR})


@pytest.fixture
def pooled(tmp_path, capsys):
    def run(*tables):
        files = [str(tmp_path / f"{number}.csv") for number in range(len(tables))]
        for table, file in zip(tables, files, strict=True):
            table.to_csv(file, index=False)
        failed, printed = main(["pool", *files, "--json"]), capsys.readouterr()
        return printed.err if failed else json.loads(printed.out)

    return run


def in_one_file_or_four(table):
    return [table], [table[first : first + 2] for first in range(0, 8, 2)]


@pytest.mark.parametrize("levels", [(2, 3), ("mild", "severe")])
def test_the_levels_of_an_outcome_are_pooled_apart(pooled, levels):
    expected = {f"y.level={levels[0]}: x": 0.15, f"y.level={levels[1]}: x": -0.3}
    for tables in in_one_file_or_four(LEVELS.assign(**{"y.level": levels * 4})):
        assert pooled(*tables)["params"] == pytest.approx(expected)


def test_any_other_numbered_label_is_refused(pooled):
    for tables in in_one_file_or_four(LEVELS.assign(tau=[0.25, 0.75] * 4)):
        assert "By 'tau'" in pooled(*tables)


def test_a_statistic_that_repeats_is_no_label(pooled):
    table = LEVELS[::2].assign(nobs=[99, 99, 98, 98], r2=[0.3, 0.3, 0.3, 0.4])
    assert pooled(table)["params"] == pytest.approx({"x": 0.15})


EVIDENCE = [
    {"statistic": LOGS / ERROR},
    {"p.value": 2 * stats.norm.sf(LOGS / ERROR)},
    {"conf.low": np.exp(LOGS - 1.96 * ERROR), "conf.high": np.exp(LOGS + 1.96 * ERROR)},
    {"z": LOGS / ERROR, "se": ERROR * np.exp(LOGS)},
]


@pytest.mark.parametrize("more", EVIDENCE)
def test_ratios_are_pooled_as_logs(pooled, more):
    found = pooled(pd.DataFrame({"term": "x", "estimate": np.exp(LOGS), "se": ERROR} | more))
    assert found["params"] == pytest.approx({"log(x)": 0.15})
    assert found["bse"]["log(x)"] == pytest.approx(np.sqrt(ERROR**2 + 1.25 * LOGS.var(ddof=1)))


@pytest.mark.parametrize("size", [0.42, 0.85, 2.57])
def test_positive_coefficients_are_not_taken_for_ratios(pooled, size):
    values = size + LOGS
    table = pd.DataFrame({"term": "x", "estimate": values, "se": ERROR})
    for more in ({"t": values / ERROR}, {"p": 2 * stats.t.sf(values / ERROR, 60)}):
        assert pooled(table.assign(**more))["params"] == pytest.approx({"x": size + 0.15})
