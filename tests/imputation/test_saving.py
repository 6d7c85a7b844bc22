"""The files that other software reads."""

import json
import shutil
import subprocess
import tracemalloc

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import statsmodels.formula.api as smf
from support import linked

import jaxlink as jl
from jaxlink.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::jaxlink.JaxlinkWarning")
ROW, FORMULA = np.arange(400), "y ~ a + b"
TABLE = linked(2, len(ROW), rate=0.3)[["y", "a", "b", "is_match"]].assign(
    name=["Zoë" * (1 + row % 3) for row in ROW],
    number=2**60 + ROW,
    born=pd.to_datetime(ROW, unit="D"),
    urban=ROW % 2 == 0,
)
READERS = {
    "csv": pd.read_csv,
    "csv.gz": pd.read_csv,
    "parquet": pd.read_parquet,
    "dta": pd.read_stata,
}


@pytest.fixture(scope="module")
def imputed():
    return jl.impute(FORMULA, TABLE, review="is_match", m=4)


@pytest.mark.parametrize(
    ("ending", "layout", "number", "first"),
    [
        ("csv", None, ".imp", 0),
        ("parquet", None, ".imp", 0),
        ("dta", None, "_mj", 0),
        ("csv.gz", "mitools", ".imp", 1),
        ("csv", "sas", "_Imputation_", 1),
        ("dta", "sas", "_Imputation_", 1),
    ],
)
def test_each_layout_gives_back_every_table(imputed, tmp_path, ending, layout, number, first):
    imputed.save(path := tmp_path / f"long.{ending}", layout=layout, columns=list(TABLE))
    parts = dict(list(READERS[ending](path).groupby(number)))
    assert list(parts) == list(range(first, 5))
    for at, table in enumerate(imputed.tables, 1):
        numbers = ["y", "a", "b", "is_match", "urban"]
        assert np.allclose(parts[at][numbers].astype(float), table[numbers].astype(float))
        assert parts[at]["name"].tolist() == table["name"].tolist()
        assert list(map(int, parts[at]["number"])) == table["number"].tolist()
        assert pd.to_datetime(parts[at]["born"]).tolist() == table["born"].tolist()
    if not first:
        varies = np.ptp([table["y"] for table in imputed.tables], axis=0) > 0
        assert np.array_equal(parts[0]["y"].isna(), varies) and parts[0]["a"].notna().all()
    written = path.read_bytes()
    imputed.save(path, layout=layout, columns=list(TABLE))
    assert path.read_bytes() == written


def test_a_stata_file_keeps_its_codes_and_labels(tmp_path):
    labels = {"y": {1: "ill", 2: "well"}}
    table = TABLE[["a", "b", "is_match"]].assign(y=(2 - TABLE["y"]).astype(int))
    coded, of_review = (
        table.assign(is_match=table["is_match"] + 1),
        {"is_match": {1: "no", 2: "yes"}},
    )
    coded.to_stata(tmp_path / "in.dta", write_index=False, value_labels=labels | of_review)
    flags = ["--review", "is_match", "-m", "3", "--out", str(tmp_path / "out.dta")]
    flags += ["--columns", "y", "is_match"]
    assert not main(["impute", str(tmp_path / "in.dta"), "(y == 'ill') ~ a + b", *flags])
    found, about = pyreadstat.read_dta(tmp_path / "out.dta")
    assert about.variable_value_labels == labels and about.number_rows == 4 * len(table)
    kept = found[found["_mj"] == 3].reset_index().query("is_match == 1")
    assert (kept["y"] == table["y"][kept.index]).all() and {*found["y"].dropna()} == {1, 2}


def test_only_the_chosen_columns_are_written_and_a_mistake_writes_nothing(imputed, tmp_path):
    imputed.save(tmp_path / "few.csv", columns=["y", "a"])
    assert list(pd.read_csv(tmp_path / "few.csv")) == [".imp", ".id", "y", "a"]
    mistakes = [("x.xlsx", {}), ("x.dta", {"layout": "mice"}), ("x.csv", {"layout": "spss"})]
    for name, options in [*mistakes, ("x.csv", {"columns": ["lost"]})]:
        with pytest.raises(jl.JaxlinkError):
            imputed.save(tmp_path / name, **options)
    assert [path.name for path in tmp_path.iterdir()] == ["few.csv"]


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_writing_more_tables_takes_no_more_memory(ending, tmp_path):
    peaks = []
    for m in (3, 3, 24):
        imputed = jl.impute(FORMULA, linked(0, 4000), review="is_match", m=m, check=False)
        tracemalloc.start()
        imputed.save(tmp_path / f"long.{ending}")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]


SCRIPT = """
model <- function(long) glm(y ~ a + b, binomial, long, control = list(epsilon = 1e-12))
by_mice <- function(long) {
  fits <- lapply(mice::complete(mice::as.mids(long), "all"), model)
  summary(mice::pool(mice::as.mira(fits)))[c("estimate", "std.error", "df")]
}
long <- read.csv("mitools.csv")
fits <- lapply(mitools::imputationList(split(long, long$.imp))$imputations, model)
combined <- mitools::MIcombine(fits)
stata <- as.data.frame(haven::read_dta("stata.dta"))
names(stata)[1:2] <- c(".imp", ".id")
by_mitools <- list(coef(combined), sqrt(diag(vcov(combined))), combined$df)
found <- list(by_mice(read.csv("mice.csv")), by_mice(stata), by_mitools)
cat("[", paste(sprintf("%.15g", unlist(found)), collapse = ","), "]")
"""


@pytest.mark.slow
def test_r_reads_the_files_and_pools_as_we_do(imputed, tmp_path):
    needs = "library(mice); library(mitools); library(haven)"
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", needs]).returncode:
        pytest.skip("needs R with mice, mitools and haven")
    for name in ("mice.csv", "mitools.csv", "stata.dta"):
        imputed.save(tmp_path / name, layout=name.partition(".")[0])
    (tmp_path / "pool.R").write_text(SCRIPT)
    done = subprocess.run(["Rscript", "pool.R"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    fits = [smf.logit(FORMULA, table).fit(disp=False) for table in imputed.tables]
    ours = [jl.pool(fits, df_complete=df) for df in (None, None, np.inf)]
    expected = np.ravel([[own.params, own.bse, own.df] for own in ours])
    np.testing.assert_allclose(json.loads(done.stdout), expected, rtol=1e-5)


def test_changes_to_the_tables_are_saved_if_all_have_them(tmp_path):
    imputed, path = jl.impute(FORMULA, TABLE, review="is_match", m=2), tmp_path / "long.csv"
    first, second = imputed.tables
    first["twice"] = 2 * first["y"]
    with pytest.raises(jl.JaxlinkError, match="Change all alike"):
        imputed.save(path)
    second["twice"] = 2 * second["y"]
    imputed.save(path)
    assert np.array_equal(
        *pd.read_csv(path).eval("y = 2 * y")[["y", "twice"]].T.values, equal_nan=True
    )


def test_imputed_text_is_missing_for_r_and_numeric_for_stata(tmp_path):
    table = TABLE[["a", "b", "is_match"]].assign(y=np.where(TABLE["y"], "yes", "no"))
    imputed = jl.impute(FORMULA, table, review="is_match", m=2)
    imputed.save(tmp_path / "long.csv")
    assert set(pd.read_csv(tmp_path / "long.csv", na_filter=False)["y"]) == {"NA", "no", "yes"}
    imputed.save(tmp_path / "long.dta")
    codes, meta = pyreadstat.read_dta(tmp_path / "long.dta")
    assert meta.variable_value_labels["y"] == {0: "no", 1: "yes"}
    assert list(codes.query("_mj == 2")["y"]) == list(imputed.tables[1]["y"] == "yes")


def test_tables_that_no_longer_line_up_are_not_saved(tmp_path):
    imputed = jl.impute(FORMULA, TABLE, review="is_match", m=2)
    with pytest.raises(jl.JaxlinkError, match="names none"):
        imputed.save(tmp_path / "long.csv", columns=[])
    imputed.tables[1] = imputed.tables[1].sort_values("y")
    with pytest.raises(jl.JaxlinkError, match="another order"):
        imputed.save(tmp_path / "long.csv")


def test_by_default_only_the_analysis_is_saved(tmp_path):
    imputed = jl.impute(FORMULA, TABLE, review="is_match", cluster="urban", m=2, check=False)
    imputed.save(tmp_path / "long.csv")
    assert list(pd.read_csv(tmp_path / "long.csv")) == [".imp", ".id", "y", "a", "b", "urban"]


def test_stata_gets_dates_legal_names_and_no_as_zero(tmp_path):
    odd = {"cost €": 1.5, "str5": 2, "day": TABLE["born"].dt.date, "stay": TABLE["born"].diff()}
    table = TABLE.assign(**odd, y=np.where(TABLE["y"], "ja", "nein"), sign="+ve")
    imputed = jl.impute(FORMULA, table, review="is_match", m=2, check=False)
    imputed.save(tmp_path / "long.dta", columns=["y", *odd])
    found, about = pyreadstat.read_dta(tmp_path / "long.dta", disable_datetime_conversion=True)
    assert list(found)[2:] == ["y", "cost__", "_str5", "day", "stay"]
    assert about.variable_value_labels["y"] == {0: "nein", 1: "ja"}
    assert about.original_variable_types["day"] == "%td"
    assert list(found["day"][:400]) == list(3653 + ROW) and found["stay"][1] == 1

    said = imputed.save(tmp_path / "long.csv", layout="stata", columns=["y", "sign"])
    found = pd.read_csv(tmp_path / "long.csv").query("_mj == 1")
    assert "import delimited" in said and {*found["sign"]} == {"+ve"}
    assert list(found["y"]) == list(imputed.tables[0]["y"] == "ja")
