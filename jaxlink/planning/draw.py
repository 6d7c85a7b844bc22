"""Draw a planned review, and mark it in the table."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from jaxlink.core.score_bands import Banding
from jaxlink.errors import JaxlinkError
from jaxlink.inputs import LINKAGE_INPUTS
from jaxlink.linkage.columns import decisions_in
from jaxlink.linkage.described import Described, telling_columns
from jaxlink.linkage.file import storable
from jaxlink.linkage.waves import (
    BEFORE,
    BETWEEN_NAMES,
    CHANCE,
    DECISIONS,
    DRAWN,
    EARLIER,
    FORMER,
    HIDDEN,
    LAPSED,
    ORDER,
    PAIR,
    PLANNED,
    hidden_columns,
    once_reviewed,
    pair_names,
    review_columns,
)
from jaxlink.model.sample import Sample
from jaxlink.planning.variance import Forecast, draw_review
from jaxlink.tables.columns import matching_columns, numeric_column


def drawn_links(
    linkage: Described,
    sample: Sample,
    forecast: Forecast,
    chances: np.ndarray,
    banding: Banding | None,
    seed: int,
    outcomes: Sequence[str],
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """The table with the links to review, and how many of them each band has."""
    # A later wave must not repeat the random numbers of an earlier one, whatever the seed.
    earlier = sample.count(sample.reviewed) if PAIR in linkage.table else 0
    drawn = draw_review(
        forecast.next_draw(chances), [seed, earlier] if earlier else seed, forecast.band
    )
    by_band: pd.DataFrame | None = None
    order = np.full(sample.rows, np.nan)
    order[drawn] = 1 + np.random.default_rng([seed, earlier, 1]).permutation(drawn.sum())
    added = pd.DataFrame({CHANCE: chances * ~forecast.safe, DRAWN: drawn.astype(int), ORDER: order})
    added[BEFORE], added[PLANNED] = forecast.pilot_prob * ~forecast.safe, added[CHANCE]
    if banding is not None:
        added["band"] = np.where(sample.linked, np.array(banding.names)[banding.codes], None)
        links, taken = (np.bincount(banding.codes, of).astype(int) for of in (sample.linked, drawn))
        by_band = pd.DataFrame({"band": banding.names, "links": links, "to_review": taken})
    table = _marked(linkage.table, linkage.options, added.set_axis(sample.positions))
    return _described_for_review(table, linkage, outcomes), by_band


def _continues(options: Mapping[str, object]) -> bool:
    return str(options.get("review_prob")) == CHANCE


def _marked(
    table: pd.DataFrame, options: Mapping[str, object], added: pd.DataFrame
) -> pd.DataFrame:
    """The whole table. A row that was left out gets no more chance, so a first wave gives it 0."""
    continues = _continues(options)
    if "band" in table and "band" in added and not continues:
        added = added.rename(columns={"band": "review_band"})
    replaced = {ORDER, BEFORE, PLANNED, PAIR} if PLANNED in table else set()
    refused = [n for n in (*added, PAIR) if n in table and n not in replaced and not continues]
    if refused and PLANNED in table:
        raise JaxlinkError(
            "This table already holds a planned review. To add a wave, collect its answers, and "
            "give review and review_prob. To draw afresh, start from the table before that plan."
        )
    if refused:
        raise JaxlinkError(f"The table already has a column {refused[0]!r}. Rename it.")
    chance = pd.Series(numeric_column(table, CHANCE)) if continues else 0
    whole = added.reindex(table.index).fillna(
        dict.fromkeys((CHANCE, BEFORE, PLANNED), chance) | {DRAWN: 0}
    )
    pairs = table.get(PAIR, pd.Series(None, table.index)).astype(object)
    lapsed = pairs.dropna().map(lambda pair: f"{pair}".removesuffix(LAPSED) + LAPSED)
    whole[PAIR] = (
        pairs.fillna(EARLIER).where(decisions_in(table, options) >= 0, lapsed).astype(object)
    )
    order = whole[ORDER].dropna().astype(int)
    whole.loc[order.index, PAIR] = _name_of_wave(table, order) + "-" + order.astype(str)
    if PAIR in table and len(again := pair_names(table.loc[order.index])):
        whole[FORMER] = again.groupby(level=0).agg(BETWEEN_NAMES.join)
        whole[FORMER] = whole[FORMER].where(whole[FORMER].notna(), table.get(FORMER))
    return table.assign(**whole.astype({DRAWN: int}))


def _described_for_review(
    table: pd.DataFrame, linkage: Described, outcomes: Sequence[str]
) -> pd.DataFrame:
    """With a column for the answers, and what `write_review` and `collect` must know."""
    options = linkage.options
    *of_pilot, answers = columns = review_columns(table, options.get("review"))
    if not matching_columns(table, answers):
        table[answers] = np.nan if of_pilot else decisions_in(table, options)
    hidden = dict.fromkeys([*hidden_columns(table), *outcomes, *telling_columns(linkage)])
    table[HIDDEN] = pd.Series(BETWEEN_NAMES.join(hidden) or None, table.index[table[DRAWN] == 1])
    table.attrs["linkage"] = once_reviewed(storable(options), columns)
    return table


def options_left_behind(options: Mapping[str, object], links: pd.DataFrame) -> Iterator[str]:
    """The table's description holds no data, so an analysis from it alone would miss these."""
    needed = once_reviewed(options, [DECISIONS]).keys() & LINKAGE_INPUTS.keys()
    if lacking := sorted(needed - links.attrs["linkage"].keys()):
        yield (
            f"The table's attrs['linkage'] lacks {', '.join(lacking)}, since it holds no arrays. "
            "Give that again to the analysis, or make it a column."
        )


def _name_of_wave(table: pd.DataFrame, order: pd.Series) -> str:
    """It differs for any other draw or table, and is too short to say anything of a person."""
    drawn = table.loc[order.sort_values().index].to_csv()
    return "r" + hashlib.sha256(drawn.encode(errors="replace")).hexdigest()[:8]
