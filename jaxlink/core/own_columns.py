"""The records' own columns z, on which the counts are levelled."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxlink.core.request import Request
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import listed
from jaxlink.formula.design import Design
from jaxlink.formula.formula import Formula
from jaxlink.linkage.origins import Origins, is_named_for_the_pair
from jaxlink.model.levelling import MOST_STRATA
from jaxlink.model.sample import Sample
from jaxlink.model.smoother import MOST_WITH_CUBES
from jaxlink.tables import columns
from jaxlink.tables.number_text import looks_numeric


class NamedColumns(NamedTuple):
    """The columns that an analysis names."""

    own: list[str]
    brought: list[str]
    assumed: list[str]  # those of which nothing said

    def notes(self) -> Iterator[str]:
        own, brought = ([n for n in side if n in self.assumed] for side in self[:2])
        parts = [f"{listed(brought, 6)} to come with the link"] if brought else []
        parts += [f"{listed(own, 6)} to be the record's own"] if own else []
        if parts:
            yield f"This takes {', and '.join(parts)}. If not, say what the link brings (brings)."


def sides_of(request: Request, origins: Origins, *, has_own: bool = True) -> NamedColumns:
    """Where nothing says, the response is brought, and the rest are own if there are any."""
    formula, table = request.formula, request.table
    outcomes = formula.outcome_variables(table)[request.model.own_parts :]
    names = dict.fromkeys([*formula.response_variables, *formula.variables, *formula.strata])
    known = {name: origins.is_brought(name) for name in names}
    is_brought = {
        name: name in outcomes or not has_own if said is None else said
        for name, said in known.items()
    }
    return NamedColumns(
        [name for name in names if not is_brought[name]],
        [name for name in names if is_brought[name]],
        [name for name in names if known[name] is None and has_own],
    )


def with_own_columns(
    sample: Sample, request: Request, design: Design, table: pd.DataFrame, own: Sequence[str]
) -> Sample:
    """`table` has the sample's rows with no stand-ins. A kernel takes the covariates by itself."""
    formula, model = request.formula, request.model
    outcomes = formula.outcome_variables(table)
    given = {*formula.response_variables, *formula.variables, *formula.strata} - {*outcomes}
    has_terms = model.has_index and not sample.subgroup_is_brought
    if has_terms and {*own} == given and len(design.columns) <= MOST_WITH_CUBES + 1:
        return sample

    found, left = [], dict.fromkeys(own)
    for term, places in design.places.items() if has_terms else ():
        names = [] if term == "Intercept" else variables_of(term, table)
        if names and {*names} <= {*own}:
            found += [design.columns[at] for at in places]
            left = {name: None for name in left if name not in names}
    found += [column for name in left for column in as_numbers(table, name)]
    found = [np.where(np.isnan(each), np.nanmean(each), each) for each in map(np.float64, found)]
    if len(found) <= MOST_WITH_CUBES:
        return sample.with_values(own=found)
    is_dummy = [bool(np.isin(each, (0, 1)).all()) for each in found]
    return sample.with_values(
        own=[each for each, flag in zip(found, is_dummy, strict=True) if not flag],
        own_levels=[each for each, flag in zip(found, is_dummy, strict=True) if flag] or None,
    )


def variables_of(term: str, table: pd.DataFrame) -> list[str]:
    return Formula.parse(f"~ {term}", table, response=False).variables


def as_numbers(table: pd.DataFrame, name: str) -> list[np.ndarray]:
    """A measurement as it is, or a dummy for each level but the first; or nothing, for an ID."""
    with suppress(JaxlinkError):
        if table[name].iloc[:1000].nunique() <= MOST_STRATA:
            groups = columns.label_column(table, name)
            if len(groups.labels) <= MOST_STRATA:
                blank = np.where(groups.codes < 0, np.nan, 0)
                return [blank + (groups.codes == code) for code in range(1, len(groups.labels))]
    values = _legible(table[name])
    return [values] if np.isnan(values).mean() < 1 else []


def _legible(series: pd.Series) -> np.ndarray:
    """A cell that is no finite number counts as blank, or one slip would cost the whole column."""
    if columns.holds_numbers(series):
        values = np.asarray(columns.stored_numbers(series), float)
    elif np.mean([looks_numeric(str(cell)) for cell in series.dropna().iloc[:100]] or 0) > 0.5:
        text = series.astype(str).str.normalize("NFKC").str.replace(",", ".")
        values = pd.to_numeric(text, errors="coerce").to_numpy(float, na_value=np.nan)
    else:
        values = np.broadcast_to(np.nan, len(series))
    return np.where(np.isfinite(values), values, np.nan)


# The table's other columns, of which some may predict both a true link and what it brings.


_MOST_COLUMNS, _MOST_ADDED, _MOST_BROUGHT, _MOST_SLOPES = 60, 5, 10, 10
_RELATED = 0.05  # A column with less correlation with what the link brings can hardly bias it.
# In standard errors. Levelling on an own column that turns out idle costs nothing, so a hint of a
# link to match status will do. A refusal needs clear evidence.
_HINT, _LIKELY, CLEAR = 1.64, 2.0, 3.3
_FEWEST_TRUE, _FEWEST_FALSE = 20, 3  # reviewed links, to tell that a column is match status itself

Found = Mapping[str, list[np.ndarray]]  # by column, its numbers or dummies


class Others(NamedTuple):
    """Those that go with what the link brings, given the own columns that the analysis names."""

    added: Found  # the records' own, which may predict a true link
    unknown: Found  # of which nobody has said whose they are; less their fit to the own


def other_columns(
    sample: Sample, table: pd.DataFrame, sides: NamedColumns, origins: Origins
) -> Others:
    """`table` has the sample's rows with no stand-ins."""
    if not (sides.brought and (candidates := dict(_candidates(sample, table, sides, origins)))):
        return Others({}, {})
    own = [each for name in sides.own for each in as_numbers(table, name)][:_MOST_SLOPES]
    z = np.array([np.ones(sample.rows), *map(_standardised, own)])
    records, links = sample.weights * sample.record_share, sample.weights * sample.linked
    brought = [each for name in sides.brought for each in as_numbers(table, name)][:_MOST_BROUGHT]
    residuals = [_residual(_standardised(each), z, links) for each in brought]
    counts = _rough_counts(sample)

    added, unknown, strength = {}, {}, {}
    for name, values in candidates.items():
        net = [_residual(_standardised(each), z, records) for each in values]
        relations = [_relation(sample, v, e, z, counts) for v in net for e in residuals]
        if not any(each.may_matter for each in relations):
            continue
        is_brought = origins.is_brought(name, sides.brought)
        if is_brought is None and not origins.is_known_when_unlinked(name):
            if any(each.is_clear for each in relations):
                unknown[name] = net
        elif not is_brought and any(_may_predict_a_true_link(sample, v, counts) for v in net):
            added[name], strength[name] = values, max(each.correlation for each in relations)
    strongest = sorted(added, key=lambda name: -strength[name])[:_MOST_ADDED]
    return Others({name: added[name] for name in added if name in strongest}, unknown)


def imbalance(sample: Sample, values: np.ndarray, counts: np.ndarray) -> float:
    """How far the counted links differ from all records in these values, in standard errors."""
    return abs(_z_score(sample, (counts - sample.record_share) * values))


class _Relation(NamedTuple):
    """Of a column with a brought one's residual, or with its product with an own one."""

    correlation: float  # among all links
    among_all: float  # in standard errors
    among_true: float  # the same, with the first one's sign taken as positive

    @property
    def may_matter(self) -> bool:
        """A measure of a link's quality goes with the residuals too, but not among true links."""
        return self.correlation > _RELATED and self.among_all > CLEAR and self.among_true > _LIKELY

    @property
    def is_clear(self) -> bool:
        return self.may_matter and self.among_true > CLEAR


def _relation(
    sample: Sample, values: np.ndarray, residual: np.ndarray, z: np.ndarray, counts: np.ndarray
) -> _Relation:
    links = sample.weights * sample.linked
    sizes = np.sqrt((z**2 @ (links * residual**2)) * (links @ values**2))
    correlations = z @ (links * residual * values) / np.maximum(sizes, 1e-9)
    at = np.abs(correlations).argmax()
    score = np.sign(correlations[at]) * z[at] * residual
    # Among true links, neither has a mean of zero.
    true = sample.weights * counts
    centred = (score - true @ score / true.sum()) * (values - true @ values / true.sum())
    among_all = _z_score(sample, sample.linked * score * values)
    return _Relation(abs(correlations[at]), among_all, _z_score(sample, counts * centred))


def _may_predict_a_true_link(sample: Sample, values: np.ndarray, counts: np.ndarray) -> bool:
    mean = np.average(counts / sample.record_share, weights=sample.weights * sample.record_share)
    if imbalance(sample, values, counts / mean) > _HINT:
        return True
    if (score := sample.stated.score) is None:
        return False
    ranks = pd.Series(np.where(sample.linked, score, np.nan)).rank(pct=True) - 0.5
    return abs(_z_score(sample, ranks.fillna(0).to_numpy() * values)) > CLEAR


def _rough_counts(sample: Sample) -> np.ndarray:
    """From the review, with one chance for all links."""
    if not sample.count(sample.reviewed & (sample.matched > 0)):
        return 1.0 * sample.linked
    weights = sample.weights * sample.review_weight
    chance = weights @ sample.matched / max(weights.sum(), 1e-9)
    counts = chance + sample.review_weight * (sample.matched - chance)
    return np.where(sample.safe, 1, counts) * sample.linked


def _z_score(sample: Sample, effects: np.ndarray) -> float:
    sampling = sample.for_every_row(sample.weighting.sampling, 1.0)
    if (record := sample.records.record) is None:
        variance = (sample.weights * sampling) @ effects**2
    else:
        variance = np.sum(np.bincount(record, sample.weights * effects) ** 2)
    return float(sample.weights @ effects / max(variance**0.5, 1e-6))


def _standardised(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num((values - np.nanmean(values)) / (np.nanstd(values) or 1))


def _residual(values: np.ndarray, z: np.ndarray, weights: np.ndarray) -> np.ndarray:
    weighted = z * weights
    return values - np.linalg.lstsq(weighted @ z.T, weighted @ values)[0] @ z


def _candidates(
    sample: Sample, table: pd.DataFrame, sides: NamedColumns, origins: Origins
) -> Iterator[tuple[str, list[np.ndarray]]]:
    """Numbers and categories that nearly every record has, and that are not of the link."""
    design = {name for column in origins.read.values() for name in column.source.split(", ")}
    used = {*sides.own, *sides.brought, *design, *origins.of_the_link}
    names = table.columns.drop_duplicates(keep=False)
    names = [name for name in names if name not in used and not is_named_for_the_pair(name)]
    reviews = [sample.for_every_row(sample.review.decision, np.nan)]
    reviews += sample.arrays.get("further_review", ())
    for name in names[:_MOST_COLUMNS]:
        values = as_numbers(table, name)
        is_known = values and np.isnan(values[0]).mean() < 0.5
        if is_known and not any(_is_match_status(own, values) for own in reviews):
            yield name, [np.where(np.isnan(each), np.nanmean(each), each) for each in values]


def _is_match_status(decisions: np.ndarray, values: list[np.ndarray]) -> bool:
    """Whether it all but tells a review's true links from its false ones, as the truth would."""
    true, false = decisions == 1, decisions == 0
    if true.sum() < _FEWEST_TRUE or false.sum() < _FEWEST_FALSE:
        return False
    return any(
        abs(np.nanmean(each[true]) - np.nanmean(each[false])) > 0.7
        for each in values
        if np.isin(each[true | false], (0, 1)).all()
    ) or all(np.ptp(each[true]) == 0 for each in values)
