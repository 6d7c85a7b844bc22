"""How large a formula may grow. Each limit is checked before anything of that size is built."""

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import quoted

MAX_CHARACTERS = 50_000
MAX_DEPTH = 100  # of one expression
MAX_PRODUCTS = 50_000  # that a power such as (a + b + c)**3 multiplies out
MAX_CROSSED_CATEGORIES = 8  # in one term
MAX_DEGREE = 30  # of a polynomial or spline
MAX_SPLINE_COLUMNS = 200
MAX_COLUMNS = 2_000
MAX_CELLS = 1_000_000_000  # in columns that the table does not hold already: 8 GB as float64


def check_size(name: str, rows: int, columns: int, new_columns: int) -> None:
    """Refuse a design that is too large, naming its widest term."""
    if columns > MAX_COLUMNS:
        size = f"at least {columns:,} columns, and the limit is {MAX_COLUMNS:,}"
    elif rows * new_columns > MAX_CELLS:
        size = f"{new_columns:,} new columns of {rows:,} rows, and the limit is {MAX_CELLS:,} cells"
    else:
        return
    raise JaxlinkError(
        f"With the term {quoted(name)} the model needs {size}. If that is an identifier, leave it "
        "out; otherwise use fewer levels, interactions or degrees of freedom."
    )
