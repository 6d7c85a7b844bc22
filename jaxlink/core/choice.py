"""The method for one analysis, and the options that are left for it."""

import numpy as np

from jaxlink.core.request import Request
from jaxlink.core.sources import splits_the_covariates
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import quoted
from jaxlink.inputs import RATE_INPUTS, TRUE_LINKS, population_named
from jaxlink.linkage.columns import option_columns
from jaxlink.linkage.described import Described
from jaxlink.linkage.origins import brought_by
from jaxlink.linkage.review import refuted_safety
from jaxlink.methods.chambers import Chambers
from jaxlink.methods.estimator import Estimator
from jaxlink.methods.registry import (
    chosen_method,
    default_method,
    dispensable,
    method_from,
    set_aside,
    unusable,
)
from jaxlink.methods.several.settle import for_several_links
from jaxlink.tables.columns import matching_columns
from jaxlink.tables.originals import BROUGHT

_OF_SAFETY = ("review", "review_prob", "review_strata", "unsure", "safe", "linked")


def with_method(
    request: Request, method: str | Estimator | None, for_rates: Estimator | None
) -> tuple[Request, Estimator]:
    """The method or the default, and the request without the facts that it cannot use.

    `for_rates` is the estimand's form for a stated rate of false links, if it has one.
    """
    linkage, named = request.linkage, None if method is None else method_from(method)
    if named is not None and named.rests_on_blocks and for_rates not in (Chambers(), None):
        if "mismatch_rate" not in linkage.options:
            raise JaxlinkError("Here chambers needs a mismatch_rate. With a review, use augmented.")
        named = for_rates
    if (chosen := named) is None:
        linkage = _without_a_rate_in_vain(_with_the_records_of_a_join(linkage), for_rates)
        chosen = default_method(linkage.options, for_rates)
        if not chosen.is_correction:
            _require_neither_or_both(request.linkage)
        linkage = linkage.setting_aside(set_aside(chosen, linkage.options))
    request = request._replace(linkage=linkage)

    if "also" in linkage.options:
        request = request._replace(linkage=linkage.by_review_first())
        chosen = for_several_links(named, request.options)
    elif chosen.rests_on_blocks and request.model.has_index and _needs_unmixing(request):
        request = request.with_options({**request.options, "brings": _brings(request)})
        chosen = for_several_links(named, request.without(["review"]).options)
    request = request.without(dispensable(chosen, request.options))
    request = request._replace(linkage=_with_sound_options(request, chosen))
    chosen = chosen_method(chosen, request.model, request.options)
    return _with_default_columns(request, chosen), chosen


def _require_neither_or_both(linkage: Described) -> None:
    """Missed and false events offset each other, so mending one can be worse than mending none."""
    rates = ("mismatch_rate", "missed_rate")
    stated = {name: linkage.options.get(name, int(name in linkage.unused)) for name in rates}
    if all(np.any(own.values > 0) for own in option_columns(linkage.table, stated).values()):
        raise JaxlinkError(
            "With no review, mismatch_rate cannot be used here, and missed_rate alone could leave "
            "the estimates further off than no correction. sensitivity takes both, for a "
            "regression. Or give a review, or leave out both rates."
        )


def _with_the_records_of_a_join(linkage: Described) -> Described:
    """To stand for all records, the default must know of candidate pairs and unlinked records."""
    if "review" not in linkage.options or "weights" in linkage.options:
        return linkage
    names = sorted({"record", "linked"} & linkage.remembered.keys() - linkage.options.keys())
    found = {n: column for n in names if (column := linkage.remembered[n]) in linkage.table}
    notes = [f"{quoted(column)} was taken as {n}, as join made it." for n, column in found.items()]
    return linkage._replace(options=linkage.options | found, guesses=(*linkage.guesses, *notes))


def _without_a_rate_in_vain(linkage: Described, for_rates: Estimator | None) -> Described:
    """A linkage's rate is set aside where the form for it cannot take its kind of records."""
    if for_rates is None or "review" in linkage.options:
        return linkage
    cannot = unusable(for_rates, linkage.options) - dispensable(for_rates, linkage.options)
    return linkage.without(RATE_INPUTS) if cannot else linkage


def _needs_unmixing(request: Request) -> bool:
    """A rate exchanges responses. If the link brings covariates, each column is unmixed itself."""
    if "mismatch_rate" not in request.options:
        return False
    brought = brought_by(request.table, request.options)
    is_asked = request.model.name == "gaussian" and brought & {*request.formula.variables}
    return bool(is_asked) or splits_the_covariates(request)


def _brings(request: Request) -> object:
    noted = request.table.attrs.get(BROUGHT, {})
    named = [*request.formula.response_variables, *request.formula.variables]
    return request.options.get("brings", [name for name in named if noted.get(name)])


def _with_sound_options(request: Request, method: Estimator) -> Described:
    linkage, options = request.linkage, request.options
    if "link_model" in options:
        if population_named(options.get("stands_for", "records")) == TRUE_LINKS:
            linkage = _without_link_model(linkage, "stands_for='true links' leaves out the others")
        elif not ("linked" in options or method.levels or request.model.stands_for_all):
            linkage = _without_link_model(linkage, f"for {method.label} it needs linked too")
    return without_refuted_safety(linkage) if method.weighs_by_design else linkage


def without_refuted_safety(linkage: Described) -> Described:
    options = linkage.options
    if not {"safe", "review"} <= options.keys():
        return linkage
    read = option_columns(linkage.table, {n: options[n] for n in _OF_SAFETY if n in options})
    if not (note := refuted_safety(read)):
        return linkage
    kept = {name: value for name, value in options.items() if not name.startswith("safe")}
    return linkage._replace(options=kept, guesses=(*linkage.guesses, note))


def _without_link_model(linkage: Described, reason: str) -> Described:
    if "link_model" not in linkage.from_linkage:
        raise JaxlinkError(f"link_model weights the links to stand for all records, but {reason}.")
    return linkage.without(["link_model"])


def _with_default_columns(request: Request, method: Estimator) -> Request:
    found = {
        name: matches[0]
        for name, column in method.default_columns.items()
        if name not in request.options and (matches := matching_columns(request.table, column))
    }
    notes = [f"{quoted(column)} was taken as {name} (--{name})." for name, column in found.items()]
    linkage = request.linkage._replace(guesses=(*request.linkage.guesses, *notes))
    return request._replace(linkage=linkage).with_options({**request.options, **found})
