"""Marked names, IDs and birth dates are planted in a table, and looked for in every output."""

import io
import pickle
import re
import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxlink as jl

MARK = re.compile(rb"(?i)zqxwyk|(?<![\d.])73910\d{4}|1931-0|/1931")
PEOPLE = jl.example_cohort().table.head(1500)
ROW = np.arange(len(PEOPLE))
PRIVATE = {
    "who": [f"Zqxwyk{row // 2}" if row % 50 else f"ZQXWYK{row // 2}é" for row in ROW],
    "key": 739_100_000 + ROW,
    "dob": pd.Series(pd.Timestamp("1931-01-01") + pd.to_timedelta(ROW % 250, "D")).dt.strftime(
        "%d/%m/%Y"
    ),
}
TABLE = PEOPLE.assign(
    **PRIVATE, ill=ROW % 3 // 2, x=np.sin(ROW), rare=np.where(ROW == 7, "Zqxwyk", "no")
)
TABLE.index = [f"Zqxwyk-{row}" for row in ROW]
TABLE["ill"] = 1 * (TABLE["ill"] + TABLE["smoker"] * (ROW % 2) > 0)
CURVE = "Surv(time, event) ~ smoker"


def linked(table):
    return jl.Linkage(table.assign(m=np.where(ROW % 4, np.nan, ROW % 28 > 0)), review="m")


def followed(table):
    links = jl.Linkage(table, review="is_match")
    return links.follow_up("entered", "died_on", "2020-12-31", birth="born", cause="cause")


def share(theta, row):
    return jnp.array([row["ill"]]) - theta


RESULTS = {
    "fit": lambda t: jl.fit("ill ~ smoker + x", linked(t), cluster="who"),
    "blocks": lambda t: jl.fit("ill ~ x", t, mismatch_rate=0.1, block="dob"),
    "cox": lambda t: jl.fit(CURVE, followed(t)),
    "split": lambda t: jl.fit(
        "Surv(start, stop, event) ~ x", followed(t).split(age=[0, 70, np.inf])
    ),
    "compare": lambda t: jl.compare("ill ~ x", linked(t), methods=["naive", "reviewed"]),
    "sensitivity": lambda t: jl.sensitivity("ill ~ x", t, mismatch_rate=[0, 0.1]),
    "curves": lambda t: jl.kaplan_meier(CURVE, followed(t)),
    "incidence": lambda t: jl.cumulative_incidence("Surv(time, outcome) ~ 1", followed(t)),
    "rates": lambda t: jl.rates(followed(t), by="smoker"),
    "smr": lambda t: jl.smr(followed(t), {"age": [0, 70], "rate": [0.005, 0.03]}),
    "table": lambda t: jl.tabulate("smoker", "ill", linked(t)),
    "mean": lambda t: jl.mean("ill", linked(t), by="smoker", link_model="~ x"),
    "total": lambda t: jl.total("ill", linked(t)),
    "quantile": lambda t: jl.quantile("x", linked(t)),
    "correct": lambda t: jl.correct(share, np.zeros(1), linked(t), brings="ill"),
    "audit": lambda t: jl.audit(followed(t)),
    "size": lambda t: jl.population_size(
        [{"a": t["key"], "b": t["who"] + t["key"].astype(str)}], {"a": 4000, "b": 3000}
    ),
    # These hold the table by design, but what they say and write must not.
    "plan": lambda t: jl.plan("ill ~ x", linked(t), budget=100),
    "impute": lambda t: jl.impute("ill ~ x", linked(t), m=2),
}


def said_by(call):
    """Any result, and the text of any warnings and any refusal."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found, said = call(), []
        except jl.JaxlinkError as error:
            found, said = None, [str(error)]
    return found, [*said, *(str(each.message) for each in caught)]


def assert_unmarked(*outputs):
    for each in outputs:
        assert not MARK.search(each if isinstance(each, bytes) else str(each).encode()), each


@pytest.mark.parametrize("name", RESULTS)
def test_no_result_names_anyone(name, tmp_path):
    found, said = said_by(lambda: RESULTS[name](TABLE))
    assert found is not None, said
    assert_unmarked(*said, found, found.to_dict(), found.summary().to_latex(), found.notes)
    assert_unmarked(*said_by(found.methods_text))
    if name == "impute":
        found.save(tmp_path / "imputed.csv")
    elif name != "plan":
        assert_unmarked(pickle.dumps(found))
    if name == "audit":
        jl.write_report(found, tmp_path / "audit.html")
        assert "smoker" in list(found.balance["variable"])
    assert_unmarked(*(path.read_bytes() for path in tmp_path.iterdir()))


MISTAKES = [
    lambda c: jl.fit(f"{c} ~ x", linked(TABLE)),
    lambda c: jl.fit(f"{c} ~ x", linked(TABLE), family="gamma").params.index,
    lambda c: jl.fit(f"ill ~ log({c})", linked(TABLE)).params.index,
    lambda c: jl.fit(f"ill ~ {c}", linked(TABLE)).params.index,
    lambda c: jl.fit(f"ill ~ C({c}, reference='nobody')", linked(TABLE)),
    lambda c: jl.fit(f"ill ~ C({c}, levels=['a', 'b'])", linked(TABLE)),
    lambda c: jl.fit(f"Surv(x, {c}) ~ smoker", linked(TABLE)),
    lambda c: jl.fit("ill ~ x", linked(TABLE), where=f"{c} == 'nobody'"),
    lambda c: jl.fit("ill ~ x", TABLE, mismatch_rate=ROW % 7 / 20, block=c),
    lambda c: jl.mean("ill", linked(TABLE), calibrate={c: {"a": 5000, "b": 5000}}),
    lambda c: jl.cumulative_incidence(f"Surv(time, {c}) ~ 1", followed(TABLE).table),
    lambda c: jl.Linkage(TABLE).follow_up(c, "died_on", "2020-12-31", date_order="mdy"),
    lambda c: jl.smr(followed(TABLE), {c: ["a", "b"], "rate": [0.1, 0.2]}),
    lambda c: jl.collect(jl.plan(TABLE[["x"]], budget=40), {"pair": TABLE[c], "answer": TABLE[c]}),
    *(
        lambda c, option=option: jl.fit("ill ~ x", linked(TABLE), **{option: c}).notes
        for option in [
            "review",
            "review_prob",
            "review_strata",
            "safe",
            "linked",
            "record",
            "score",
            "sampling_strata",
        ]
    ),
]


@pytest.mark.parametrize("column", PRIVATE)
def test_no_mistake_names_anyone(column):
    outcomes = [said_by(lambda: mistake(column)) for mistake in MISTAKES]  # noqa: B023
    assert sum(found is None for found, _ in outcomes) > 15
    assert_unmarked(*(each for found, said in outcomes for each in (found, *said)))


@pytest.mark.parametrize(
    "text",
    [
        "Sent to Zqxwyk\n\nx,y\n1,2\n3,4\nChecked by: Zqxwyk\n",
        "x,who\n1,a\n2,Zqxwyk,739100001\n3,b\n",
        "x,who\n1,Zqxwyké\n2,b\n",
        "739100001,2\n739100002,4\n",
    ],
)
def test_reading_names_nobody(text):
    found, said = said_by(lambda: jl.read_table(io.BytesIO(text.encode("cp1252"))))
    said = said or found.attrs["notes"]
    assert said
    assert_unmarked(*said)


@pytest.mark.parametrize(
    ("left", "right", "own"),
    [("019", "012", "012"), ("001", "012", "012"), ("012", "012", "011"), ("01", "01", "012")],
)
def test_joining_names_nobody(left, right, own):
    def ids(side, digits):
        return [f"Zqxwyk{side}{digit}" for digit in digits]

    pairs = {"unique_id_l": ids("a", left), "unique_id_r": ids("b", right)}
    labels = {
        "unique_id_l": ids("a", "22"),
        "unique_id_r": ids("b", "01"),
        "clerical_match_score": [0, 1],
    }
    files = {"unique_id": ids("a", own)}, {"unique_id": ids("b", "012")}
    found, said = said_by(lambda: jl.join(pairs, *files, labels=labels))
    assert said
    assert_unmarked(*said, *([] if found is None else found.attrs["notes"]))
