"""Dates as people save them, and what follow_up does with those that are odd."""

import datetime

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxlink as jl
from jaxlink.tables.dates import read_dates

pytestmark = pytest.mark.filterwarnings("ignore:No review or error rate")
DATES = pd.Series(pd.to_datetime(["2020-01-31", "1999-12-05", None, "1960-02-29"]), name="d")
DAYS = [18_292, 10_930, np.nan, -3594]
FORMATS = ["%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d%m%Y", "%d%b%Y"]
FORMATS += ["%d-%b-%y", "%A, %d %B %Y", "%b %d, %Y", "%Y-%m-%dT23:59:59+05:00", "%m/%d/%Y 11:30 PM"]
FORMATS += ["%d-%b-%y 10.30.00.000000 AM", "%d/%m/%Y 10.30", "%a %b %d 10:00:00 %Y"]
FORMATS += ["%d%b%Y:08:15:00", "%Y年%m月%d日", " %Y-%m-%d "]


@pytest.mark.parametrize("written", FORMATS)
def test_text(written):
    np.testing.assert_array_equal(read_dates(DATES.dt.strftime(written).str.upper()).days, DAYS)


@pytest.mark.parametrize(
    "column",
    [
        DATES,
        DATES.dt.date,
        (DATES + pd.Timedelta(hours=23)).dt.tz_localize("America/New_York"),
        DATES.astype("date32[pyarrow]"),
        DATES.dt.strftime("%Y%m%d").astype(float),
        DATES.dt.strftime("%d/%m/%Y").astype("category"),
        pd.Series([datetime.datetime(2020, 1, 31, 8), "5 Dec 1999", "NA", "29/02/1960"]),
    ],
)
def test_other_types(column):
    np.testing.assert_array_equal(read_dates(column).days, DAYS)


@pytest.mark.parametrize(
    ("origin", "count"),
    {
        "excel": 43_861.7,
        "stata": 21_945,
        "sas": 21_945,
        "spss": 13_799_808_000,
        "r": 18_292,
        "stata-tc": 21_945.5 * 86_400_000,
        "sas-datetime": 21_945.5 * 86_400,
    }.items(),
)
def test_counts_of_days_need_their_origin(origin, count):
    assert read_dates(pd.Series([count]), origin=origin).days == [18_292]
    with pytest.raises(jl.JaxlinkError, match="date_origin"):
        read_dates(pd.Series([count]))


@given(
    st.lists(st.dates(datetime.date(1880, 1, 1), datetime.date(2100, 1, 1)), min_size=1),
    st.sampled_from(["dmy", "mdy"]),
)
@settings(derandomize=True, max_examples=60, deadline=None)
def test_an_order_is_found_or_refused_and_never_guessed(dates, order):
    text = pd.Series([d.strftime("%d/%m/%Y" if order == "dmy" else "%m/%d/%Y") for d in dates])
    days = [(date - datetime.date(1970, 1, 1)).days for date in dates]
    assert list(read_dates(text, order).days) == days
    if all(d.day <= 12 for d in dates) and any(d.day != d.month for d in dates):
        with pytest.raises(jl.JaxlinkError, match="date_order"):
            read_dates(text)
    else:
        assert list(read_dates(text).days) == days


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        (["31/01/2020", "01/31/2020"], "row 2, which is no date with the day first"),
        (["2020-01-31", "2020-02-30"], "row 2, which is not a whole date"),
        (["2020-01"], "not a whole date"),
        (["2020-01-31", "unknown"], "not a whole date"),
        (["20/07/08", "21/03/15"], "day first or the year first"),
        (["2020-01-31", "0202-01-31"], "row 2"),
    ],
)
def test_what_is_refused(cells, words):
    with pytest.raises(jl.JaxlinkError, match=words):
        read_dates(pd.Series(cells))


@pytest.mark.parametrize("kind", ["dta", "sav", "xport", "xlsx", "parquet", "csv"])
def test_files_keep_their_dates(kind, tmp_path):
    table = pd.DataFrame({"entered": [datetime.date(1959, 5, 4)] * 4, "died": DATES.dt.date})
    table["died"] = table["died"].astype(object).where(DATES.notna(), np.nan)
    writers = {"xlsx": table.to_excel, "parquet": table.to_parquet, "csv": table.to_csv}
    path = str(tmp_path / f"people.{kind}")
    writers.get(kind, lambda path: getattr(pyreadstat, f"write_{kind}")(table, path))(path)
    found = jl.Linkage(path).follow_up("entered", "died", datetime.date(2020, 12, 31)).table
    np.testing.assert_allclose(found["time"] * 365.25 - 3895, np.nan_to_num(DAYS, nan=18_627))


@pytest.mark.parametrize(("kind", "shown"), [("dta", "%tdDD/NN/CCYY"), ("xport", "WORDDATE18.")])
def test_a_date_in_a_rarer_format_is_a_date(kind, shown, tmp_path):
    path, days = str(tmp_path / f"people.{kind}"), pd.DataFrame({"died": np.add(DAYS, 3653)})
    getattr(pyreadstat, f"write_{kind}")(days, path, variable_format={"died": shown})
    np.testing.assert_array_equal(read_dates(jl.read_table(path)["died"]).days, DAYS)


def test_a_count_that_is_too_large_is_never_taken_as_blank():
    assert read_dates(pd.Series([20200131, 43_861]), origin="excel").days.tolist() == [18_292] * 2
    assert np.isnan(read_dates(pd.Series([2_958_465]), origin="excel").days)  # 9999-12-31
    with pytest.raises(jl.JaxlinkError, match="not between the years"):
        read_dates(pd.Series([21_945 * 86_400]), origin="sas")


def test_a_stated_order_holds_beside_a_months_name():
    assert read_dates(pd.Series(["20-Jan-31"]), order="ymd").days == [18_292]


@pytest.mark.parametrize("end", ["31DEC20", "31/12/20", "20201231", "Dec 31, 2020"])
def test_the_end_may_be_written_as_any_date(end):
    people = jl.Linkage({"entered": [43_861] * 2, "died": [43_862, None]})
    found = people.follow_up("entered", "died", end, date_origin="excel", date_order="dmy")
    np.testing.assert_allclose(found.table["time"] * 365.25, [1, 335])


def test_a_records_candidates_share_their_entry():
    rows = {"id": [1, 1], "entered": ["2010-01-01", "2010-01-02"], "died": ["2011-01-01"] * 2}
    with pytest.raises(jl.JaxlinkError, match="'entered' differs between a record's candidates"):
        jl.Linkage(rows, record="id").follow_up("entered", "died", "2020-12-31")


ODD = pd.DataFrame(
    [
        ("plain", "2010-01-01", "2011-01-01", None, 365, 1),
        ("alive", "2010-01-01", None, None, 730, 0),
        ("on the end", "2010-01-01", "2012-01-01", None, 730, 1),
        ("after the end", "2010-01-01", "2012-01-02", None, 730, 0),
        ("after leaving", "2010-01-01", "2011-01-01", "2010-01-11", 10, 0),
        ("on leaving", "2010-01-01", "2010-01-11", "2010-01-11", 10, 1),
        ("on entry", "2010-01-01", "2010-01-01", None, 0.5, 1),
        ("before entry", "2010-01-01", "2009-01-01", None, 730, 0),
        ("never", "2010-01-01", "9999-12-31", None, 730, 0),
        ("no entry", None, "2011-01-01", None, np.nan, np.nan),
        ("too late", "2013-01-01", None, None, np.nan, np.nan),
    ],
    columns=["who", "entered", "died", "left", "days", "counts"],
).assign(born="1950-06-01")


@pytest.fixture
def odd():
    with pytest.warns(jl.JaxlinkWarning):
        return jl.Linkage(ODD).follow_up(
            "entered", "died", "2012-01-01", censor="left", birth="born"
        )


def test_every_odd_date_has_its_outcome_and_is_counted(odd):
    np.testing.assert_allclose(odd.table["time"] * 365.25, ODD["days"])
    np.testing.assert_array_equal(odd.table["event"], ODD["counts"])
    np.testing.assert_allclose(odd.table["exit_age"] - odd.table["entry_age"], odd.table["time"])
    said = " ".join(odd.notes)
    for words in [
        "1 dates in 9999",
        "after the end",
        "had left",
        "half a day",
        "missing in row 10",
    ]:
        assert words in said
    assert "before the entry in row 8" in said and "ends before the entry in row 11" in said


@pytest.mark.filterwarnings("ignore::jaxlink.JaxlinkWarning")
def test_analyses_count_the_rows_that_have_no_time(odd):
    found = jl.rates(odd, age=[0, np.inf])
    assert found.events.params.item() == 4 and ("Rows dropped", "2 (missing values)") in found.facts
    assert found.person_years.params.item() == pytest.approx(ODD["days"].sum() / 365.25)
    curves = jl.kaplan_meier("Surv(entry_age, exit_age, outcome == 'event') ~ 1", odd)
    assert ("Rows dropped", "2 (missing values)") in curves.facts and any(
        "missing in row 10" in note for note in curves.notes
    )


def test_short_years_of_birth_come_before_the_entry():
    table = {"born": ["17JUN39", "01JAN02"], "died": ["01JAN15", None]}
    cohort = jl.Linkage(table).follow_up("2010-01-01", "died", "2020-01-01", birth="born")
    assert list(cohort.table["entry_age"].round(1)) == [70.5, 8.0]
    assert "two digits" in " ".join(cohort.notes)


def test_each_column_may_have_its_own_order():
    table = {"entered": ["01/02/2010"], "died": ["01/02/2011"]}
    orders = {"entered": "mdy", "died": "dmy"}
    cohort = jl.Linkage(table).follow_up("entered", "died", "31/12/2020", date_order=orders)
    assert cohort.table["time"].item() * 365.25 == pytest.approx(395)


def test_no_column_is_overwritten_and_a_cohort_can_be_followed_again():
    links = jl.example_cohort()
    cohort = links.follow_up("entered", "died_on", "2020-12-31", cause="cause")
    sooner = cohort.follow_up("entered", "died_on", "2015-12-31")
    assert sooner.table.equals(links.follow_up("entered", "died_on", "2015-12-31").table)
    assert "time" not in links.table and sooner.table["event"].sum() < cohort.table["event"].sum()
    saved = jl.Linkage(cohort.table, review="is_match")
    assert saved.follow_up("entered", "died_on", "2020-12-31", cause="cause").table.equals(
        cohort.table
    )
    with pytest.raises(jl.JaxlinkError, match="adds 'time', 'event'"):
        saved.follow_up("entered", "died_on", "2015-12-31")
