"""Every option of an analysis, declared once, and the few that each function has no use for.

The functions, the commands, the checks and linkage files all take them from here.
"""

import inspect
from collections.abc import Callable, Collection, Mapping, Sequence, Sized
from dataclasses import dataclass
from enum import Enum
from math import inf
from typing import Annotated, Any, Literal, NamedTuple, TypedDict, TypeVar, get_type_hints

from jaxlink.errors import JaxlinkError

Function = TypeVar("Function", bound=Callable[..., Any])
PerRow = str | Sized | None  # a column's name, or a value for each row
Kind = Enum("Kind", "FLAG NUMBER GROUP PAIR MATRIX CONDITION SETTING")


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
class LinkageOptions(TypedDict, total=False):
    """What describes the data, and so belongs to a `Linkage`."""

    # The review
    review: Annotated[PerRow, Input(
        Kind.FLAG, "1 for a true link, 0 for a false one, blank if not reviewed; with several "
        "reviewers, a column for each",
        "1, 0, or missing if not reviewed", lambda r: ~((r < 0) | (r > 1)),
        universal=True, placeholder="COL[,COL]")]
    review_prob: Annotated[float | PerRow, Input(
        Kind.NUMBER, "each link's chance of review (default: the reviewed share)",
        "above 0 and at most 1", lambda p: (p > 0) & (p <= 1),
        blank="where unreviewed", single=True, universal=True, needs="review", placeholder="P|COL")]
    review_strata: Annotated[PerRow, Input(
        Kind.GROUP, "strata within which the review was random, in place of review_prob",
        universal=True, needs="review", excludes="review_prob", field=None)]
    unsure: Annotated[float | None, Input(
        Kind.NUMBER, "the share of a true link that the answer 'unsure' counts as, such as 0.5",
        "between 0 and 1", lambda u: (u >= 0) & (u <= 1),
        single=True, universal=True, needs="review", field=None, placeholder="P")]
    reviewer_accuracy: Annotated[PerRow, Input(
        Kind.PAIR, "the reviewers' sensitivity and specificity: how often they call a true link "
        "true, and a false link false", "above 0 and at most 1", lambda p: (p > 0) & (p <= 1),
        jointly=("add up to more than 1", lambda a, b: a + b > 1),
        single=True, universal=True, needs="review", placeholder="SENS,SPEC")]

    # What else is known of the errors
    score: Annotated[PerRow, Input(
        Kind.NUMBER, "the linker's score, as a weight or a probability (augmented)",
        "a number for every link", lambda s: s == s, varies=True)]
    safe: Annotated[PerRow, Input(
        Kind.FLAG, "links taken as true without review; a blank is not safe (augmented, reviewed, "
        "mixture)", "1 or 0", lambda s: (s == 0) | (s == 1), blank="zero")]
    safe_false_rate: Annotated[float | None, Input(
        Kind.NUMBER, "a share of false links among the safe ones, whose effect is shown beside the "
        "estimates (default: 0.01; augmented)", "above 0 and below 1", lambda r: (r > 0) & (r < 1),
        single=True, needs="safe", placeholder="P")]
    prior_model: Annotated[str | None, Input(
        Kind.SETTING, "terms that predict match status: added to the covariates (augmented), or "
        "the whole model (mixture)", placeholder="'~ terms'")]
    mismatch_rate: Annotated[float | PerRow, Input(
        Kind.NUMBER, "the share of false links (chambers, mixture; for plan, in place of a pilot)",
        "at least 0 and below 1", lambda r: (r >= 0) & (r < 1), single=True, placeholder="P|COL")]
    block: Annotated[PerRow, Input(
        Kind.GROUP, "blocks within which responses were exchanged (chambers, sensitivity)")]
    audit_size: Annotated[float | PerRow, Input(
        Kind.NUMBER, "how many links each block's rate was estimated from (chambers)",
        "at least 1", lambda m: (m >= 1) & (m < inf),
        single=True, needs="mismatch_rate", placeholder="N|COL")]
    register: Annotated[object, Input(
        Kind.SETTING, "the whole file that a sample was linked to, whose responses false links "
        "bring (chambers)", placeholder="FILE")]
    brings: Annotated[Sequence[str] | None, Input(
        Kind.SETTING, "the columns that the link brings; the others are the record's own (default: "
        "the response)", universal=True, placeholder="COL[,COL]")]
    also: Annotated[Sized | None, Input(
        Kind.SETTING, "a further link that each row has, by its own options, as in review=z_ok "
        "score=z_weight; repeat it for another", placeholder="OPTION=VALUE")]
    match_prob: Annotated[PerRow, Input(
        Kind.PAIR, "the known P(true link | x, y) at y = 0 and y = 1 (chipperfield, optimal)",
        "between 0 and 1", lambda p: (p >= 0) & (p <= 1), placeholder="COL0,COL1")]

    # The records
    linked: Annotated[PerRow, Input(
        Kind.FLAG, "1 on a link, and 0 on a record that found none", "1 or 0",
        lambda s: (s == 0) | (s == 1), universal=True, of_records=True)]
    if_unlinked: Annotated[Mapping[str, object] | Sequence[str] | None, Input(
        Kind.SETTING, "where the link is the outcome: what each column of the response and the "
        "offset holds for a record with no true link, as a value or another column",
        of_records=True, needs="linked", excludes="link_model", placeholder="COL=VALUE")]
    missed_rate: Annotated[float | PerRow, Input(
        Kind.NUMBER, "with if_unlinked, the share of true events that no link found",
        "at least 0 and below 1", lambda r: (r >= 0) & (r < 1),
        single=True, of_records=True, needs="linked", placeholder="P|COL")]
    link_model: Annotated[str | None, Input(
        Kind.SETTING, "more of the records' own terms that predict a true link, on which links "
        "are weighted to stand for all", of_records=True, placeholder="'~ terms'")]
    stands_for: Annotated[str | None, Input(
        Kind.SETTING, "whom the estimates stand for: records, as a perfect linkage would give, or "
        "true links (default: records)", universal=True, placeholder="records|'true links'")]
    record: Annotated[PerRow, Input(
        Kind.GROUP, "whose candidate each row is, where a record has several",
        of_records=True, excludes="weights")]
    links_per_record: Annotated[str | None, Input(
        Kind.SETTING, "how many of a record's candidates can be true (default: one)",
        of_records=True, needs="record", placeholder="one|many")]

    # How the rows count
    weights: Annotated[PerRow, Input(
        Kind.NUMBER, "frequencies: how many identical links each row stands for",
        "a whole number of at least 0 (for survey weights, use sampling_weights)",
        lambda w: (w >= 0) & (w < inf) & (w == w.round()), universal=True, field="frequency")]
    sampling_weights: Annotated[PerRow, Input(
        Kind.NUMBER, "survey weights, taken as known",
        "a number of at least 0", lambda w: (w >= 0) & (w < inf), field="sampling_weight")]
    cluster: Annotated[PerRow, Input(
        Kind.GROUP, "clusters for the standard errors")]
    sampling_strata: Annotated[PerRow, Input(
        Kind.GROUP, "a survey's strata, within which its clusters or its records were drawn")]
    calibrate: Annotated[object, Input(
        Kind.SETTING, "known totals to rake the weights to: a table of variable, level and total",
        placeholder="FILE")]
    where: Annotated[PerRow, Input(
        Kind.CONDITION, "a subgroup, such as 'age >= 65', which keeps the whole file's review "
        "design", "true or false", lambda s: (s == 0) | (s == 1),
        universal=True, field="subgroup", placeholder="CONDITION")]


class RegressionOptions(LinkageOptions, total=False):
    link: Annotated[str | None, Input(
        Kind.SETTING, "in place of the family's usual link: log for risk ratios, identity for risk "
        "differences, or probit", universal=True, of_model=True, placeholder="NAME")]
    ties: Annotated[str | None, Input(
        Kind.SETTING, "for Cox's regression (default: efron)",
        universal=True, of_model=True, placeholder="efron|breslow")]
    offset: Annotated[PerRow, Input(
        Kind.NUMBER, "added to the linear predictor", blank="drops the row")]


class FitOptions(RegressionOptions, total=False):
    match_model: Annotated[str | None, Input(
        Kind.SETTING, "where match probabilities come from: cells, model, or terms to add to the "
        "model; terms with the response are all of it (chipperfield, optimal)",
        placeholder="cells|'~ terms'")]
    weighting: Annotated[str | None, Input(
        Kind.SETTING, "the weights (chambers; default: blue)", placeholder="ratio|ll|blue")]


class BatchOptions(FitOptions, total=False):
    predictors: Annotated[PerRow, Input(
        Kind.MATRIX, "predictors of match status, in place of a formula for them")]
    strata: Annotated[PerRow, Input(
        Kind.GROUP, "groups with a baseline hazard each, in place of strata() in a formula",
        universal=True, of_model=True)]
    unlinked_response: Annotated[float | PerRow, Input(
        Kind.NUMBER, "in place of if_unlinked: y for a record with no true link",
        single=True, of_records=True, needs="linked", excludes="link_predictors")]
    unlinked_offset: Annotated[PerRow, Input(
        Kind.NUMBER, "and its offset", of_records=True, needs="unlinked_response")]
    link_predictors: Annotated[PerRow, Input(
        Kind.MATRIX, "in place of link_model: its columns, with no intercept", of_records=True)]
# fmt: on


def inputs_of(options: type) -> dict[str, Input]:
    hints = get_type_hints(options, include_extras=True)
    return {name: hint.__metadata__[0] for name, hint in hints.items()}


INPUTS, LINKAGE_INPUTS = inputs_of(BatchOptions), inputs_of(LinkageOptions)
RECORD_INPUTS = frozenset(name for name, each in INPUTS.items() if each.of_records)
REVIEW_INPUTS = ("review", *(name for name, each in INPUTS.items() if each.needs == "review"))
SURVEY_INPUTS = frozenset({"sampling_weights", "cluster", "sampling_strata", "calibrate"})
RECORDS, TRUE_LINKS = "records", "true links"  # whom estimates may stand for
RATE_INPUTS = ("mismatch_rate", "block", "audit_size")
# The field of `Links` that each input fills.
FIELDS = {
    n: i.field or n for n, i in INPUTS.items() if i.kind is not Kind.SETTING and i.field is not None
}


class Takes(NamedTuple):
    """A function's options, and why some of them have no meaning there.

    Such an option is refused as a keyword. In a `Linkage` it is set aside, unless it says which
    rows count.
    """

    function: str
    options: type = LinkageOptions
    reasons: Mapping[tuple[str, ...], str] = {}

    def reason_against(self, name: str) -> str | None:
        return next((reason for names, reason in self.reasons.items() if name in names), None)

    def given(self, keywords: Mapping[str, Any]) -> dict[str, Any]:
        """The keywords that are set, once each is known to have a meaning."""
        known = [name for name in self.options.__annotations__ if not self.reason_against(name)]
        if refused := sorted(keywords.keys() - INPUTS.keys()):
            raise JaxlinkError(
                f"Unknown option {refused[0]!r}. The options are {', '.join(known)}."
            )
        given = {name: keywords[name] for name in INPUTS if keywords.get(name) is not None}
        if refused := [name for name in given if name not in known]:
            reason = self.reason_against(refused[0]) or f"its options are {', '.join(known)}"
            raise self.refusal(refused[0], reason)
        return given

    def refusal(self, name: str, reason: str) -> JaxlinkError:
        return JaxlinkError(f"{self.function} cannot use {name}: {reason}.")


_OF_ONE_REGRESSION: dict[tuple[str, ...], str] = {
    ("match_prob",): "those probabilities hold for one regression's covariates and response",
    ("register",): "that unmixes a regression's means, and nothing else",
    ("safe_false_rate",): "it takes a regression to say what false links among the safe ones do",
}
_OF_ONE_LINK: dict[tuple[str, ...], str] = {
    ("also",): "it is about one link at a time, so describe the one that you mean",
}
_OF_AN_EXACT_MODEL: dict[tuple[str, ...], str] = {
    ("stands_for",): "it assumes that one regression holds for true links and all records alike",
}
_OF_LINKAGE = "that belongs to one analysis and not to the data, so give it to fit"
LINKAGE = Takes("Linkage", reasons={tuple(INPUTS.keys() - LINKAGE_INPUTS.keys()): _OF_LINKAGE})
FIT, COMPARE = Takes("fit", FitOptions), Takes("compare", FitOptions)
FIT_BATCH = Takes("fit_batch", BatchOptions)
TABULATE = Takes("tabulate", reasons=_OF_ONE_REGRESSION)
KAPLAN_MEIER = Takes("kaplan_meier", reasons=_OF_ONE_REGRESSION)
_OF_TOTALS = {
    RATE_INPUTS: "a rate of false links does not say which records they fall on",
    **_OF_ONE_REGRESSION,
}
RATES, SMR = Takes("rates", reasons=_OF_TOTALS), Takes("smr", reasons=_OF_TOTALS)
MEAN, TOTAL, QUANTILE = (Takes(name, reasons={
    RATE_INPUTS: "a rate does not say whose values false links bring, or whom they stand in for",
    **_OF_ONE_REGRESSION,
}) for name in ("mean", "total", "quantile"))  # fmt: skip
POPULATION_SIZE = Takes("population_size", reasons={
    ("if_unlinked", "link_model", "links_per_record", "stands_for"): "it counts the people on two "
    "lists at once, and estimates nothing of their outcomes",
    (*SURVEY_INPUTS, "weights", "where"): "each list is taken whole. For groups, give by",
    ("also",): "each pair of lists is a linkage of its own",
    **_OF_ONE_REGRESSION,
})  # fmt: skip
CUMULATIVE_INCIDENCE = Takes("cumulative_incidence", reasons=_OF_TOTALS)
CORRECT = Takes("correct", reasons={
    RATE_INPUTS: "a rate corrects only a model that says which values came from which file, and "
    "psi does not",
    **_OF_ONE_REGRESSION,
})  # fmt: skip
PLAN = Takes("plan", RegressionOptions, {
    ("block", "audit_size", "register", "match_prob", "safe_false_rate"): "it forecasts the "
    "default method, whose precision does not depend on that",
    **_OF_ONE_LINK,
})  # fmt: skip
SENSITIVITY = Takes("sensitivity", RegressionOptions, {
    **_OF_AN_EXACT_MODEL,
    (*REVIEW_INPUTS, "score", "safe", "safe_false_rate", "prior_model", "audit_size", "match_prob"):
    "it assumes each rate of error in turn, in place of any evidence on which links are false",
    **_OF_ONE_LINK,
})  # fmt: skip
IMPUTE = Takes("impute", RegressionOptions, {
    ("stands_for",): "its tables have a row for every record",
    (*RATE_INPUTS, "register", "match_prob", "safe_false_rate"): "it learns the errors "
    "from the review, and assumes no rate of them",
})  # fmt: skip
POSTERIOR = Takes("posterior", RegressionOptions, {
    **_OF_AN_EXACT_MODEL,
    ("block", "register", "match_prob", "safe_false_rate"): "it has its own model of "
    "which links are false, and of what those bring",
})  # fmt: skip
AUDIT = Takes("audit", reasons={
    (*RATE_INPUTS, "register", "match_prob", "prior_model", "safe_false_rate"): "it measures the "
    "errors from the review alone, and assumes nothing of them",
    **_OF_ONE_LINK,
    ("if_unlinked", "missed_rate", "link_model", "links_per_record", "brings", "stands_for"): "it "
    "counts true links, and estimates nothing of the records' outcomes",
    tuple(SURVEY_INPUTS): "it describes this file's own links and no population, so "
    "only the drawing of the review is random",
})  # fmt: skip


def population_named(given: object) -> str:
    """What `stands_for` says, however it is typed."""
    words = " ".join(str(given).lower().replace("-", " ").replace("_", " ").split())
    if words not in (RECORDS, TRUE_LINKS):
        raise JaxlinkError(f"stands_for is {RECORDS!r} or {TRUE_LINKS!r}, not {given!r}.")
    return words


def require_compatible(options: Collection[str]) -> None:
    for name in options:
        if (needed := INPUTS[name].needs) and needed not in options:
            raise JaxlinkError(f"{name} describes {needed}: give {needed} too.")
        if INPUTS[name].excludes in options:
            raise JaxlinkError(f"Give {INPUTS[name].excludes} or {name}, not both.")


def shows(takes: Takes) -> Callable[[Function], Function]:
    """Spell out `**options` in a function's signature and docstring, for `help`."""

    def decorated(function: Any) -> Any:
        own = inspect.signature(function)
        inputs = {
            name: each
            for name, each in inputs_of(takes.options).items()
            if name not in own.parameters and not takes.reason_against(name)
        }
        keywords = [
            inspect.Parameter(n, inspect.Parameter.KEYWORD_ONLY, default=None) for n in inputs
        ]
        # The docstring says what each takes, more briefly than its type does.
        named = [each.replace(annotation=each.empty) for each in own.parameters.values()]
        function.__signature__ = own.replace(parameters=named[:-1] + keywords)
        lines = (
            f"\n    {name}: {each.help[0].upper()}{each.help[1:]}." for name, each in inputs.items()
        )
        function.__doc__ = f"{inspect.getdoc(function)}\n\nKeyword Args:{''.join(lines)}"
        return function

    return decorated
