"""The latest wave of a planned review, as a table carries it."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import listed
from jaxlink.inputs import LINKAGE
from jaxlink.linkage.described import Data, Described, described, telling_columns
from jaxlink.linkage.file import storable
from jaxlink.linkage.waves import BEFORE, CHANCE, LAPSED, ORDER, PAIR, PLANNED, hidden_columns
from jaxlink.planning.result import Plan
from jaxlink.tables.columns import matching_columns, numeric_column

FORMAT = "jaxlink-answers-2"  # of answer files
READABLE = ("jaxlink-answers-1", FORMAT)  # Every later release must read them.


class Wave(NamedTuple):
    linkage: Described
    rows: np.ndarray  # of the drawn links, in their order
    telling: list[str]  # columns that reviewers must not see
    options: dict[str, Any]  # of the linkage, as far as they came with the table

    @property
    def table(self) -> pd.DataFrame:
        return self.linkage.table

    @property
    def pairs(self) -> list[str]:
        return list(self.table[PAIR].iloc[self.rows])

    def named(self, rows: np.ndarray) -> str:
        """Such as "pairs 3, 7", as the page numbers them. An earlier wave's keep their names."""
        numbers = np.flatnonzero(np.isin(self.rows, rows)) + 1
        earlier = self.table[PAIR].iloc[np.setdiff1d(rows, self.rows)]
        names = [*numbers, *(str(pair).removesuffix(LAPSED) for pair in earlier)]
        return ("pair " if len(names) == 1 else "pairs ") + listed(names).replace("'", "")


def wave_of(given: Plan | Data) -> Wave:
    """From a plan, or from its table or a linkage of that."""
    if isinstance(given, Plan) and given.links is None:
        raise JaxlinkError("This plan drew no links. Give plan a budget or a target_se.")
    source: Any = given.links if isinstance(given, Plan) else given
    linkage = described(source, {}, LINKAGE)
    names = (CHANCE, ORDER, PAIR, BEFORE, PLANNED)
    spelt = {own: name for name in names for own in matching_columns(linkage.table, name)[:1]}
    linkage = linkage._replace(table=linkage.table.rename(columns=spelt))
    table = linkage.table
    if lacking := [name for name in names[1:] if name not in table]:
        raise JaxlinkError(
            f"The table lacks {listed(lacking)}. Give the one that plan made, with all of its "
            "columns."
        )
    order = numeric_column(table, ORDER)
    rows = np.argsort(order)[: np.count_nonzero(~np.isnan(order))]
    ends = [str(pair).rpartition("-")[2] for pair in table[PAIR].iloc[rows]]
    if ends != [str(place + 1) for place in range(len(rows))]:
        raise JaxlinkError(
            f"{ORDER} must run from 1 with no gap, as plan made it. Rows of the table have been "
            "lost, repeated or changed."
        )
    options = getattr(source, "attrs", {}).get("linkage", {}) | storable(linkage.options)
    return Wave(linkage, rows, [*hidden_columns(table), *telling_columns(linkage)], options)
