"""Every input that describes the links, declared once.

The functions, the commands, the checks and `Links` all take it from here. An entry's class says
which functions have it.
"""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum
from math import inf
from typing import Annotated, Any, Literal, TypedDict, TypeVar, get_type_hints

from jaxlink.errors import JaxlinkError

Function = TypeVar("Function", bound=Callable[..., Any])
Kind = Enum("Kind", "FLAG NUMBER GROUP PAIR MATRIX SETTING")


@dataclass(frozen=True)
class Input:
    kind: Kind
    help: str
    rule: str = ""  # its range in words
    allows: Callable[[Any], Any] | None = None  # the same, for NumPy and JAX arrays alike
    jointly: tuple[str, Callable[[Any, Any], Any]] | None = None  # a rule for a pair
    blank: Literal["refused", "zero", "drops the row", "where unreviewed"] = "refused"
    varies: bool = False  # whether it is useless if all links have the same value
    single: bool = False  # whether one number may stand for every link
    universal: bool = False  # whether it describes the data, so that every method accepts it
    of_model: bool = False  # whether it is the model that must accept it
    of_records: bool = False  # whether it says what a record is, which no method may leave out
    needs: str = ""
    excludes: str = ""
    field: str | None = ""  # its name in `Links` if that differs, or None if it is not there
    placeholder: str = "COL"


# fmt: off
class _Reviewing(TypedDict, total=False):
    review: Annotated[Any, Input(
        Kind.FLAG, "1 for a true link, 0 for a false one, blank if not reviewed; with several "
        "reviewers, a column for each",
        "1, 0, or missing if not reviewed", lambda r: ~((r < 0) | (r > 1)),
        universal=True, placeholder="COL[,COL]")]
    review_prob: Annotated[Any, Input(
        Kind.NUMBER, "each link's chance of review (default: the reviewed share)",
        "above 0 and at most 1", lambda p: (p > 0) & (p <= 1),
        blank="where unreviewed", single=True, universal=True, needs="review", placeholder="P|COL")]
    reviewer_accuracy: Annotated[Any, Input(
        Kind.PAIR, "the reviewers' sensitivity and specificity: how often they call a true link "
        "true, and a false link false", "above 0 and at most 1", lambda p: (p > 0) & (p <= 1),
        jointly=("add up to more than 1", lambda a, b: a + b > 1),
        single=True, universal=True, needs="review", placeholder="SENS,SPEC")]
    score: Annotated[Any, Input(
        Kind.NUMBER, "the linker's score, as a weight or a probability (augmented)",
        "a number for every link", lambda s: s == s, varies=True)]
    safe: Annotated[Any, Input(
        Kind.FLAG, "links taken as true without review; a blank is not safe (augmented, reviewed, "
        "mixture)", "1 or 0", lambda s: (s == 0) | (s == 1), blank="zero")]


class _Sampled(TypedDict, total=False):
    sampling_weights: Annotated[Any, Input(
        Kind.NUMBER, "survey weights, taken as known",
        "a number of at least 0", lambda w: (w >= 0) & (w < inf), field="sampling_weight")]


class _Clustered(TypedDict, total=False):
    cluster: Annotated[Any, Input(
        Kind.GROUP, "clusters for the standard errors")]


class _Rated(TypedDict, total=False):
    mismatch_rate: Annotated[Any, Input(
        Kind.NUMBER, "the share of false links (chambers, mixture; for plan, in place of a pilot)",
        "at least 0 and below 1", lambda r: (r >= 0) & (r < 1), single=True, placeholder="P|COL")]


class _Block(TypedDict, total=False):
    block: Annotated[Any, Input(
        Kind.GROUP, "blocks within which responses were exchanged (chambers, sensitivity)")]


class _Blocked(_Block, total=False):
    audit_size: Annotated[Any, Input(
        Kind.NUMBER, "how many links each block's rate was estimated from (chambers)",
        "at least 1", lambda m: (m >= 1) & (m < inf),
        single=True, needs="mismatch_rate", placeholder="N|COL")]


class _Modelled(TypedDict, total=False):
    link: Annotated[str | None, Input(
        Kind.SETTING, "in place of the family's usual link: log for risk ratios, identity for risk "
        "differences, or probit", universal=True, of_model=True, placeholder="NAME")]
    ties: Annotated[str | None, Input(
        Kind.SETTING, "for Cox's regression (default: efron)",
        universal=True, of_model=True, placeholder="efron|breslow")]
    offset: Annotated[Any, Input(
        Kind.NUMBER, "added to the linear predictor", blank="drops the row")]


class _Everywhere(_Reviewing, _Rated, _Sampled, _Modelled, total=False):
    pass


class _Counted(TypedDict, total=False):
    weights: Annotated[Any, Input(
        Kind.NUMBER, "frequencies: how many identical links each row stands for",
        "a whole number of at least 0 (for survey weights, use sampling_weights)",
        lambda w: (w >= 0) & (w < inf) & (w == w.round()), universal=True, field="frequency")]


class _Linked(TypedDict, total=False):
    linked: Annotated[Any, Input(
        Kind.FLAG, "1 on a link, and 0 on a record that found none", "1 or 0",
        lambda s: (s == 0) | (s == 1), universal=True, of_records=True)]


class _Answered(_Linked, total=False):
    if_unlinked: Annotated[Any, Input(
        Kind.SETTING, "where the link is the outcome: what each column of the response and the "
        "offset holds for a record with no true link, as a value or another column",
        of_records=True, needs="linked", excludes="link_model", placeholder="COL=VALUE")]


class _Records(_Linked, total=False):
    missed_rate: Annotated[Any, Input(
        Kind.NUMBER, "with if_unlinked, the share of true events that no link found",
        "at least 0 and below 1", lambda r: (r >= 0) & (r < 1),
        single=True, of_records=True, needs="linked", placeholder="P|COL")]
    record: Annotated[Any, Input(
        Kind.GROUP, "whose candidate each row is, where a record has several",
        of_records=True, excludes="weights")]
    links_per_record: Annotated[str | None, Input(
        Kind.SETTING, "how many of a record's candidates can be true (default: one)",
        of_records=True, needs="record", placeholder="one|many")]


class _RecordsInTable(_Records, _Answered, total=False):
    link_model: Annotated[str | None, Input(
        Kind.SETTING, "terms that predict which records are linked, so that the links are weighted "
        "to stand for all", of_records=True, needs="linked", placeholder="'~ terms'")]


class _Fitting(_Everywhere, _Counted, _Blocked, _Clustered, total=False):
    match_prob: Annotated[Any, Input(
        Kind.PAIR, "the known P(true link | x, y) at y = 0 and y = 1 (chipperfield, optimal)",
        "between 0 and 1", lambda p: (p >= 0) & (p <= 1), placeholder="COL0,COL1")]


class _Tables(TypedDict, total=False):
    review_strata: Annotated[Any, Input(
        Kind.GROUP, "strata within which the review was random, in place of review_prob",
        universal=True, needs="review", excludes="review_prob", field=None)]
    unsure: Annotated[float | None, Input(
        Kind.NUMBER, "the share of a true link that the answer 'unsure' counts as, such as 0.5",
        "between 0 and 1", lambda u: (u >= 0) & (u <= 1),
        single=True, universal=True, needs="review", field=None, placeholder="P")]


class PlanOptions(_Everywhere, _Tables, total=False):
    prior_model: Annotated[str | None, Input(
        Kind.SETTING, "terms that predict match status: added to the covariates (augmented), or "
        "the whole model (mixture)", placeholder="'~ terms'")]


class FitOptions(PlanOptions, _Fitting, _RecordsInTable, total=False):
    match_model: Annotated[str | None, Input(
        Kind.SETTING, "where match probabilities come from: cells, model, or terms to add to the "
        "model; terms with the response are all of it (chipperfield, optimal)",
        placeholder="cells|'~ terms'")]
    safe_false_rate: Annotated[float | None, Input(
        Kind.NUMBER, "a share of false links among the safe ones, whose effect is shown beside the "
        "estimates (default: 0.01; augmented)", "above 0 and below 1", lambda r: (r > 0) & (r < 1),
        single=True, needs="safe", placeholder="P")]
    weighting: Annotated[str | None, Input(
        Kind.SETTING, "the weights (chambers; default: blue)", placeholder="ratio|ll|blue")]


class _Auditing(_Reviewing, _Tables, _Counted, total=False):
    pass


class AuditOptions(_Auditing, _Linked, total=False):
    pass


class _Counting(_Auditing, _Sampled, _Clustered, total=False):
    pass


class CurveOptions(_Counting, _RecordsInTable, total=False):
    pass


class SensitivityOptions(_Modelled, _Counted, _Sampled, _Clustered, _Block, _Answered, total=False):
    pass


class TableOptions(_Counting, _Rated, _Blocked, total=False):
    pass


class BatchOptions(_Fitting, _Records, total=False):
    predictors: Annotated[Any, Input(
        Kind.MATRIX, "predictors of match status, in place of a formula for them")]
    strata: Annotated[Any, Input(
        Kind.GROUP, "groups with a baseline hazard each, in place of strata() in a formula",
        universal=True, of_model=True)]
    unlinked_response: Annotated[Any, Input(
        Kind.NUMBER, "in place of if_unlinked: y for a record with no true link",
        single=True, of_records=True, needs="linked", excludes="link_predictors")]
    unlinked_offset: Annotated[Any, Input(
        Kind.NUMBER, "and its offset", of_records=True, needs="unlinked_response")]
    link_predictors: Annotated[Any, Input(
        Kind.MATRIX, "in place of link_model: its columns, with no intercept",
        of_records=True, needs="linked")]
# fmt: on


def inputs_of(options: type) -> dict[str, Input]:
    hints = get_type_hints(options, include_extras=True)
    return {name: hint.__metadata__[0] for name, hint in hints.items()}


INPUTS = inputs_of(FitOptions) | inputs_of(BatchOptions)
RECORD_INPUTS = frozenset(name for name, each in INPUTS.items() if each.of_records)
# The field of `Links` that each input fills.
FIELDS = {
    n: i.field or n for n, i in INPUTS.items() if i.kind is not Kind.SETTING and i.field is not None
}


def given_options(keywords: Mapping[str, Any], options: type, caller: str) -> dict[str, Any]:
    """The keywords that are set, once each is known and goes with the others."""
    known = options.__annotations__
    for name in sorted(keywords.keys() - INPUTS.keys()):
        raise JaxlinkError(f"Unknown option {name!r}. The options are {', '.join(known)}.")
    given = {name: keywords[name] for name in INPUTS if keywords.get(name) is not None}
    for name in given:
        if name not in known:
            raise JaxlinkError(f"{caller} cannot use {name}. Its options are {', '.join(known)}.")
        if (needed := INPUTS[name].needs) and needed not in given:
            raise JaxlinkError(f"{name} describes {needed}: give {needed} too.")
        if INPUTS[name].excludes in given:
            raise JaxlinkError(f"Give {INPUTS[name].excludes} or {name}, not both.")
    return given


def shows(options: type) -> Callable[[Function], Function]:
    """Spell out `**options` in a function's signature and docstring, for `help` and the manual."""

    def decorated(function: Any) -> Any:
        inputs, own = inputs_of(options), inspect.signature(function)
        keywords = [
            inspect.Parameter(n, inspect.Parameter.KEYWORD_ONLY, default=None) for n in inputs
        ]
        function.__signature__ = own.replace(parameters=[*own.parameters.values()][:-1] + keywords)
        lines = (
            f"\n    {name}: {each.help[0].upper()}{each.help[1:]}." for name, each in inputs.items()
        )
        function.__doc__ = f"{inspect.getdoc(function)}\n\nKeyword Args:{''.join(lines)}"
        return function

    return decorated
