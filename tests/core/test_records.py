"""Unlinked records and candidate pairs, against statsmodels and plain NumPy."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit
from support import assert_same_fit, cohort, logistic, numerical_sandwich, reweighted

import jaxlink as jl

slow = pytest.mark.slow
COHORT, SURVEY = cohort(), reweighted()
DIED, SURV = "died ~ x1 + x2", "Surv(time, died) ~ x1 + x2"
ALIVE = {"linked": "linked", "if_unlinked": {"died": 0}}
CENSORED = {"linked": "linked", "if_unlinked": {"died": 0, "time": "end"}}
FILLED = COHORT.fillna({"died": 0, "time": COHORT["end"]})


def design(table, *names):
    return np.column_stack([np.ones(len(table)), *(table[name] for name in names)])


def by_review(table):
    """R D / p, where p is the reviewed share of the links."""
    share = table["is_match"].count() / table["linked"].sum()
    return table["is_match"].fillna(0).to_numpy() / share


def test_naive_takes_an_unlinked_record_as_alive():
    fit = jl.fit(DIED, COHORT, method="naive", **ALIVE)
    assert_same_fit(fit, smf.logit(DIED, FILLED).fit(disp=0, cov_type="HC0"))
    assert fit.nobs == len(COHORT) and fit.dropped == 0


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.floats(0, 0.3), st.sampled_from([3000, 4000]))
def test_a_binary_outcome_is_a_regression_on_the_links_counts(seed, missed, n):
    table = cohort(n, seed)
    fit = jl.fit(DIED, table, review="is_match", method="reviewed", missed_rate=missed, **ALIVE)
    beta, cov = logistic(design(table, "x1", "x2"), by_review(table) / (1 - missed))
    assert np.allclose(fit.params, beta) and np.allclose(fit.cov_params(), cov)


def test_the_default_corrects_its_working_model_by_the_review():
    rates = np.where(COHORT["x2"], 0.2, 0.05)
    fit = jl.fit(DIED, COHORT, review="is_match", missed_rate=rates, **ALIVE)
    pi, seen = fit.match_probabilities(use_review=False), COHORT["is_match"].notna()
    assert fit.method == "augmented" and pi.isna().equals(COHORT["linked"] == 0)
    counts = (pi - seen * pi * COHORT["linked"].sum() / seen.sum()).fillna(0) + by_review(COHORT)
    beta, cov = logistic(design(COHORT, "x1", "x2"), counts.to_numpy() / (1 - rates))
    assert np.allclose(fit.params, beta) and np.allclose(fit.bse, np.diag(cov) ** 0.5, rtol=0.06)
    assert np.allclose(fit.naive.params, smf.logit(DIED, FILLED).fit(disp=0).params)
    assert fit.false_link_rate == pytest.approx(1 - COHORT["is_match"].mean())


def test_a_false_link_gives_back_its_person_time():
    formula = "died ~ x1 + x2 + offset(log(time))"
    options = {"review": "is_match", "method": "reviewed", "family": "poisson", **CENSORED}
    fit, v, x = jl.fit(formula, COHORT, **options), by_review(COHORT), design(COHORT, "x1", "x2")
    exposure = (v * FILLED["time"] + (1 - v) * COHORT["end"]).to_numpy()

    def scores(beta):
        return x * (v - exposure * np.exp(x @ beta))[:, None]

    assert np.abs(scores(fit.params).sum(axis=0)).max() < 1e-6
    assert np.allclose(fit.cov_params(), numerical_sandwich(scores, fit.params.to_numpy()))
    logs = COHORT.assign(log_time=np.log(COHORT["time"]), log_end=np.log(COHORT["end"]))
    options["if_unlinked"] = "died=0,log_time=log_end"
    assert_same_fit(jl.fit(DIED, logs, offset="log_time", **options), fit)


@slow
def test_cox_with_every_link_reviewed_is_the_fit_to_the_true_outcomes():
    true = COHORT["true"] == 1
    truth = COHORT.assign(died=1 * true, time=COHORT["time"].where(true, COHORT["end"]))
    options = {"review": COHORT["true"].where(COHORT["linked"] == 1), **CENSORED}
    fit, expected = (
        jl.fit(SURV, COHORT, **options),
        jl.fit(SURV, truth.drop(columns="linked"), method="naive"),
    )
    assert_same_fit(fit, expected)
    assert_same_fit(fit.naive, jl.fit(SURV, FILLED.drop(columns="linked"), method="naive"))
    new = {"x1": [0, 1], "x2": [0, 1]}
    assert np.allclose(*(each.predict_survival(new, [1, 3]) for each in (fit, expected)))
    curves = [
        jl.kaplan_meier("Surv(time, died) ~ x2", table, times=[1, 3], **more).table[
            ["survival", "se"]
        ]
        for table, more in ((COHORT, options), (truth.drop(columns="linked"), {"method": "naive"}))
    ]
    assert np.allclose(*curves, rtol=5e-3) and np.allclose(*(c["survival"] for c in curves))


@slow
def test_cox_solves_the_equation_over_both_states():
    table = cohort(1500, 3)
    options = {"review": "is_match", "method": "reviewed", "ties": "breslow", **CENSORED}
    fit, v = jl.fit(SURV, table, missed_rate=0.1, **options), by_review(table) / 0.9
    x, time, end = table[["x1", "x2"]].to_numpy(), table["time"].to_numpy(), table["end"].to_numpy()
    total = 0
    for row in np.flatnonzero(v):
        at_risk = (v * (time >= time[row]) + (1 - v) * (end >= time[row])) * np.exp(x @ fit.params)
        total += v[row] * (x[row] - at_risk @ x / at_risk.sum())
    assert np.abs(total).max() < 1e-6


@pytest.mark.parametrize("method", ["naive", "reviewed"])
def test_reweighting_is_the_stacked_equations(method):
    options = {"review": "is_match", "linked": "linked", "link_model": "~ z"}
    fit = jl.fit("y ~ x", SURVEY, method=method, family="gaussian", **options)
    counts = SURVEY["linked"].to_numpy() if method == "naive" else by_review(SURVEY)
    x, z, y = design(SURVEY, "x"), design(SURVEY, "z"), SURVEY["y"].fillna(0).to_numpy()
    alpha = logistic(z, counts)[0]

    def scores(theta):
        chance = expit(z @ theta[2:])
        own = x * (counts / chance * (y - x @ theta[:2]))[:, None]
        return np.hstack([own, z * (counts - chance)[:, None]])

    theta = np.append(fit.params, alpha)
    assert np.abs(scores(theta).sum(axis=0)).max() < 1e-6
    assert np.allclose(fit.cov_params(), numerical_sandwich(scores, theta)[:2, :2])
    balance, links = fit.balance.loc["z"], SURVEY[SURVEY["linked"] == 1]
    assert balance["before"] == pytest.approx((links["z"].mean() - z[:, 1].mean()) / z[:, 1].std())
    assert balance["weighted"] == pytest.approx(
        np.average(z[:, 1], weights=counts / expit(z @ alpha))
    )
    assert fit.predict().index.equals(links.index)


def test_a_group_in_which_all_are_linked_keeps_a_weight_of_one():
    table = SURVEY.assign(sure=SURVEY["z"] > 1).query("linked == 1 or not sure")
    fit = jl.fit(
        "y ~ x", table, method="naive", family="gaussian", linked="linked", link_model="~ sure"
    )
    weights = 1 / table.groupby("sure")["linked"].transform("mean")
    assert np.allclose(fit.params, smf.wls("y ~ x", table, weights=weights).fit().params)


def test_extreme_weights_get_a_warning():
    table = SURVEY.assign(rare=SURVEY["x"] > 1.5)
    table = table.assign(linked=table["linked"] * (~table["rare"] | (table.index % 40 == 0)))
    with pytest.warns(jl.JaxlinkWarning, match="weights are extreme"):
        jl.fit(
            "y ~ x", table, method="naive", family="gaussian", linked="linked", link_model="~ rare"
        )


@pytest.mark.parametrize(
    ("linked", "message"), [("linked", "were left out"), (None, "name the col")]
)
def test_unlinked_rows_are_never_dropped_silently(linked, message):
    with pytest.warns(jl.JaxlinkWarning, match=f"{(SURVEY['linked'] == 0).sum():,}.*{message}"):
        fit = jl.fit("y ~ x", SURVEY, method="naive", family="gaussian", linked=linked)
    assert np.allclose(fit.params, smf.ols("y ~ x", SURVEY).fit().params)


def candidates(n=900, seed=0):
    random = np.random.default_rng(seed)
    x, record = random.normal(size=n), np.repeat(np.arange(n), random.integers(1, 4, n))
    probs = random.gamma(0.4, size=len(record))
    probs /= np.bincount(record, probs)[record]
    passed = pd.Series(probs).groupby(record).cumsum().to_numpy() - random.random(n)[record]
    true = (passed > 0) & (passed <= probs)
    y = (1 + 2 * x + random.normal(size=n))[
        np.where(true, record, random.integers(n, size=len(true)))
    ]
    table = pd.DataFrame({"id": record, "x": x[record], "y": y, "match_probability": probs})
    return table.assign(true=true, is_match=np.where(random.random(len(y)) < 0.25, true, np.nan))


PAIRS = candidates()


def test_a_record_counts_once():
    options = {"review": "is_match", "record": "id", "family": "gaussian"}
    fit = jl.fit("y ~ x", PAIRS, score="match_probability", **options)
    assert fit.nobs == 900 and np.all(abs(fit.params - [1, 2]) < 2.5 * fit.bse)
    assert fit.match_probabilities(use_review=False).groupby(PAIRS["id"]).sum().max() <= 1 + 1e-12
    shares, clusters = 1 / PAIRS.groupby("id")["x"].transform("size"), {"groups": PAIRS["id"]}
    naive = smf.wls("y ~ x", PAIRS, weights=shares).fit(
        cov_type="cluster", cov_kwds=clusters | {"use_correction": False}
    )
    assert_same_fit(fit.naive, naive)


def test_lahiri_and_larsens_estimator():
    # Here the record holds the response, and its candidates bring the covariate.
    with pytest.warns(jl.JaxlinkWarning, match="too hopeful"):
        fit = jl.fit("x ~ y", PAIRS, record="id", family="gaussian", method="lahiri_larsen")
    expected = PAIRS.assign(y=PAIRS["y"] * PAIRS["match_probability"]).groupby("id")
    expected = smf.ols("x ~ y", expected.agg({"x": "first", "y": "sum"})).fit(cov_type="HC0")
    assert_same_fit(fit, expected)
    assert fit.method == "lahiri_larsen" and "was taken as score" in " ".join(fit.notes)


@pytest.mark.filterwarnings("ignore:These estimates take")
def test_candidates_that_bring_the_response_are_unmixed():
    table = candidates(20_000, 1)
    fit = jl.fit("y ~ x", table, record="id", family="gaussian", method="lahiri_larsen")
    assert np.all(abs(fit.params - [1, 2]) < 2.5 * fit.bse) and fit.naive.params["x"] < 1.5


def test_many_links_to_a_record_add_up():
    random, n = np.random.default_rng(0), 1500
    people = pd.DataFrame({"id": range(n), "x": random.normal(size=n)})
    pairs = people.loc[people.index.repeat(random.poisson(np.exp(0.4 * people["x"])))]
    pairs = pairs.assign(admitted=1, is_match=1.0 * (random.random(len(pairs)) < 0.85))
    table = people.merge(pairs, how="left").assign(linked=lambda t: t["admitted"].notna())
    options = {"linked": "linked", "if_unlinked": {"admitted": 0}, "family": "poisson"}
    options |= {"review": "is_match", "record": "id", "method": "reviewed"}
    fit = jl.fit("admitted ~ x", table, links_per_record="many", **options)
    people["admitted"] = table.groupby("id")["is_match"].sum()
    assert_same_fit(fit, smf.poisson("admitted ~ x", people).fit(disp=0, cov_type="HC0"))
    with pytest.raises(jl.JaxlinkError, match="Two links are true for the record"):
        jl.fit("admitted ~ x", table, **options)


@slow
@pytest.mark.parametrize("name", ["U", "U-cox", "W", "P"])
def test_a_study_a_table_and_a_batch_agree(name, tmp_path):
    jl.simulate(jl.Scenario.design(name, n=4500), ["augmented"], reps=1, out=tmp_path)
    study = jl.load_study(tmp_path)
    table, terms = study.replicate(0), [term for term in study.terms if term != "Intercept"]
    parts = ["time", "status"] if name == "U-cox" else ["y"]
    y, none = table[parts].to_numpy().squeeze(), [f"{part}_if_unlinked" for part in parts]
    if name == "P":
        named = arrays = {"record": table["record"].to_numpy(), "score": table["score"].to_numpy()}
    elif name == "W":
        named, arrays = {"link_model": "~ z1"}, {"link_predictors": table[["z1"]]}
    else:
        named = {"if_unlinked": dict(zip(parts, none, strict=True))}
        arrays = {"unlinked_response": table[none].to_numpy().squeeze()}
    shared = {"review": table["is_match"], "review_prob": table["review_prob"][0]}
    if name != "P":
        shared["linked"] = table["linked"]
        y = np.where(table["linked"] == 1, y.T, np.nan).T
    response = "Surv(time, status)" if name == "U-cox" else "y"
    fit = jl.fit(f"{response} ~ {' + '.join(terms)}", table, **shared, **named)
    x, family = (
        (table[terms].to_numpy(), "cox") if name == "U-cox" else (design(table, *terms), "binomial")
    )
    batch = jl.fit_batch(x[None], y[None], family=family, **shared, **arrays)
    for params, bse in (batch.params, batch.bse), study.results[0][:2]:
        assert np.allclose(params.ravel(), fit.params) and np.allclose(bse.ravel(), fit.bse)


REWEIGHTED = {"linked": "linked", "link_model": "~ C(group)", "family": "gaussian"}
TWICE = pd.concat([COHORT, COHORT.assign(x1=0, is_match=np.nan)]).reset_index()


@pytest.mark.parametrize(
    ("formula", "table", "options", "message"),
    [
        (DIED, COHORT.fillna({"is_match": 0}), ALIVE, "blank on an unlinked record.*row 1 "),
        (DIED, COHORT, ALIVE | {"missed_rate": 1}, "at least 0 and below 1, not 1"),
        (DIED, COHORT, {"linked": "linked", "missed_rate": 0.1}, "give if_unlinked too"),
        (DIED, COHORT, {"if_unlinked": {"died": 0}}, "give linked too"),
        (DIED, COHORT, ALIVE | {"link_model": "~ x1"}, "not both"),
        (DIED, COHORT, ALIVE | {"method": "mixture"}, "cannot use if_unlinked"),
        (DIED, COHORT, ALIVE | {"if_unlinked": {"died": 2}}, "holds .1., .2."),
        (DIED, COHORT, ALIVE | {"if_unlinked": {"died": 0, "x1": 0}}, "only the columns of the"),
        (DIED, COHORT, ALIVE | {"if_unlinked": 0}, "a value for each column"),
        (DIED, COHORT.assign(linked=0, is_match=np.nan), ALIVE, "No record is linked"),
        (DIED, COHORT.assign(died=COHORT["died"].shift()), ALIVE, "which is a link"),
        (DIED, TWICE, ALIVE | {"record": "index"}, "A covariate varies within the record"),
        (DIED, TWICE, ALIVE | {"record": "index", "links_per_record": "many"}, "added up"),
        ("died ~ time", COHORT, ALIVE, "'time' is blank on unlinked records"),
        (SURV, COHORT, ALIVE, "must say what 'time' is"),
        (SURV, COHORT, ALIVE | {"if_unlinked": {"died": 0, "time": "ennd"}}, "no column 'ennd'"),
        ("y ~ x", SURVEY, REWEIGHTED | {"link_model": "~ y"}, "known of all records"),
        (
            "y ~ x",
            SURVEY.assign(group=np.where((SURVEY["linked"] == 0) & (SURVEY["x"] > 1), "a", "b")),
            REWEIGHTED,
            "records with group = a is linked",
        ),
        (
            "y ~ x",
            PAIRS,
            {
                "record": "id",
                "review": None,
                "score": "y",
                "family": "gaussian",
                "method": "lahiri_larsen",
            },
            "probability",
        ),
    ],
)
def test_refusals(formula, table, options, message):
    with pytest.raises(jl.JaxlinkError, match=message):
        jl.fit(formula, table, **{"review": "is_match", **options})


def test_a_transform_of_a_sum_of_links_is_refused():
    table = COHORT.assign(person=COHORT.index, cost=100 * COHORT["time"])
    options = {"record": "person", "links_per_record": "many", "linked": "linked"}
    with pytest.raises(jl.JaxlinkError, match="for each link and then added up"):
        jl.fit("log(cost + 1) ~ x1", table, family="gaussian", method="naive",
               if_unlinked={"cost": 0}, **options)  # fmt: skip


@pytest.mark.parametrize(
    ("formula", "family"), [(SURV, "binomial"), (f"{DIED} + offset(log(time))", "poisson")]
)
def test_links_after_the_end_of_follow_up_are_censored(formula, family):
    table = COHORT.assign(end=COHORT["end"] / 2)
    is_late = table["time"] > table["end"]
    by_hand = table.assign(linked=table["linked"] * ~is_late)
    by_hand.loc[is_late, ["died", "time"]] = np.nan
    found, expected = (
        jl.fit(formula, own, method="naive", family=family, **CENSORED) for own in (table, by_hand)
    )
    assert np.allclose(found.params, expected.params)
    assert f"{is_late.sum():,} links come after the end" in " ".join(found.notes)


@pytest.mark.parametrize("name", ["record", "pid"])
def test_pairs_given_without_their_record_are_noticed(name):
    table = COHORT.assign(**{name: COHORT.index})
    table = pd.concat([table, table.query("linked == 1").head(40)], ignore_index=True)
    with pytest.warns(jl.JaxlinkWarning, match=f"'{name}' repeats in 40 rows"):
        jl.fit(DIED, table, method="naive", **ALIVE)
    with pytest.warns(jl.JaxlinkWarning, match=f"'{name}' repeats in 40 rows"):
        jl.audit(table, linked="linked")


def test_unlinked_rows_are_noticed_outside_a_fit():
    words = f"'linked' is 0 in {np.sum(COHORT['linked'] == 0):,} rows"
    assert any(words in each for each in said(jl.audit, COHORT, review="is_match"))
    assert any(words in each for each in said(jl.tabulate, "x2", COHORT, review="is_match"))


def said(function, *arguments, **options):
    with pytest.warns(jl.JaxlinkWarning):
        return function(*arguments, **options).warnings


@slow
def test_a_decision_bears_on_a_record_s_other_candidates():
    pairs = jl.simulate("P", ["naive"], reps=1).replicate(0)
    fit = jl.fit("y ~ x1", pairs, review="is_match", score="score", record="record")
    pairs = pairs.assign(before=fit.match_probabilities(use_review=False))
    pairs = pairs.assign(after=fit.match_probabilities())
    assert pairs.groupby("record")["after"].sum().max() <= 1 + 1e-9
    seen = pairs.dropna(subset="is_match").groupby("record")[["is_match", "before"]].sum()
    rivals = pairs[pairs["is_match"].isna()].join(seen.add_suffix("_seen"), "record", "inner")
    expected = rivals["before"] * (1 - rivals["is_match_seen"]) / (1 - rivals["before_seen"])
    assert rivals["is_match_seen"].nunique() == 2 and np.allclose(rivals["after"], expected)


@slow
def test_a_curve_ends_where_a_missed_rate_leaves_nobody_alive():
    rate = 1 - COHORT.query("x2 == 1")["linked"].mean() / 1.3
    table = COHORT.assign(rate=rate * COHORT["x2"])
    curves = jl.kaplan_meier(
        "Surv(time, died) ~ x2", table, method="naive", missed_rate="rate", **CENSORED
    )
    last = curves.table.groupby("group")["survival"].agg(lambda values: values.iloc[-1])
    assert last["x2=0"] > 0 and np.isnan(last["x2=1"]) and (curves.table["survival"] != 0).all()


@slow
def test_age_as_the_time_scale_needs_no_entry_in_if_unlinked():
    table = COHORT.assign(age=50 + COHORT["x1"])
    fit = jl.fit("Surv(age, age + time, died) ~ x2", table, method="naive", **CENSORED)
    filled = FILLED.drop(columns="linked").assign(age=table["age"], out=table["age"] + FILLED.time)
    assert_same_fit(fit, jl.fit("Surv(age, out, died) ~ x2", filled, method="naive"))


@pytest.mark.parametrize(
    ("formula", "table", "options", "cause"),
    [
        (DIED, COHORT, {"missed_rate": 0.95, **ALIVE}, "missed_rate is too high for these data"),
        (DIED, COHORT.query("linked == 1"), ALIVE, "join --keep-unlinked"),
        (SURV, COHORT.assign(end=pd.Timestamp("2020-01-01")), CENSORED, "Column 'end'"),
    ],
)
def test_a_slip_in_describing_records_is_named(formula, table, options, cause):
    with pytest.raises(jl.JaxlinkError, match=cause):
        jl.fit(formula, table, method="naive", **options)
