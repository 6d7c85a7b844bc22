"""Tables of rates and standards as they are published, causes, and groups with no event."""

import json

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from scipy import stats

import jaxlink as jl
from jaxlink.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::jaxlink.JaxlinkWarning")
# Everyone enters at 56 or 72, and dies after 8 years or is followed for 12.
ROW = np.arange(200)
DIES, IS_OLD = ROW % 5 == 0, ROW >= 100
TABLE = pd.DataFrame(
    {
        "born": np.where(IS_OLD, "1928-01-01", "1944-01-01"),
        "died": np.where(DIES, "2008-01-01", None),
        "why": np.where(DIES, np.where(ROW % 20 == 0, "heart", "cancer"), None),
        "icd": np.where(DIES, np.where(ROW % 20 == 0, 410, 162), np.nan),
        "spared": 1 * (ROW % 5 == 1),
        "is_match": np.where(DIES, 1.0 * (ROW % 50 > 0), np.nan),
    }
)
BANDS, RATES = ["40-59", "60+"], np.array([0.01, 0.03])
YEARS = np.array([100 * 4, 40 * 8 + 160 * 12 - 100 * 4])
EXPECTED, POPULATION = YEARS @ RATES, {"age": BANDS, "rate": RATES}
AT_ENTRY = np.where(IS_OLD, *BANDS[::-1])


def cohort(table=TABLE, cause="why", **options):
    linkage = jl.Linkage(table, **options)
    return linkage.follow_up("2000-01-01", "died", "2012-01-01", birth="born", cause=cause)


@pytest.mark.parametrize("name", ["agegrp", "AgeGroup", "Age band", "age_cat5"])
def test_bands_go_by_attained_age_though_the_cohort_has_their_name(name):
    people = cohort(TABLE.assign(**{name: AT_ENTRY}))
    for table in ({name: BANDS, "rate": RATES}, {name: BANDS, "age": [40, 60], "rate": RATES}):
        assert jl.smr(people, table).params.item() == pytest.approx(40 / EXPECTED)
    found = jl.rates(people, standard={name: BANDS, "weight": [3, 1]})
    assert found.params.item() == pytest.approx(40 / YEARS[1] / 4)


@pytest.mark.parametrize(
    ("name", "labels", "words"),
    [
        ("alder", BANDS, "attained age"),
        ("grp", [1, 2], "attained age"),
        ("agegrp", [1, 2], "codes"),
    ],
)
def test_what_may_be_age_at_entry_is_refused(name, labels, words):
    people = cohort(TABLE.assign(**{name: np.where(IS_OLD, *labels[::-1])}))
    with pytest.raises(jl.JaxlinkError, match=words):
        jl.smr(people, {name: labels, "rate": RATES})


def test_a_band_that_is_named_for_entry_stays_fixed():
    people = cohort(TABLE.assign(entry_band=AT_ENTRY))
    found = jl.smr(people, {"entry_band": BANDS, "rate": RATES})
    assert found.expected.params.item() == pytest.approx(YEARS.sum() * RATES.mean())


def test_a_column_of_ids_is_not_quoted():
    with pytest.raises(jl.JaxlinkError, match="in row 1 of the cohort") as refusal:
        jl.smr(cohort(TABLE.assign(id=ROW + 7000)), POPULATION | {"id": [1, 2]})
    assert "7000" not in str(refusal.value)


def test_a_rate_may_be_above_two():
    found = jl.smr(cohort(), {"age": [40, 60, 105], "rate": [*RATES, 4]})
    assert found.params.item() == pytest.approx(40 / EXPECTED)


@pytest.mark.parametrize("per", [100, 100_000, 1 / 365.25])
def test_rates_in_another_unit_need_per(per):
    population = POPULATION | {"rate": RATES * per}
    with pytest.raises(jl.JaxlinkError, match="another unit"):
        jl.smr(cohort(), population)
    assert jl.smr(cohort(), population, per=per).params.item() == pytest.approx(40 / EXPECTED)
    assert jl.smr(cohort(), population, per=1).params.item() == pytest.approx(40 / EXPECTED / per)


def test_the_command_takes_per(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    cohort().table.to_csv("c.csv", index=False)
    pd.DataFrame(POPULATION | {"rate": RATES * 1000}).to_csv("p.csv", index=False)
    dates = "--entry 2000-01-01 --event died --end 2012-01-01 --birth born --cause why"
    assert not main(f"smr c.csv p.csv --per 1000 --json {dates}".split())
    assert json.loads(capsys.readouterr().out)["params"]["all"] == pytest.approx(40 / EXPECTED)


def by_cause(name, **shares):
    parts = (pd.DataFrame({name: c, "age": BANDS, "rate": RATES * s}) for c, s in shares.items())
    return pd.concat(parts, ignore_index=True)


@pytest.mark.parametrize("name", ["why", "Cause"])
def test_rates_are_picked_by_cause(name):
    population = by_cause(name, heart=0.2, cancer=0.5, all=1)
    for outcome, ratio in [("heart", 10 / 0.2), (["heart", "cancer"], 40 / 0.7), (None, 40)]:
        found = jl.smr(cohort(), population, outcome=outcome)
        assert found.params.item() == pytest.approx(ratio / EXPECTED)
    for outcome, words in [("cancer", "none for 'cancer'"), (None, "every cause")]:
        with pytest.raises(jl.JaxlinkError, match=words):
            jl.smr(cohort(), by_cause(name, heart=0.2), outcome=outcome)


@pytest.mark.parametrize("scale", [0.2, 0.5, 0.6, 1])
def test_an_smr_has_poissons_exact_test_of_one(scale):
    found, mean = jl.smr(cohort(), POPULATION | {"rate": RATES * scale}), EXPECTED * scale
    tail = min(stats.poisson.cdf(40, mean), stats.poisson.sf(39, mean))
    assert found.pvalues.item() == pytest.approx(min(2 * tail, 1), rel=1e-6, abs=0)
    assert found.tvalues.item() == pytest.approx((40 - mean) / np.sqrt(40))


@pytest.mark.parametrize("design", [{}, {"cluster": ROW % 7}])
def test_a_corrected_smr_has_a_limit_of_one_at_its_p_value(design):
    found = jl.smr(cohort(review="is_match"), POPULATION, **design)
    for own in (found, found.naive):
        assert own.conf_int(own.pvalues.item()).iloc[0, 1] == pytest.approx(1)
    pooled = jl.pool([found, found.naive])
    assert pooled.tvalues.item() == pytest.approx((pooled.params.item() - 1) / pooled.bse.item())


def test_a_list_of_causes_may_hold_one_that_nobody_has():
    people = cohort(cause="icd")
    found = jl.rates(people, outcome=range(162, 164))
    assert found.events.params.item() == 30 and "No outcome is '163'." in found.notes
    listed, one = (
        jl.kaplan_meier(f"Surv(time, outcome {test}) ~ 1", people).at([9])["survival"].item()
        for test in ("in ['162', '163']", "== '162'")
    )
    assert listed == one == pytest.approx(170 / 200)
    with pytest.raises(jl.JaxlinkError, match="but some are 'cancer'"):
        jl.rates(cohort(), outcome=["heart", "cancr"])


def test_a_cause_may_be_a_stored_code(tmp_path):
    labels = {"icd": {162: "Lung", 410: "Heart"}}
    table = TABLE.drop(columns="why").fillna({"died": ""})
    pyreadstat.write_sav(table, file := str(tmp_path / "c.sav"), variable_value_labels=labels)
    population = POPULATION | {"icd": [410, 410]}
    for outcome in (410, "Heart"):
        found = jl.smr(cohort(file, cause="icd"), population, outcome=outcome)
        assert found.params.item() == pytest.approx(10 / EXPECTED)


FATES = pd.DataFrame({"time": np.arange(1, 7), "fate": [0, 1, 9, 2, 1, 0]})
WORDS = {0: "Well", 1: "Relapse", 2: "Death", 9: "Moved"}


def incidences(table, censored):
    found = jl.cumulative_incidence("Surv(time, fate) ~ 1", table, censored=censored).at([5])
    return dict(zip(found["cause"], found["incidence"], strict=True))


@pytest.mark.parametrize("censored", [[0, 9], ("well", 9), ["0", "Moved", 8]])
def test_censored_takes_several_codes_or_labels(censored, tmp_path):
    file = str(tmp_path / "fates.dta")
    pyreadstat.write_dta(FATES, file, variable_value_labels={"fate": WORDS})
    expected = {"Relapse": 1 / 5 + 4 / 15, "Death": 4 / 15}
    assert incidences(file, censored) == pytest.approx(expected)


def test_a_censored_value_that_nobody_has_does_not_make_the_censored_a_cause():
    table = FATES.assign(fate=FATES["fate"].map(WORDS))
    for censored in (0, "alive", ["Well", "Movd"]):
        with pytest.raises(jl.JaxlinkError, match=r"unclear|Spell"):
            incidences(table, censored)
    assert incidences(table, [])["Relapse"] == pytest.approx(2 / 6)
    found = jl.cumulative_incidence("Surv(time, outcome) ~ 1", cohort(), censored="cancer")
    assert list(found.at([9])["cause"]) == ["heart"]


@pytest.mark.parametrize("options", [{}, {"review": "is_match"}])
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_subgroup_with_no_link_has_poissons_upper_limit(options):
    found = jl.rates(cohort().where("spared == 1"), **options)
    upper = -np.log(0.025) / (40 * 12)
    assert list(found.conf_int().iloc[0]) == pytest.approx([0, upper])
    assert "nan" not in f"{found} {found.methods_text()}"


def test_that_limit_allows_for_missed_events():
    found = jl.rates(cohort().where("spared == 1"), missed_rate=0.2)
    assert found.conf_int().iloc[0, 1] == pytest.approx(-np.log(0.025) / (40 * 12) / 0.8)


@pytest.mark.parametrize(("bands", "along"), [({}, 0), ({"age": [50, 60, 70, 90]}, 1)])
def test_a_limit_of_zero_ends_in_an_arrow_on_a_log_scale(bands, along):
    population = {"age": [40, 60, 70], "rate": [0.01, 0.003, 0.1]}
    found = jl.smr(cohort(), population, by="spared", **bands)
    (axes,) = found.plot().axes
    axis, limits = (axes.xaxis, axes.yaxis)[along], found.conf_int()
    arrows = [line.get_xydata() for line in axes.lines if line.get_marker() in (4, 7)]
    assert axis.get_scale() == "log" and len(np.vstack(arrows)) == (limits[0] == 0).sum() > 0
    low, high = axis.get_view_interval()
    assert limits[1].between(low, high).all()
