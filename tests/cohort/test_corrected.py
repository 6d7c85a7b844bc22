"""A cohort's corrected estimands, against the truth and against each other."""

import json
import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy import inf
from register import AGES, POPULATION, STANDARD, followed, people

import jaxlink as jl
from jaxlink.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::jaxlink.JaxlinkWarning")
SURVIVAL, EPISODES = "Surv(time, event) ~ smoker", "event ~ smoker + age_band + offset(log(time))"
ANALYSES = {
    "rates": lambda c: jl.rates(c, by="smoker", age=AGES, outcome="heart"),
    "standardised": lambda c: jl.rates(c, by="smoker", standard=STANDARD),
    "smr": lambda c: jl.smr(c, POPULATION, by="smoker"),
    "median": lambda c: jl.kaplan_meier(SURVIVAL, c).quantile(0.1),
    "mean": lambda c: jl.kaplan_meier(SURVIVAL, c).restricted_mean(8),
    "at risk": lambda c: jl.kaplan_meier(SURVIVAL, c).at_risk([0, 8]),
    "incidence": lambda c: jl.cumulative_incidence("Surv(time, outcome) ~ smoker", c, times=[8]),
    "episodes": lambda c: jl.fit(EPISODES, c.split(age=AGES), family="poisson"),
}


@pytest.fixture(scope="module")
def cohort():
    return followed(people(3000, 1)[0], review="is_match", score="score")


@pytest.mark.parametrize("name", ANALYSES)
def test_a_whole_review_gives_the_truth_with_the_naive_value_beside_it(name):
    table, truth = people(3000, 0, reviews=3000, rivals=True)
    found = ANALYSES[name](followed(table, review="is_match", record="id"))
    np.testing.assert_allclose(found.params, ANALYSES[name](followed(truth)).params, rtol=1e-7)
    naive = ANALYSES[name](followed(table, record="id"))
    np.testing.assert_allclose([found.naive.params, found.naive.bse], [naive.params, naive.bse])
    assert not np.allclose(found.params, naive.params, rtol=0.01)
    assert json.dumps(found.to_dict(), allow_nan=False) and found.summary().to_latex()
    assert found.params.equals(pickle.loads(pickle.dumps(found)).params)
    first = found.derive(lambda values: 2 * values[found.params.index[-1]])
    assert first.bse.item() == pytest.approx(2 * found.bse.iloc[-1])
    assert "clerical review of" in found.methods_text()


@pytest.mark.parametrize(
    "more", [{}, {"missed_rate": 0.1, "sampling_weights": "w", "cluster": "site"}]
)
def test_sparse_totals_have_the_variance_of_the_estimating_function(more):
    table = people(3000, 2, reviews=3000)[0].eval("w = 1 + id % 3").eval("site = id // 4")
    cohort = followed(table, review="is_match", **more)

    def psi(rate, row):
        return jnp.array([1 - row["smoker"], row["smoker"]]) * (row["event"] - rate * row["time"])

    found, expected = jl.rates(cohort, by="smoker"), jl.correct(psi, np.zeros(2), cohort)
    np.testing.assert_allclose(found.params, expected.params)
    np.testing.assert_allclose(found.cov_params(), expected.cov, atol=1e-15)
    whole = jl.fit("event ~ smoker + offset(log(time))", cohort, family="poisson")
    cut = jl.fit("event ~ smoker + offset(log(time))", cohort.split(age=AGES), family="poisson")
    np.testing.assert_allclose([cut.params, cut.bse], [whole.params, whole.bse], rtol=1e-6)


def test_a_split_cohort_is_reviewed_by_link(cohort):
    fit = ANALYSES["episodes"](cohort)
    assert fit.reviewed == 300 and fit.nobs == len(cohort.split(age=AGES).table) > 3000
    assert fit.margins().loc["smoker", "effect"] > 0 and fit.naive.summary().frame.shape[0] == 5
    with pytest.raises(jl.JaxlinkError, match="start, stop, event"):
        jl.fit(SURVIVAL, cohort.split(age=AGES))
    with pytest.raises(jl.JaxlinkError, match="before split"):
        jl.kaplan_meier(SURVIVAL, cohort.split(age=AGES))


def test_episodes_add_up_on_every_scale(cohort):
    cut = cohort.split(age=[0, 62.5, 70, inf], period=[2000, 2011, inf], time=[0, 1, inf]).table
    whole = cut.groupby("id")[["time", "event"]].sum()
    np.testing.assert_allclose(whole, cohort.table[["time", "event"]])
    assert cut["time"].min() > 0 and cut.query("time_band == '0'")["stop"].max() == 1


def test_a_death_on_a_birthday_belongs_to_the_band_before():
    table = {"born": ["1950-01-01"] * 2, "died": ["2010-01-01", None]}
    cohort = jl.Linkage(table).follow_up("2003-03-07", "died", "2012-01-01", birth="born")
    assert list(jl.rates(cohort, age=[0, 60, inf]).events.params) == [1, 0]


def test_standardising_for_sex_too_is_a_weighted_mean_of_the_cells(cohort):
    weights = pd.DataFrame({"smoker": [0, 0, 1, 1], "age": [0, 70] * 2, "weight": [4, 3, 2, 1]})
    cells = jl.rates(cohort, by="smoker", age=[0, 70, inf], method="naive").params
    found = jl.rates(cohort, standard=weights, method="naive").params.item()
    assert found == pytest.approx(np.average(cells, weights=weights["weight"]))


BY_SMOKER = POPULATION.merge(pd.DataFrame({"smoker": [0, 1]}), how="cross")


@pytest.mark.parametrize(
    ("population", "words"),
    [
        (BY_SMOKER.query("not (smoker == 1 and age == 65)"), "no rate for smoker = 1, age = 65"),
        (BY_SMOKER.query("smoker == 0"), "no row for smoker = '1'"),
        (POPULATION.query("age != 65"), "no row for age = 65"),
        (POPULATION.query("age not in (60, 70)"), "no row for age = 60"),
        ({"age": ["40-59", "60-79"], "rate": [0.01, 0.02]}, "ends at age 80"),
        ({"age": ["40-49", "60-200"], "rate": [0.01, 0.02]}, "band 40-49, and the next"),
        (POPULATION.query("age > 50"), "starts at age 55"),
        (POPULATION.assign(period=2015), "starts at period 2015"),
        (POPULATION.eval("rate = rate * 1000"), "per 1,000"),
        (BY_SMOKER.rename(columns={"smoker": "sex"}), "several rows for age = 40.*'sex'"),
    ],
)
def test_a_fault_in_the_population_is_refused_by_name(cohort, population, words):
    with pytest.raises(jl.JaxlinkError, match=words):
        jl.smr(cohort, population)


@pytest.mark.parametrize(
    ("kept", "words"),
    [("age != 90", "rate at 85 is used up to 95"), ("age < 60", "from age 55 are used up to")],
)
def test_a_population_that_may_lack_rows_at_an_end_gets_a_note(cohort, kept, words):
    assert any(words in note for note in jl.smr(cohort, POPULATION.query(kept)).notes)
    assert not any(words in note for note in jl.smr(cohort, POPULATION).notes)


def test_a_few_people_have_poissons_limits_when_every_link_is_found_true():
    table, truth = people(300, 0, reviews=300)
    reviewed, plain = (
        jl.rates(linkage, by="family")
        for linkage in (
            followed(table.eval("family = id // 2"), review="is_match"),
            followed(truth.eval("family = id // 2")),
        )
    )
    assert (reviewed.bse >= plain.bse * (1 - 1e-9)).all()
    assert (reviewed.conf_int()[0] <= plain.conf_int()[0] + 1e-9).all()
    assert (reviewed.conf_int()[1] >= plain.conf_int()[1] - 1e-9).all()


def test_person_time_does_not_depend_on_the_blocks_of_rows(cohort, monkeypatch):
    whole = jl.smr(cohort, POPULATION, by="smoker")
    monkeypatch.setattr("jaxlink.cohort.person_time._BLOCK", 7**3)
    in_blocks = jl.smr(cohort, POPULATION, by="smoker")
    np.testing.assert_allclose([in_blocks.params, in_blocks.bse], [whole.params, whole.bse])


def test_the_methods_text_says_which_follow_up_was_left_out(cohort):
    words = "Only follow-up and events at attained age from 60 up to 80 were counted."
    split = jl.fit(EPISODES, cohort.split(age=[60, 70, 80]), family="poisson")
    assert words in jl.rates(cohort, age=[60, 80]).methods_text() and words in split.methods_text()
    assert "Only follow-up" not in jl.rates(cohort, age=AGES).methods_text()


def test_bands_of_age_may_be_written_out(cohort):
    written = POPULATION.assign(age=[*(f"{a}-{a + 4}" for a in range(40, 95, 5)), "95+"])
    assert jl.smr(cohort, written[::-1]).params.equals(jl.smr(cohort, POPULATION).params)


def test_no_events_still_have_an_upper_limit(cohort):
    found = jl.rates(cohort.where("time_to_end < 0.2"), method="naive")
    assert found.params.item() == 0
    years = found.person_years.params.item()
    assert list(found.conf_int().iloc[0]) == pytest.approx([0, -np.log(0.025) / years])


def test_the_methods_text_says_what_was_done(cohort):
    text = jl.fit(SURVIVAL, cohort, missed_rate=0.02, cluster=np.arange(3000) // 10).methods_text()
    false = int((cohort.table["is_match"] == 0).sum())
    for words in [
        "3,000 records",
        "300 links",
        f"{false} to be false",
        "2.0%",
        "300 clusters",
        "2020-12-31",
        "Tsui",
    ]:
        assert words in text
    naive = jl.fit(SURVIVAL, cohort, method="naive").methods_text()
    assert "No correction" in naive and "review" not in naive and "score" not in naive


def test_models_side_by_side(cohort):
    fits = {"A": jl.fit(SURVIVAL, cohort), "B": jl.fit(f"{SURVIVAL} + entry_age", cohort)}
    table = jl.side_by_side(fits).frame.set_index("term")
    low, high = np.exp(fits["A"].naive.conf_int().iloc[0])
    assert table.loc["smoker", "A, uncorrected"].endswith(f"({low:.2f} to {high:.2f})")
    assert table.loc["entry_age", "A"] == "" and table.loc["Records", "B"] == "3,000"
    assert table.loc["entry_age", "B"].startswith(f"{np.exp(fits['B'].params.iloc[1]):.3f} (")


def test_each_plot_takes_axes(cohort):
    curves, axes = jl.kaplan_meier(SURVIVAL, cohort), Figure().subplots(1, 4)
    curves.plot(ax=axes[0], at_risk=[0])
    assert f"{(cohort.table['smoker'] == 1).sum():,}" in [text.get_text() for text in axes[0].texts]
    assert axes[0].get_xlabel() == "Years since entry"
    ANALYSES["rates"](cohort).plot(ax=axes[1])
    ANALYSES["incidence"](cohort).plot(ax=axes[2])
    jl.forest_plot({"A": jl.fit(SURVIVAL, cohort)}, ax=axes[3])
    assert all(each.lines and each.get_xlabel() for each in axes)
    assert len({line.get_linestyle() for line in axes[0].get_legend().get_lines()}) == 3


def test_the_commands_share_one_linkage_file(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    people(3000, 1)[0].to_csv("c.csv", index=False)
    POPULATION.to_csv("p.csv", index=False)

    def run(command, *more):
        assert main([command, "c.csv", *more]) == 0
        return capsys.readouterr().out

    dates = "--entry entered --event died --end 2020-12-31 --censor left --birth born --cause cause"
    flags = f"{dates} --date-origin r --review is_match --score score --missed-rate 0.05".split()
    assert "3,000 rows are followed up" in run(
        "follow-up", *flags, "--save-linkage", "c.toml", "--out", "f.csv"
    )
    cohort, saved = jl.Linkage.load("c.csv", "c.toml"), ["--linkage", "c.toml", "--json"]
    run("split", "--linkage", "c.toml", "--age", *map(str, AGES), "--save-linkage", "s.toml")
    for name, command in {
        "smr": ["smr", "p.csv", "--by", "smoker", *saved],
        "rates": [
            "rates",
            *flags,
            "--json",
            "--by",
            "smoker",
            "--outcome",
            "heart",
            "--age",
            *map(str, AGES),
        ],
        "mean": ["kaplan-meier", SURVIVAL, "--restricted-mean", "8", *saved],
        "episodes": ["fit", EPISODES, "--family", "poisson", "--linkage", "s.toml", "--json"],
    }.items():
        found = json.loads(run(*command))["params"]
        np.testing.assert_allclose(list(found.values()), ANALYSES[name](cohort).params)
    assert jl.Linkage.load("f.csv", "c.toml").table.shape == cohort.table.shape
    assert "heart" in run("cumulative-incidence", "Surv(time, outcome) ~ 1", "--times", "5", *saved)
    assert "GLOBAL" in run("fit", SURVIVAL, "--proportional-hazards-test", *saved)


def test_a_truncated_standard_keeps_to_its_ages(cohort):
    found = jl.rates(cohort, standard={"age": ["40-59", "60-69"], "weight": [4, 3]})
    assert found.events.params.item() == pytest.approx(
        jl.rates(cohort, age=[40, 70]).events.params.item()
    )


def test_new_years_day_starts_its_period():
    cohort = jl.Linkage({"died": ["2008-01-01", None]}).follow_up(
        "2008-01-01", "died", "2010-01-01"
    )
    assert jl.smr(cohort, {"period": [2008], "rate": [0.1]}).observed.params.item() == 1
    assert jl.rates(cohort, period=[2008, inf]).events.params.item() == 1


def test_a_quantile_has_the_limits_next_to_it():
    cohort = jl.example_cohort().follow_up("entered", "died_on", "2020-12-31", birth="born")
    found = jl.kaplan_meier("Surv(entry_age, exit_age, event) ~ smoker", cohort).quantile(0.25)
    assert (found.conf_int().sub(found.params, axis=0).abs() < 4).all(axis=None)


def test_a_curve_is_drawn_to_the_end_of_follow_up():
    table = {"t": [1, 2, 3] + [10] * 17, "e": [1] * 3 + [0] * 17, "start": 0}
    (axes,) = jl.kaplan_meier("Surv(start, t, e) ~ 1", pd.DataFrame(table)).plot().axes
    assert axes.lines[0].get_xdata()[-1] == 10 and axes.texts[2].get_text() == "20"


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda c: jl.rates(c, outcome="none"), "The causes are 'heart', 'other'"),
        (lambda c: jl.rates(c, by="cause"), "outcome='heart'"),
        (lambda c: jl.fit("Surv(time, cause == 'heart') ~ smoker", c), "outcome == 'heart'"),
        (lambda c: jl.smr(c.split(age=AGES).table, POPULATION), "episodes"),
    ],
)
def test_what_is_refused_of_a_cohort(cohort, call, words):
    with pytest.raises(jl.JaxlinkError, match=words):
        call(cohort)


def test_a_forest_of_several_fits_marks_each_uncorrected_value():
    links = jl.Linkage(jl.example_links(), review="is_match")
    fits = {text: jl.fit(f"admitted ~ {text}", links) for text in ("smoker", "smoker + age")}
    (axes,) = jl.forest_plot(fits).axes
    hollow = [line.get_xdata()[0] for line in axes.lines if line.get_mfc() == "white"]
    assert hollow == pytest.approx([np.exp(fit.naive.params["smoker"]) for fit in fits.values()])
