"""Any text, as a file or as a formula, gives a result or a JaxlinkError. FUZZ=50 runs longer."""

import io
import os
import random

import numpy as np
import pandas as pd
import pytest

import jaxlink as jl
from jaxlink.formula.formula import Formula
from jaxlink.regression.predictions import Contrasts
from jaxlink.tables.read.table import load_table

pytestmark = pytest.mark.filterwarnings("ignore::jaxlink.JaxlinkWarning")
SEEDS = range(int(os.environ.get("FUZZ", "1")))
NUMBERS = "1|0|2|-3|1.5|1.50|1,5|1.234|1,234|1e5|1E999|007|0.1234567|99|1 000|123456789012345678901"
WORDS = "NA||| |.|yes|no|a|A|é|Total|x y|5%|inf|−5|１|²|٣|\0|\ufeff|\x1a"
QUOTED = '"|\'|"a"|\'b\'|"1,5"|="01"'
CELLS = f"{NUMBERS}|{WORDS}|{QUOTED}".split("|")
OPTIONS = [{}] * 6 + [
    {"missing": ["99", "a=1,5"]},
    {"decimal": ","},
    {"skip": 1},
    {"delimiter": "space"},
    {"verbatim": "a"},
    {"encoding": "shift-jis"},
]


def random_file(draw):
    mark, width = draw.choice(",,;\t| "), draw.randint(1, 4)
    pools = [draw.sample(CELLS, draw.randint(1, 4)) for _ in range(width)]
    rows = [draw.choice(["a b c d", "'a' 'b' 'c' 'd'", '"a" a "" d']).split()[:width]]
    rows += [[draw.choice(pool) for pool in pools] for _ in range(draw.randint(0, 6))]
    text = draw.choice(["\n", "\r\n", "\r"]).join(mark.join(row) for row in rows)
    data = bytearray(text.encode(draw.choice(["utf-8"] * 5 + ["utf-16", "cp1251"]), "replace"))
    for _ in range(draw.choice([0, 0, 1, 3])):
        place = draw.randint(0, len(data))
        data[place : place + draw.randint(0, 2)] = draw.choice(
            [b"", b"\n", b'"', b",", draw.randbytes(1)]
        )
    return bytes(data)


@pytest.mark.parametrize("seed", SEEDS)
def test_any_file(seed):
    draw, read = random.Random(seed), 0
    for _ in range(300):
        data, options = random_file(draw), draw.choice(OPTIONS)
        try:
            table = load_table(jl.read_table(io.BytesIO(data), **options))
            read += 1
            formula = Formula.parse(
                draw.choice(["~ a", "~ C(a)", "~ I(a > 1)"]), table, response=False
            )
            formula.design(table[~formula.missing(table)])
        except jl.JaxlinkError as refusal:
            # The reader reports any other exception as damage, which would hide a fault of its own.
            assert refusal.__cause__ is None, (data, options)
    assert read > 50


TABLE = pd.DataFrame(
    {
        "y": np.resize([0, 1], 12),
        "x": np.linspace(-1, 3, 12),
        "class": np.resize([1, 2, 3], 12),
        "g": np.resize(["a", "b", "NA", "c"], 12),
        "w": np.resize(["yes", "no", "no"], 12),
    }
)
ATOMS = "x x x class g g w `x` y 0 1 2 -1 0.5 1e400 'a' 'NA' '' None True [1,2] ['a'] [] [[1]] 1j"
FUNCTIONS = "I I C C Q log np.sqrt floor where clip center scale poly bs cr cc offset Treatment Sum"
KEYWORDS = "df degree knots levels reference center scale ddof raw constraints lower_bound"
OPERATORS = "+ + - * : / // % ** ^ == > & | in and"
NOISE = [*"()[]{}~`'\",.=\\#@!\n\0", "_quoted0_", " lambda ", "%in%", "µ"]


def random_expression(draw, depth):
    if depth == 0 or (kind := draw.random()) < 0.2:
        return draw.choice(ATOMS.split())
    left, right = (random_expression(draw, depth - 1) for _ in range(2))
    if kind < 0.55:
        return draw.choice(["{}", "({})", "~{}", "I({})"]).format(
            f"{left} {draw.choice(OPERATORS.split())} {right}"
        )
    more = draw.choice(
        ["", "", f", {right}", f", {draw.choice(KEYWORDS.split())}={draw.choice(ATOMS.split())}"]
    )
    return f"{draw.choice(FUNCTIONS.split())}({draw.choice([left, 'x'])}{more})"


@pytest.mark.parametrize("seed", SEEDS)
def test_any_formula(seed):
    draw, built = random.Random(seed), 0
    for _ in range(800):
        left = draw.choice(["y", "y", "y", random_expression(draw, 1)])
        text = f"{left} ~ {random_expression(draw, draw.randint(1, 3))}"
        if draw.random() < 0.2:
            place = draw.randrange(len(text))
            text = text[:place] + draw.choice(NOISE) + text[place + draw.randint(0, 1) :]
        try:
            formula = Formula.parse(text, TABLE, response=True)
            formula.response_values(TABLE, binary=False)
            table = TABLE[~formula.missing(TABLE)]
            design = formula.design(table, draw.choice([None, np.arange(1.0, len(table) + 1)]))
            list(Contrasts(design, table))
            built += 1
        except jl.JaxlinkError:
            pass
        except Exception as error:
            raise AssertionError(text) from error
    assert built > 20
