"""A column of dates is read rightly or refused."""

import io

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import jaxlink as jl

END = "1995-06-30"
RANDOM = np.random.default_rng(0)
ENTERED = pd.Timestamp("1932-01-01") + pd.to_timedelta(RANDOM.integers(3000, size=400), "D")
PEOPLE = pd.DataFrame(
    {
        "born": ENTERED - pd.to_timedelta(RANDOM.integers(7000, 18_000, 400), "D"),
        "entered": ENTERED,
        "died": ENTERED + pd.to_timedelta(RANDOM.integers(1, 30_000, 400), "D"),
        "left": ENTERED + pd.to_timedelta(RANDOM.integers(1, 90_000, 400), "D"),
    }
).apply(lambda own: own.where(own <= END))
DAYS = (PEOPLE - pd.Timestamp("1960-01-01")).apply(lambda own: own.dt.days)
EXIT = PEOPLE[["died", "left"]].min(axis=1).fillna(pd.Timestamp(END))
TIME, AGE = (own.dt.days / 365.25 for own in (EXIT - ENTERED, PEOPLE["entered"] - PEOPLE["born"]))


def followed(table, end=END, **how):
    return jl.Linkage(table).follow_up("entered", "died", end, censor="left", birth="born", **how)


def assert_right(cohort, within=1e-9):
    assert np.allclose(cohort.table[["time", "entry_age"]].T, [TIME, AGE], rtol=0, atol=within)


@pytest.mark.parametrize("short", [["born"], ["entered"], ["died", "left"], list(PEOPLE)])
def test_short_years_fall_in_the_century_that_fits(short):
    text = {name: PEOPLE[name].dt.strftime("%d/%m/%y") for name in short}
    assert_right(followed(PEOPLE.assign(**text), date_order="dmy"))


@pytest.mark.parametrize(
    ("born", "entered", "died"),
    [
        (["13/05/12", "20/06/30"], "2015-06-01", "2016-01-01"),
        ("1890-01-13", "1910-06-01", "14/01/25"),
    ],
)
def test_short_years_that_fit_two_centuries_are_refused(born, entered, died):
    table = pd.DataFrame({"born": born, "entered": entered, "died": died, "left": None}, [0, 1])
    with pytest.raises(jl.JaxlinkError, match="two centuries"):
        followed(table, "2020-12-31", date_order="dmy")


@pytest.mark.parametrize("column", ["born", "died", "left", "entered"])
@pytest.mark.parametrize("day", ["1899-12-30", "1900-01-01", "1800-01-01", "2099-12-31"])
def test_a_date_that_means_none_is_refused_until_it_is_named(column, day):
    table = PEOPLE.copy()
    table.loc[:19, column] = pd.Timestamp(day)
    with pytest.raises(jl.JaxlinkError, match=f"'{column}' is {day} in 20 rows"):
        followed(table)
    assert jl.read_table(table, missing=day)[column][:20].isna().all()


def test_a_real_birth_on_such_a_day_is_kept():
    table = PEOPLE.copy()
    table.loc[0, "born"] = pd.Timestamp("1900-01-01")
    assert followed(table).table["entry_age"][0] == (ENTERED[0] - table["born"][0]).days / 365.25


@pytest.mark.parametrize(
    ("born", "words"),
    [
        (PEOPLE["born"].dt.year, "look like years"),
        (DAYS["born"] // 30.4, "look like months"),
        (DAYS["born"].mask(DAYS.index < 9, 0), "is 0 in 9 rows"),
        (PEOPLE["born"].dt.strftime("%Y%m").astype(int), "not between the years"),
    ],
)
def test_other_numbers_are_not_taken_for_days(born, words):
    with pytest.raises(jl.JaxlinkError, match=words):
        followed(DAYS.assign(born=born), date_origin="stata")


def test_years_and_written_dates_beside_counts():
    how = {"date_origin": ["stata", "born=years"]}
    assert_right(followed(DAYS.assign(born=PEOPLE["born"].dt.year), **how), 0.51)
    assert_right(followed(1970 + (DAYS - 3653) / 365.25, date_origin="years"))
    written = PEOPLE["born"].dt.strftime("%Y%m%d").astype(int)
    assert_right(followed((DAYS * 86_400).assign(born=written), date_origin="sas-datetime"))


@pytest.mark.parametrize(("shown", "per_year"), [("%tm", 12), ("%tq", 4), ("%tw", 52), ("%th", 2)])
def test_the_periods_of_stata_become_their_first_days(shown, per_year, tmp_path):
    table = pd.DataFrame({"d": [-per_year, 60.0 * per_year]})
    pyreadstat.write_dta(table, tmp_path / "t.dta", variable_format={"d": shown})
    assert list(jl.read_table(tmp_path / "t.dta")["d"].astype(str)) == ["1959-01-01", "2020-01-01"]


def test_dates_may_be_shifted_by_centuries_but_not_one_alone():
    shift = np.timedelta64(146_097, "D")
    moved = PEOPLE.astype("datetime64[s]").assign(last=np.datetime64(END, "s")) + shift
    assert_right(followed(io.StringIO(moved.to_csv(index=False)), "last"))
    with pytest.raises(jl.JaxlinkError, match="'died' is more than a lifetime"):
        followed(PEOPLE.assign(died=moved["died"]))


def test_an_end_that_is_open_is_refused():
    with pytest.raises(jl.JaxlinkError, match="as censor"):
        followed(PEOPLE.assign(last=np.resize([END, "9999-12-31"], 400)), "last")


@pytest.mark.parametrize("converted", [lambda d: d.to_pydatetime(), lambda d: f"{d:%Y-%m-%d}"])
def test_a_column_that_a_spreadsheet_half_converted_is_refused(converted):
    cells = [
        converted(d.replace(month=d.day, day=d.month)) if d.day <= 12 else f"{d:%d/%m/%Y}"
        for d in ENTERED
    ]
    with pytest.raises(jl.JaxlinkError, match="swapped"):
        followed(PEOPLE.assign(entered=cells))


def test_options_that_name_the_added_columns_are_saved_and_loaded(tmp_path):
    older = jl.Linkage(followed(PEOPLE).where("entry_age > 40"), prior_model="~ entry_year")
    older.save(tmp_path / "cohort.toml")
    loaded = jl.Linkage.load(PEOPLE, tmp_path / "cohort.toml")
    assert np.allclose(loaded.table["time"], TIME[AGE > 40]) and loaded.options == older.options
