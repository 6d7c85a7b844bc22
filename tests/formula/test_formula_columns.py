import pickle
import subprocess
import sys
import time
import tracemalloc

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxlink.errors import JaxlinkError
from jaxlink.formula.formula import Formula

rng = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "y": rng.integers(2, size=40),
        "x": rng.uniform(1, 5, 40),
        "z": rng.normal(size=40),
        "k": np.resize([1, 2, 10, 2], 40),
        "g": np.resize(["b", "a", "c"], 40),
        "h": np.resize(["u", "v"], 40),
        "âge moyen": rng.uniform(20, 80, 40),
    }
)


def design(terms, table=TABLE):
    return Formula.parse(f"~ {terms}", table, response=False).design(table)


def assert_equals_formulaic(terms):
    ours, theirs = design(terms), formulaic.model_matrix(terms, TABLE)
    assert ours.names == list(theirs.columns)
    np.testing.assert_allclose(np.column_stack(ours.columns), theirs.astype(float), atol=1e-12)
    # Rows on their own are coded as they were among the rest.
    again = ours.rebuild(TABLE.iloc[[7, 4]])
    np.testing.assert_allclose(again.columns, np.array(ours.columns)[:, [7, 4]], atol=1e-12)


@pytest.mark.parametrize(
    "terms",
    [
        "1",
        "x + g + C(k) + x",
        "0 + g + h",
        "x:z + x - 1",
        "g * h * x",
        "g:h",
        "g / x",
        "(g + h + x)**2 - g:x",
        "`âge moyen` + log(`âge moyen`):g",
        "I(x**2) + np.log(x) + {x / z} + I(x > 3) + I((x > 2) & (z < 0))",
        "center(x) + scale(z) + I(center(x)**2)",
        "poly(x, 3) + poly(z, degree=2, raw=True):h",
        "bs(x, df=5) + cr(z, df=3, constraints='center')",
        "bs(x, knots=[2, 3], degree=2)",
        'C(g, Treatment("b")) + C(k, contr.treatment(base=10)):x',
        "C(g, Sum) * h + C(k, contr.helmert) + C(z > 0)",
        "C(g, Poly) + C(k, Diff)",
        "C(g, levels=['c', 'b', 'a']) + I(h == 'u')",
    ],
)
def test_equals_formulaic(terms):
    assert_equals_formulaic(terms)


FACTORS = st.sampled_from(["x", "g", "h", "C(k)", "poly(z, 2)"])
TERMS = st.lists(FACTORS, min_size=1, max_size=3, unique=True).map(":".join)


@settings(derandomize=True, max_examples=30, deadline=None, database=None)
@given(st.lists(TERMS, min_size=1, max_size=4), st.sampled_from(["", " - 1"]))
def test_random_formulas_equal_formulaic(terms, ending):
    assert_equals_formulaic(" + ".join(terms) + ending)


def test_expressions_equal_numpy():
    x, z, age = TABLE["x"], TABLE["z"], TABLE["âge moyen"]
    table = TABLE.assign(**{"a.b": x, "small": np.int8(100), "it's ~": z})
    for term, expected in {
        "I((x + 1)^2)": (x + 1) ** 2,
        "sqrt(abs(Z))": np.sqrt(abs(z)),
        "Q('âge moyen')": age,
        "log(a.b)": np.log(x),
        "`it's ~`": z,
        "I(small * small)": 10_000,
        "small:k": 100 * TABLE["k"],
        "I(2 < x <= 4 and not g in ['A', 'b'])": (x > 2) & (x <= 4) & (TABLE["g"] == "c"),
        "np.where(k != 2, x, 0)": x * (TABLE["k"] != 2),
    }.items():
        np.testing.assert_allclose(design(term, table).columns[1], expected, err_msg=term)


def test_plain_terms_share_the_tables_memory():
    intercept, x, k = design("x + k").columns
    assert intercept.strides == (0,)
    assert np.shares_memory(x, TABLE["x"]) and np.shares_memory(k, TABLE["k"])


def test_a_plain_fit_of_a_csv_imports_no_heavy_library(tmp_path):
    TABLE.to_csv(tmp_path / "table.csv")
    script = (
        "import sys; from jaxlink.tables.read.table import read_table;"
        "from jaxlink.formula.formula import Formula;"
        "t = read_table(sys.argv[1]); Formula.parse('y ~ x + C(g)', t, response=True).design(t);"
        "print({'formulaic', 'scipy', 'openpyxl', 'pyreadstat', 'jax', 'rich'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", script, tmp_path / "table.csv"]
    assert subprocess.check_output(command, text=True).strip() == "set()"


def test_offsets_add_up_and_have_no_coefficient():
    built = design("g + offset(log(x)) + offset(z)")
    assert built.names == ["Intercept", "g[T.b]", "g[T.c]"]
    assert built.variables == ["g", "x", "z"]
    np.testing.assert_allclose(built.offset, np.log(TABLE["x"]) + TABLE["z"])
    np.testing.assert_allclose(built.rebuild(TABLE.tail(2)).offset, built.offset[-2:])


def test_levels():
    assert design("C(G, reference='c') + C(k)").levels == {"g": ["c", "a", "b"], "k": [1, 2, 10]}
    declared = TABLE.astype({"g": pd.CategoricalDtype(["unused", "c", "b", "a"])})
    assert design("g", declared).levels == {"g": ["c", "b", "a"]}
    assert design("C(k)", TABLE.astype({"k": float})).names == design("C(k)").names


def test_spellings_of_a_label_are_one_level():
    untidy = TABLE.copy()
    untidy.loc[:2, "g"] = [" b", "A", "c."]
    built = design("g", untidy)
    np.testing.assert_array_equal(built.columns, design("g").columns)
    assert "'a' = 'A'" in built.notes[0]


@pytest.mark.parametrize("words", [("no", "yes"), (False, True), ("non-match", "match")])
def test_yes_and_no_are_1_and_0(words):
    typed = TABLE.assign(y=np.array(words)[TABLE["y"]])
    built, expected = design("y * x", typed), design("y * x")
    assert built.names == expected.names
    np.testing.assert_array_equal(built.columns, expected.columns)
    np.testing.assert_array_equal(built.rebuild(TABLE).columns, expected.columns)
    np.testing.assert_array_equal(expected.rebuild(typed).columns, expected.columns)


def test_a_missing_covariate_is_flagged_and_never_dropped():
    table = TABLE.copy()
    table.loc[3, "x"], table.loc[5, "g"], table.loc[7, "z"] = np.nan, " NA", np.nan
    formula = Formula.parse("y ~ log(x) + g", table, response=True)
    missing = formula.missing(table)
    assert list(np.flatnonzero(missing)) == [3, 5]
    assert {len(column) for column in formula.design(table[~missing]).columns} == {38}
    with pytest.raises(JaxlinkError, match="'x' is missing in row 4"):
        formula.design(table[~missing]).rebuild(table)
    with pytest.raises(JaxlinkError, match="'g' is missing in every row"):
        formula.missing(table.assign(g=None))


def test_an_unseen_level_is_refused():
    built = pickle.loads(pickle.dumps(design("C(g, Treatment('b'))")))
    assert len(built.rebuild(TABLE).columns) == 3
    with pytest.raises(JaxlinkError, match="never saw in row 2: 'd'"):
        built.rebuild(pd.DataFrame({"g": ["a", "d"]}))


def test_responses():
    table = pd.DataFrame({"Visits made": [5, np.nan, 0], "x": 1, "state": ["dead", "", "alive"]})
    for left, binary, expected in [
        ("visits made", False, [5, np.nan, 0]),
        ("I(`visits made` > 3)", True, [1, np.nan, 0]),
        ("log1p(`Visits made`)", False, [np.log(6), np.nan, 0]),
        ("I(state == 'dead')", True, [1, np.nan, 0]),
    ]:
        formula = Formula.parse(f"{left} ~ x", table, response=True)
        np.testing.assert_allclose(formula.response_values(table, binary=binary).values, expected)
    assert Formula.parse("`visits made` ~ x", table, response=True).response == "Visits made"
    with pytest.raises(JaxlinkError, match="-inf in row 3"):
        formula = Formula.parse("log(`visits made`) ~ x", table, response=True)
        formula.response_values(table, binary=False)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1", "2", "3", "4O"], "'4O' in row 4"),
        ([f"{n}.5" for n in range(200)] + ["x"], "'x' in row 201"),
        ([1, 2, "two"], "'two' in row 3"),
        (["10%", "20%"], "'10%' in row 1"),
        ([f"{n} kg" for n in range(20)], "with a unit"),
        (["yes", "no"] * 5 + ["yse"], "'yse' in row 11"),
    ],
)
def test_a_mistyped_column_becomes_categories_only_on_request(cells, message):
    table = pd.DataFrame({"c": cells})
    with pytest.raises(JaxlinkError, match=rf"{message}.*C\(c\)"):
        design("c", table)
    assert len(design("C(c)", table).names) == len(set(cells))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x + z", "no response"),
        ("y ~", "no terms"),
        ("y ~ 0", "no coefficient"),
        ("y ~ x +", "Cannot read"),
        ("y ~ x ~ z", "more than one"),
        ("y ~ x | g", "Cannot read"),
        ("y ~ (x", "brackets"),
        ("y ~ [x)", "brackets"),
        ("y ~ `x", "not closed"),
        ("y ~ âge moyen", "backticks"),
        ("y ~ .", "list the columns"),
        ("y ~ x^2", r"I\(x\*\*2\)"),
        ("y ~ 2:x", "constant"),
        ("y ~ y + x", "also on the right"),
        ("y + z ~ x", "one column"),
        ("y ~ x - offset(z)", "offset"),
        ("y ~ x:offset(z)", "offset"),
        ("y ~ w", "no column 'w'"),
        ("y ~ log(g)", "'g' has 'b' in row 1"),
        ("y ~ log(k - 1)", r"'log\(k - 1\)' gives -inf in row 1"),
        ("y ~ I(log(-x) > 0)", "nan in row 1"),
        ("y ~ I(x > 1 & z < 2)", "brackets"),
        ("y ~ I(g == 'd')", "never equals 'd'"),
        ("y ~ C(g, Treatment('d'))", "reference 'd'"),
        ("y ~ C(g, levels=['a'])", "leaves out 'b', 'c'"),
        ("y ~ C(x > 0)", "only one level"),
        ("y ~ bs(x, df=1)", "Cannot compute"),
        ("y ~ log(x, z)", "1 argument"),
    ],
)
def test_mistakes_are_named(text, message):
    with pytest.raises(JaxlinkError, match=message):
        Formula.parse(text, TABLE, response=True).design(TABLE)


@pytest.mark.parametrize(
    "code",
    [
        "open(PATH, 'w')",
        "__import__('pathlib').Path(PATH).touch()",
        "np.save(PATH, x)",
        "x.to_csv(PATH)",
        "I(x.__class__)",
        "I((lambda: open(PATH, 'w'))())",
        "I([open(PATH, 'w') for i in x])",
        "C(g, open(PATH, 'w'))",
        "C(g, Treatment(open(PATH, 'w')))",
        "poly(x, open(PATH, 'w'))",
        "center(x, _state=open(PATH, 'w'))",
        "{open(PATH, 'w')}",
        "np.log(x, out=z)",
    ],
)
@pytest.mark.parametrize("template", ["y ~ x + {}", "{} ~ z"])
def test_a_formula_cannot_run_python(code, template, tmp_path):
    text = template.format(code.replace("PATH", repr(str(tmp_path / "made"))))
    with pytest.raises(JaxlinkError):
        formula = Formula.parse(text, TABLE, response=True)
        formula.response_values(TABLE, binary=False)
        formula.design(TABLE)
    assert not list(tmp_path.iterdir())


WIDE = pd.DataFrame({f"v{i}": np.arange(3000.0) for i in range(30)})


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("C(v0)", r"'C\(v0\)'.*3,000 columns.*identifier"),
        ("C(v0 % 100):C(v1 // 30)", "limit"),
        (f"({' + '.join(WIDE)})**9", "limit"),
        (" * ".join(WIDE), "limit"),
        ("(v0 + v1)**1000000", "1 to 20"),
        ("(v0 + v1)**9**9", "1 to 20"),
        ("poly(v0, 1000000)", "1 to 30"),
        ("poly(v0, 10**6)", "not allowed"),
        ("bs(v0, df=1000000)", "1 to 200"),
        ("I(v0 * 9**9**9)", "inf"),
        ("I('a' * 9999999999)", "text where a number"),
        ("I(" + "-" * 500 + "v0)", "nested|expression"),
        ("v0 + " * 20_000 + "v1", "characters"),
    ],
    ids=lambda value: value[:20],
)
def test_a_huge_formula_is_refused_at_once(terms, message):
    start = time.process_time()
    with pytest.raises(JaxlinkError, match=message):
        design(terms, WIDE)
    assert time.process_time() - start < 2


def test_too_many_cells_are_refused_before_they_are_allocated():
    table = pd.DataFrame({"clinic": np.arange(600_000) % 1900})
    tracemalloc.start()
    try:
        with pytest.raises(JaxlinkError, match="1,899 new columns of 600,000 rows"):
            design("C(clinic)", table)
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()
