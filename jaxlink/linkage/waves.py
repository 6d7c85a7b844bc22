"""The columns in which a table carries a planned review, from `plan` to `collect`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxlink.errors import JaxlinkError
from jaxlink.inputs import RATE_INPUTS
from jaxlink.linkage.columns import decisions_in, reviewers_in
from jaxlink.tables.columns import numeric_column

CHANCE = "review_prob"  # of having been reviewed, over all waves
DRAWN, ORDER = "to_review", "review_order"  # in the latest wave
BEFORE = "review_prob_before"  # the chance before that wave
PLANNED = "review_prob_planned"  # and after all of it
PAIR = "review_pair"  # a drawn link's name in answer files: its wave's, a dash, and its order
EARLIER = "earlier"  # in its place, for a link that was reviewed with no plan
LAPSED = " lapsed"  # after it, for a link that its wave drew and never reached
FORMER = "review_pair_before"  # the names that such a link had, once it has been drawn again
HIDDEN = "review_hidden"  # the columns that reviewers must not see, named in each drawn row
BETWEEN_NAMES = " | "
DECISIONS = "is_match"  # takes the answers, unless the review is one column of another name


def uncollected(table: pd.DataFrame, options: Mapping[str, object]) -> str | None:
    """What is wrong if a wave stopped early, and still states the chances of the whole of it."""
    if not {ORDER, PLANNED, CHANCE} <= {*table.columns} or "review" not in options:
        return None
    is_open = ~np.isnan(numeric_column(table, ORDER)) & np.isnan(decisions_in(table, options))
    if is_open.any() and np.allclose(numeric_column(table, CHANCE), numeric_column(table, PLANNED)):
        return (
            f"The last plan is still blank for {is_open.sum():,} of its links, so its chances are "
            "not yet right. Pass the table through collect first."
        )
    return None


def require_collected(table: pd.DataFrame, options: Mapping[str, object]) -> None:
    if str(options.get("review_prob")) == CHANCE and (fault := uncollected(table, options)):
        raise JaxlinkError(fault)


def review_columns(table: pd.DataFrame, review: Any) -> list[str]:
    """Those of a planned review. The last takes new answers, and any others are a pilot's."""
    names = [] if review is None else reviewers_in(table, review)
    if not all(isinstance(name, str) for name in names):
        return [DECISIONS]
    return names if len(names) == 1 else [*(n for n in names if n != DECISIONS), DECISIONS]


def once_reviewed(options: Mapping[str, object], columns: list[str]) -> dict[str, Any]:
    """A linkage's options, with the planned review in the place of what was known before."""
    kept = {n: v for n, v in options.items() if n not in ("review_strata", *RATE_INPUTS)}
    return kept | {"review": columns if len(columns) > 1 else columns[0], "review_prob": CHANCE}


def hidden_columns(table: pd.DataFrame) -> list[str]:
    lists = table[HIDDEN].dropna().unique() if HIDDEN in table else ()
    return [name for names in lists for name in str(names).split(BETWEEN_NAMES)]


def pair_names(table: pd.DataFrame) -> pd.Series:
    """Every name that a link has had in answer files, with its row's label as the index."""
    names = pd.concat(
        [table[name].dropna().astype(str) for name in (FORMER, PAIR) if name in table]
    )
    each = names[names != EARLIER].str.split(BETWEEN_NAMES, regex=False).explode()
    return each.astype(str).str.removesuffix(LAPSED)
