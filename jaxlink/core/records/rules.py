"""What must hold of records, before a fit."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxlink.engine.psi.collapse import representatives, row_codes
from jaxlink.errors import JaxlinkError, first_true
from jaxlink.escaping import plain, quoted
from jaxlink.formula.design import Design
from jaxlink.formula.formula import Formula
from jaxlink.model.sample import Sample
from jaxlink.model.variables import Variables
from jaxlink.tables import columns

# Signs in a table that its rows are not one link each, where no option says so.


_FEWEST_UNLINKED, _FEWEST_REPEATS = 100, 5


def unlinked_rows(table: pd.DataFrame, way_out: str) -> Iterator[str]:
    for name in columns.matching_columns(table, "linked")[:1]:
        with suppress(JaxlinkError):
            if count := np.sum(columns.binary_column(table, name, role="linked").values == 0):
                found = f"{quoted(name)} is 0 in {count:,} rows."
                yield f"{found} If those are unlinked records, {way_out}"


def candidate_pairs(table: pd.DataFrame, linked: np.ndarray) -> Iterator[str]:
    for name in columns.matching_columns(table, "record") or _identifiers(table, linked):
        if count := table[name].dropna().duplicated().sum():
            yield (
                f"{quoted(name)} repeats in {count:,} rows, and each was taken as a record of its "
                "own. If they are a record's candidate pairs, name the column as record "
                "(--record), or keep one link for each (join --best)."
            )
            return


def _identifiers(table: pd.DataFrame, linked: np.ndarray) -> Iterator[str]:
    """Columns in which many links repeat a value, and no unlinked record does."""
    if len(glance := np.flatnonzero(~linked)[:_FEWEST_UNLINKED]) < _FEWEST_UNLINKED:
        return
    for name, values in table.items():
        if values.dtype.kind != "f" and values.iloc[glance].nunique() == len(glance):
            repeats = values.duplicated(keep=False).to_numpy()
            if not repeats[~linked].any() and repeats.sum() >= 2 * _FEWEST_REPEATS:
                yield name


# What must hold of records


NONE_UNLINKED = (
    "Every row is a link, so the records that found none seem to be missing. Keep them with "
    "join --keep-unlinked."
)
_MOST_EVENTS_PER_RECORD = 1.25  # 1, with room for the review's error


def allows_many_links(options: Mapping[str, object], model: Variables) -> bool:
    if (word := str(options.get("links_per_record", "one")).lower()) not in ("one", "many"):
        raise JaxlinkError(f"links_per_record is one or many, not {quoted(word)}.")
    if word == "one":
        return False
    if options.keys() & {"link_model", "link_predictors"}:
        raise JaxlinkError("link_model needs each record to have one true link at most.")
    adds_up = model.has_index and not model.is_binary and len(model.response) == 1
    if options.keys() & {"if_unlinked", "unlinked_response"} and not adds_up:
        raise JaxlinkError(
            "With many links to a record, their responses are added up, which a "
            f"{model.name} response cannot be. Count them with the poisson family. Do not "
            "keep only each record's earliest: where that is false, a later true one is lost."
        )
    return True


def require_sums_of_links(sample: Sample, formula: Formula) -> None:
    """A record's response is the sum of its links', so a transform would come before the sum."""
    if not (sample.many_links and sample.link_is_outcome) or formula.response_is_column:
        return
    if not np.isin(sample.y, (0, 1)).all():
        raise JaxlinkError(
            f"With many links to a record, {quoted(formula.response)} would be worked out for each "
            "link and then added up. If you mean that, store it as a column. For ratios of totals, "
            "fit the plain column with the poisson family."
        )


def require_possible_missed_rate(sample: Sample) -> None:
    if sample.records.missed_rate is None or sample.many_links:
        return
    true = sample.matched * sample.review_weight if sample.reviewed.any() else sample.record_share
    true = np.where(sample.safe, 1, true) * sample.linked
    events = sample.frequency @ (true / (1 - sample.records.missed_rate))
    if events > _MOST_EVENTS_PER_RECORD * (
        records := np.sum(sample.frequency * sample.record_share)
    ):
        raise JaxlinkError(
            f"missed_rate is too high for these data: it implies about {events:,.0f} true links "
            f"for {records:,.0f} records. It is the share of true links that were not found."
        )


def require_sound_records(sample: Sample) -> None:
    if (record := sample.records.record) is None:
        return

    def named(row: np.intp) -> str:
        rows = sample.positions[record == record[row]][:6] + 1
        return f"the record in rows {', '.join(map(str, rows))}"

    if not sample.many_links and sample.review.accuracy is None:
        true = (sample.review.decision == 1) | sample.safe
        if (twice := true & (np.bincount(record, true) > 1)[record]).any():
            raise JaxlinkError(
                f"Two links are true for {named(twice.argmax())}, where only one can be. Correct "
                "the review; or if a record can have several, as a person has admissions, give "
                "links_per_record='many'."
            )
    first = representatives(record)[record]
    for what, values in _of_a_record(sample).items():
        if any((differs := each != each[first]).any() for each in jax.tree.leaves(values)):
            raise JaxlinkError(
                f"{what} varies within {named(differs.argmax())}. It must describe the record, and "
                "not one of its candidates."
            )


def _of_a_record(sample: Sample) -> dict[str, Any]:
    if (records := sample.records).linked is None:
        return {}
    found = {
        "A term of link_model": records.link_predictors,
        "if_unlinked": [records.unlinked_response, records.unlinked_offset],
        "sampling_weights": sample.weighting.sampling,
        "cluster": sample.weighting.cluster,
    }
    covariates = {"A covariate": sample.x, "A stratum": sample.strata}
    return found | covariates if sample.link_is_outcome else found


def require_usable_link_model(sample: Sample, design: Design, table: pd.DataFrame) -> None:
    if design.offset is not None or not sample.link_terms:
        raise JaxlinkError("link_model needs at least one term, and cannot have an offset.")
    not_false = sample.linked & (sample.review.decision != 0)
    # A term with as many values as it has coefficients gives each of them a chance of its own.
    for places in design.places.values():
        codes = row_codes([design.columns[at] for at in places], sample.rows, len(places) + 1)
        code = None if codes is None else first_true(np.bincount(codes, not_false) == 0)
        if code is not None:
            rows = table.loc[codes == code, design.variables]
            shared = [f"{n} = {rows[n].iloc[0]}" for n in rows if rows[n].nunique() == 1]
            raise JaxlinkError(
                f"None of the {len(rows):,} records with {plain(', '.join(shared))} is linked, so "
                "no link can stand for them. Merge that group with a similar one in link_model, "
                "or leave it out of the study."
            )
