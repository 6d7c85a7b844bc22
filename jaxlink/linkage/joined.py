"""The options that describe a table which `join` has made."""

from collections.abc import Iterator, Mapping
from itertools import count, takewhile
from typing import Any

import pandas as pd

from jaxlink.tables.answers import UNSURE
from jaxlink.tables.columns import matching_columns

SUGGESTION = "Describe the table with"


def suggested_options(
    table: pd.DataFrame, record: str | None, has_unlinked: bool
) -> dict[str, Any]:
    has_review = table["is_match"].notna().any()
    # With no review, only candidate pairs have a use for a score, and it must be a probability.
    usable = ["match_probability"] if record else []
    if has_review:
        usable = ["match_weight", "match_probability"]
    scores = (name for each in usable for name in matching_columns(table, each))
    options = {
        "review": has_review and "is_match",
        "review_prob": has_review and "review_prob" in table and "review_prob",
        "unsure": (table["is_match"] == UNSURE).any() and UNSURE,
        "score": next((name for name in scores if table[name].nunique() > 1), None),
        "record": record,
        "linked": has_unlinked and "linked",
    }
    return {name: value for name, value in options.items() if value}


def with_further_links(table: pd.DataFrame) -> dict[str, Any]:
    """Those of the first link, and under `also` those of each later one that has a review."""
    found = suggested_options(table, "record" if "record" in table else None, "linked" in table)
    found["also"] = []
    for ending in takewhile(lambda own: f"is_match{own}" in table, (f"_{k}" for k in count(2))):
        names = {name: name.removesuffix(ending) for name in table if name.endswith(ending)}
        own = suggested_options(table[list(names)].rename(columns=names), None, False)
        if not (own and "review" in found):
            return {}
        found["also"].append({n: v + ending if isinstance(v, str) else v for n, v in own.items()})
    return found


def with_brings(options: dict[str, Any], brings: list[list[str] | None]) -> dict[str, Any]:
    """With the columns that each link brings, where those are known."""
    for own, names in zip([options, *options.get("also", ())], brings, strict=False):
        own.update({"brings": names} if names else {})
    return options


def brought_earlier(table: pd.DataFrame, links: int) -> list[list[str] | None]:
    """By each of the links that a joined table already has, if it remembers."""
    options = getattr(table, "attrs", {}).get("linkage", {})
    each = [own.get("brings") for own in (options, *options.get("also", ()))]
    is_whole = len(each) == links and all({*(names or ())} <= {*table} for names in each)
    return each if is_whole else [None] * links


def _as_flags(options: Mapping[str, Any]) -> Iterator[str]:
    for name, value in options.items():
        if name != "also":
            yield f"--{name.replace('_', '-')} {value}"
    for own in options.get("also", ()):
        yield " ".join(["--also", *(f"{name}={value}" for name, value in own.items())])


def in_words(options: Mapping[str, object], has_further: bool = False) -> str:
    if has_further and not options:
        return f"{SUGGESTION} a review or a stated rate for each link: give the later ones by also."
    flags = " ".join(_as_flags(options))
    words = f"{SUGGESTION} {flags}." if options else f"{SUGGESTION} a review: plan draws one."
    if "linked" in options:
        words += (
            " If a link is the outcome, add its dates or --if-unlinked; otherwise --link-model."
        )
    return words
