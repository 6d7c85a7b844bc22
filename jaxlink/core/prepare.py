"""From a request to a checked sample: read its columns, drop incomplete rows, build the design."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from jaxlink.core.choice import with_method
from jaxlink.core.dropped import STRANGERS, complete_rows, require_sound_subgroup
from jaxlink.core.groups import with_pilot
from jaxlink.core.own_columns import Found, NamedColumns, other_columns, sides_of, with_own_columns
from jaxlink.core.records import rules
from jaxlink.core.records.notes import censored_at_the_end
from jaxlink.core.records.rules import candidate_pairs
from jaxlink.core.records.unlinked import find_unlinked, with_stand_in_options
from jaxlink.core.request import (
    MatchTerms,
    Request,
    match_terms,
    read_columns,
    response_on_the_right,
)
from jaxlink.core.sources import columns_by_link, stranger_means
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import quoted
from jaxlink.formula.design import Design
from jaxlink.formula.formula import Formula, parse_condition
from jaxlink.inputs import RECORDS, Kind, population_named
from jaxlink.linkage.columns import Columns, marked, option_columns
from jaxlink.linkage.further import with_further_links
from jaxlink.linkage.origins import Origins
from jaxlink.linkage.review import false_safe_links, review_notes
from jaxlink.linkage.rows import Rows, subgroup_notes
from jaxlink.linkage.rules import check_ranges, with_scores_filled
from jaxlink.linkage.survey import is_survey, with_survey
from jaxlink.linkage.waves import require_collected
from jaxlink.methods.baselines import Naive
from jaxlink.methods.chambers import Chambers
from jaxlink.methods.estimator import Estimator
from jaxlink.methods.several.estimator import SeveralLinks
from jaxlink.methods.several.settle import settled
from jaxlink.model.sample import Sample
from jaxlink.tables.originals import only_columns

_IDENTIFYING = ("cluster", "record")  # groups whose labels may be people's IDs
_NAIVE = (
    "No review or error rate was given, so this is the naive fit, with no correction for false "
    "links. Name the review column with review (--review)."
)
_RATE_IS_NOT_ENOUGH = (
    "A rate of false links does not say which records they fall on, so this is the naive fit, with "
    "no correction for them. sensitivity tries that rate under stated assumptions."
)


class Prepared(NamedTuple):
    """A method with every choice settled, its sample, and the rows that the sample came from."""

    method: Estimator
    sample: Sample
    design: Design
    rows: Rows
    notes: list[str]
    warnings: list[str]
    dropped_by: dict[str, int]
    strata: Sequence[str] = ()  # the columns in strata()
    follow_up: str = ""  # in words, if the times came from dates
    stands_for: str = RECORDS  # as it was asked for
    is_survey: bool = False  # whether strata or margins were given
    is_planned_for: bool = False
    small_sample: bool | None = None  # whether to jackknife the clusters; None if they are few
    own: Sequence[str] = ()  # the columns that the analysis names, and that are the records' own
    added: Sequence[str] = ()  # and the table's others that the counts are levelled on
    unknown: Found = {}  # noqa: RUF012 (others that might matter, if they were known to be own)

    def for_keeping(self) -> "Prepared":
        """With no more of the table than predictions need. Results are saved and sent around."""
        rows, sample = self.rows, self.sample
        table = only_columns(rows.table, [*self.design.variables, *self.strata])
        columns = {name: column._replace(labels=None) for name, column in rows.columns.items()}
        labels = {
            name: list(range(len(own))) if name in _IDENTIFYING else own
            for name, own in sample.labels.items()
        }
        describe = partial(_described, table, self.design.variables)
        return self._replace(
            sample=replace(sample, labels=labels, describe=describe),
            rows=rows._replace(table=table, columns=columns),
            unknown={},
        )

    def uncorrected(self) -> "Prepared":
        """With no correction of any kind."""
        sample = self.sample.only_subgroup().with_values(missed_rate=None, link_predictors=None)
        return self._replace(method=Naive(), sample=replace(sample, choices=(), link_terms=[]))

    @property
    def unsure_answers(self) -> int:
        """How many reviewed links have one, that the method counts."""
        review = self.rows.columns.get("review")
        if review is None or review.answers is None or not self.method.is_correction:
            return 0
        return self.sample.count(review.answers.any_unsure & self.sample.reviewed)

    def with_unsure_decided(self) -> list["Prepared"]:
        """With those answers all as false, and all as true, unless the user has chosen either."""
        if not self.unsure_answers or self.rows.columns["unsure"].values in (0, 1):
            return []
        answers: Any = self.rows.columns["review"].answers
        return [self._replace(sample=self.sample.deciding(answers.decisions(v))) for v in (0, 1)]

    @property
    def is_corrected(self) -> bool:
        records = self.sample.records
        has_weights = records.missed_rate is not None or records.link_predictors is not None
        return self.method.is_correction or has_weights


def prepare(
    request: Request,
    method: str | Estimator | None,
    for_rates: Estimator | None = Chambers(),  # noqa: B008 (it is frozen)
    *,
    keeps_unlinked: bool = False,
) -> Prepared:
    """`for_rates` is the estimand's form for a stated rate of false links, if it has one."""
    request, chosen = with_method(request, method, for_rates)
    if chosen.is_correction:
        require_collected(request.table, request.options)
    formula, model, by_design = request.formula, request.model, chosen.weighs_by_design
    side, link_model = (
        None if text is None else Formula.parse(text, request.table, response=False)
        for text in (chosen.match_formula, request.options.get("link_model"))
    )
    # A model with no terms says that all records link alike, whatever their groups.
    has_own = link_model is None or bool(link_model.variables)
    link_model = link_model if has_own else None
    sides = [each for each in (side, link_model) if each]
    many_links = rules.allows_many_links(request.options, model)
    levels = chosen.levels and not many_links and "if_unlinked" not in request.options

    # The rows
    unlinked = find_unlinked(request, side, keeps_unlinked or levels)
    whole = Rows(unlinked.request.table, unlinked.completed(read_columns(unlinked.request)))
    origins = Origins(request.table, request.options, _as_given(request, whole.columns))
    named = NamedColumns([], [], [])
    if levels or model.stands_for_all:
        named = sides_of(request, origins, has_own=has_own)
    whole = with_survey(whole, request.options, always=model.stands_for_all)
    whole = with_further_links(whole, request.options)
    of_subgroup = subgroup_notes(whole)
    require_sound_subgroup(unlinked, whole, chosen.uses_strangers)
    subgroup_is_brought = levels and _subgroup_is_brought(request, origins, named)
    needs_everyone = chosen.uses_strangers or subgroup_is_brought
    if has_strangers := needs_everyone and not whole.in_subgroup.all():
        names = [*formula.covariates(whole.table), *formula.strata]
        names += [n for each in sides for n in each.variables if not subgroup_is_brought]
        own = formula.response_variables
        unlinked = unlinked.with_stand_ins([n for n in names if n not in own], whole.in_subgroup)
        whole = whole._replace(table=unlinked.request.table)
    rows, dropped = complete_rows(unlinked, whole, sides, has_strangers, safe_unseen=by_design)
    rows = rows._replace(columns=with_stand_in_options(with_scores_filled(rows.columns)))
    check_ranges(rows.table.index, rows.columns, model, whole_decisions=not by_design)
    arrays, labels = rows.as_arrays(safe_unseen=by_design)

    # The designs, in whose centres and knots no stand-in may count
    frequency = rows.frequency * rows.in_subgroup if has_strangers else arrays.get("weights")
    own_frequency = frequency
    if unlinked.fills_covariates:
        own_frequency = rows.frequency * rows.in_subgroup * marked(rows.columns, "linked", True)
    design = formula.design(rows.table, own_frequency)
    terms = match_terms(side, request, rows, frequency) if side else MatchTerms()
    link_design = link_model.design(rows.table, frequency) if link_model else None
    sample = Sample(
        model=model,
        arrays=arrays,
        terms=design.names,
        response_name=formula.response,
        positions=rows.table.index,
        dropped=dropped.rows,
        labels=labels,
        predictor_names=list(terms.design.slopes) if terms.design else [],
        match_design=terms.whole,
        describe=partial(_described, rows.table, formula.variables),
        many_links=many_links,
        subgroup_is_brought=subgroup_is_brought and has_strangers,
        brings_covariates=not {*named.brought}.isdisjoint(formula.variables),
        scale=rows.mean_sampling_weight,
        link_terms=list(link_design.slopes) if link_design else [],
    )
    offsets = [each for each in (design.offset, sample.offset) if each is not None]
    sample = sample.with_values(
        x=design.columns,
        predictors=terms.predictors,
        link_predictors=list(link_design.slopes.values()) if link_design else None,
        unlinked_offset=unlinked.offset(design, rows.table.index, sample.offset),
        offset=sum(offsets) if offsets else None,
    )

    sample, of_late_links = censored_at_the_end(sample)

    # The checks
    _require_both_outcomes(sample, [*dropped.warnings, *unlinked.losses])
    model.require_usable(sample)
    rules.require_sound_records(sample)
    rules.require_sums_of_links(sample, formula)
    rules.require_possible_missed_rate(sample)
    if link_design:
        rules.require_usable_link_model(sample, link_design, rows.table)

    designs = [each for each in (design, terms.design, link_design) if each]
    notes = [*_reading_notes(request, [formula, *sides], rows.columns), *dropped.notes]
    notes += [*rows.notes(), *(note for each in designs for note in each.notes), *unlinked.notes]
    notes += [*of_subgroup, *([STRANGERS] if has_strangers and chosen.uses_strangers else [])]
    notes += of_late_links
    warnings = [*dropped.warnings, *rows.warnings()]
    warnings += [*(w for each in designs for w in each.warnings), *unlinked.warnings]
    warnings += unlinked.losses
    warnings += [] if sample.has_candidates else candidate_pairs(rows.table, sample.linked)
    warnings += response_on_the_right(request)
    if chosen.is_correction:
        notes += review_notes(rows.columns, safe_unseen=by_design)
        warnings += false_safe_links(rows.columns) if by_design else ()
    elif method is None:
        warnings.append(
            _RATE_IS_NOT_ENOUGH if "mismatch_rate" in request.linkage.unused else _NAIVE
        )
    notes = list(dict.fromkeys([*notes, *request.linkage.notes()]))
    if "register" in request.options:
        sample = sample.with_values(stranger_mean=stranger_means(request, sample))
        notes.append(
            "A false link is taken to bring the response of anyone in the register's block."
        )
    chosen, sample = chosen.settled_on(sample)
    if isinstance(chosen, SeveralLinks):
        brought = columns_by_link(request, design)
        chosen, sample, more_warnings = settled(chosen, sample, request.options, brought)
        warnings += more_warnings

    prepared = Prepared(
        method=chosen,
        sample=with_pilot(sample) if chosen.gathers_review else sample,
        design=design,
        rows=rows,
        notes=notes,
        warnings=warnings,
        dropped_by=dropped.by_column,
        strata=formula.strata,
        follow_up=request.linkage.follow_up.in_words if request.linkage.follow_up else "",
        stands_for=population_named(request.options.get("stands_for", RECORDS)),
        is_survey=is_survey(request.options),
        is_planned_for=request.linkage.is_planned_for,
        own=named.own,
    )
    return _ready_to_level(prepared, request, named, origins) if levels else prepared


def _ready_to_level(
    prepared: Prepared, request: Request, named: NamedColumns, origins: Origins
) -> Prepared:
    """With the records' own columns: those that the analysis names, and others that matter."""
    sample, table = prepared.sample, request.table
    table = table if len(table) == sample.rows else table.loc[sample.positions]
    sample = with_own_columns(sample, request, prepared.design, table, named.own)
    prepared = prepared._replace(sample=sample, notes=[*prepared.notes, *named.notes()])
    if "link_model" in request.options:
        return prepared
    added, unknown = other_columns(sample, table, named, origins)
    columns = [each for values in added.values() for each in values]
    sample = sample.with_values(link_predictors=columns or None)
    return prepared._replace(sample=sample, added=list(added), unknown=unknown)


def _as_given(request: Request, read: Columns) -> Columns:
    """A link that lacks a value may count as unlinked, but that says nothing of its columns."""
    if "linked" not in request.options:
        return read
    return {**read, **option_columns(request.table, {"linked": request.options["linked"]})}


def _subgroup_is_brought(request: Request, origins: Origins, named: NamedColumns) -> bool:
    """Who is truly in it is then unknown, so the counts are levelled on the whole table."""
    if not isinstance(where := request.options.get("where"), str):
        return False
    names = parse_condition(where, request.table).response_variables
    return any(
        name in named.brought or (name not in named.own and origins.is_brought(name, named.brought))
        for name in names
    )


def _reading_notes(request: Request, formulas: list[Formula], read: Columns) -> list[str]:
    """Without those on columns that the fit does not use, which may quote people's names."""
    used = {name for f in formulas for name in (*f.variables, *f.response_variables, *f.strata)}
    used |= {
        name for column in read.values() for name in (column.source, *column.source.split(", "))
    }
    stated = str([request.options.get(name) for name in ("if_unlinked", "where")])
    unused = (name for name in request.table if name not in used and name not in stated)
    starts = tuple(f"Column {quoted(name)} " for name in unused)
    return [note for note in request.linkage.reading_notes() if not note.startswith(starts)]


def _require_both_outcomes(sample: Sample, losses: list[str]) -> None:
    """Where dropped rows are why no fit can be made, say that."""
    model, y = sample.model, sample.y
    if losses and model.response[-1].kind is Kind.FLAG:
        status = (y[-1] if isinstance(y, list) else y)[sample.linked | sample.link_is_outcome]
        if not status.any() or (model.is_binary and status.all()):
            raise JaxlinkError(f"Every row that is left has the same outcome. {losses[0]}")


def _described(table: pd.DataFrame, variables: list[str], row: int) -> list[str]:
    return [f"{name} = {str(table[name].iloc[row]).removesuffix('.0')}" for name in variables]
