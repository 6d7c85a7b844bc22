"""Whether a group's true links can stand for its records, as a mean or a total takes them to."""

import re
from collections.abc import Collection, Iterator
from contextlib import suppress

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import label, listed
from jaxlink.fitting.checks.review import score_names
from jaxlink.fitting.counted import Counted
from jaxlink.fitting.groups import Groups
from jaxlink.fitting.prepare import Prepared
from jaxlink.io import columns
from jaxlink.io.cells import name_key
from jaxlink.model.sample import Sample

_MOST_COLUMNS, _MOST_LEVELS, _FEWEST_LINKS = 40, 12, 4
_CLEAR = 3.0  # standard errors, so that one sound file in a few hundred is warned of for a column
_RELATED = 0.1  # A column with less correlation with the response can hardly bias its mean.
_OF_THE_LINK = re.compile(r"(gamma|bf|tf|review|to review|is best|band)\b.*")


def predictors_of_a_true_link(
    prepared: Prepared, counted: Counted, responses: list[np.ndarray], alike: np.ndarray
) -> Iterator[str]:
    sample, table = prepared.sample, prepared.rows.table
    share = np.broadcast_to(sample.record_share, sample.rows)

    def centred(values: np.ndarray) -> np.ndarray:
        return values - (np.bincount(alike, values * share) / np.bincount(alike, share))[alike]

    if not (surprise := counted.held_out * counted.found / share - 1).any():
        return
    surprise, found = share * centred(surprise), []
    responses = [centred(own) * counted.expected for own in responses]
    used = {name for column in prepared.rows.columns.values() for name in column.source.split(", ")}
    for name, values in _candidates(table, {*used, *score_names(prepared.rows)}):
        effects = surprise * (z := centred(values))
        by_record = (
            effects
            if sample.records.record is None
            else np.bincount(sample.records.record, effects)
        )
        if abs(effects.sum()) > _CLEAR * np.linalg.norm(by_record) > 1e-6 and any(
            abs(z @ y) > _RELATED * np.linalg.norm(z * counted.expected) * np.linalg.norm(y)
            for y in responses
        ):
            found.append(name)
    if found := list(dict.fromkeys(found)):
        yield (
            f"Whether a record has a true link depends on {listed(found)}, and so does what is "
            "estimated. The estimates may then not stand for all records. If that is known of "
            f"every record, put it in link_model (--link-model '~ {' + '.join(found[:3])}')."
        )


def uneven_groups(counted: Counted, groups: Groups) -> Iterator[str]:
    """A total by group needs `link_model` to weight each group's true links up to its records."""
    sample = counted.sample
    excess = counted.weights * (counted.held_out * counted.found - sample.record_share)
    by_group, squares = (np.bincount(groups.codes, each) for each in (excess, excess**2))
    if np.any(abs(by_group) > -ndtri(ndtr(-_CLEAR) / len(squares)) * np.sqrt(squares) + 1e-6):
        yield (
            f"Under this link_model, the true links of some groups stand for clearly more or fewer "
            f"records than those have. If the first file holds {listed(groups.names)}, the totals "
            "are biased: add that to link_model."
        )


def thin_groups(sample: Sample, groups: Groups) -> Iterator[str]:
    """A variance within a group needs several of its links."""
    rows = sample.linked | sample.link_is_outcome
    counts = np.bincount(groups.codes, sample.frequency * rows)
    if thin := [
        label(key)
        for key, n in zip(groups.keys, counts, strict=True)
        if key and 0 < n < _FEWEST_LINKS
    ]:
        yield (
            f"Fewer than {_FEWEST_LINKS} rows carry the estimate for {listed(thin)}, so its "
            "standard error means little. Merge rare groups, and check their spelling."
        )


def _candidates(table: pd.DataFrame, used: Collection[str]) -> Iterator[tuple[str, np.ndarray]]:
    """Numbers, and the levels of categories, that every row has."""
    names = [
        name for name in table if name not in used and not _OF_THE_LINK.fullmatch(name_key(name))
    ]
    for name in names[:_MOST_COLUMNS]:
        with suppress(JaxlinkError):
            if columns.holds_numbers(table[name]):
                if not np.isnan(values := columns.numeric_column(table, name)).any():
                    yield name, values
            elif table[name].iloc[:1000].astype(str).nunique() <= _MOST_LEVELS:
                own = columns.label_column(table, name)
                if own.codes.min() >= 0 and len(own.labels) <= _MOST_LEVELS:
                    yield from (
                        (name, 1.0 * (own.codes == code)) for code in range(len(own.labels))
                    )
