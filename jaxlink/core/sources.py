"""Which file each of a regression's columns came from, and what a register's strangers hold."""

import numpy as np

from jaxlink.core.own_columns import variables_of
from jaxlink.core.request import Request, response_column
from jaxlink.errors import JaxlinkError, first_true
from jaxlink.escaping import listed, quoted
from jaxlink.formula.design import Design
from jaxlink.formula.formula import Formula
from jaxlink.linkage.origins import brought_by
from jaxlink.model.glm import Family
from jaxlink.model.sample import Sample
from jaxlink.tables import columns
from jaxlink.tables.labelled import find_groups
from jaxlink.tables.originals import BROUGHT
from jaxlink.tables.read.table import load_table


def splits_the_covariates(request: Request) -> bool:
    """Whether a link is known to bring only some covariates, or a covariate with the response.

    Otherwise it exchanges responses against covariates, whichever of the two it brings.
    """
    table, formula = request.table, request.formula
    if "brings" in request.options:
        brought = brought_by(table, request.options)
    else:
        brought = {name for name, is_so in table.attrs.get(BROUGHT, {}).items() if is_so}
    outcomes, covariates = {*formula.outcome_variables(table)}, {*formula.covariates(table)}
    return bool(brought & covariates) and bool(brought & outcomes or covariates - brought)


def columns_by_link(request: Request, design: Design) -> list[tuple[int, ...]]:
    """The places of what each link with a stated rate brings. The response is last."""
    links = [request.options, *request.options.get("also", ())]
    if all("review" in own for own in links) or not request.model.has_index:
        return [()] * len(links)
    response = {*request.formula.response_variables}
    brought = [brought_by(request.table, own) for own in links]
    if "brings" not in request.options and "review" not in request.options:
        brought[0] = response
    for at, own in enumerate(links):
        if "review" not in own and not brought[at]:
            raise JaxlinkError(
                f"Link {at + 1} has a stated rate, so say which columns it brings (brings)."
            )
    if sum(map(len, brought)) > len(set().union(*brought)):
        raise JaxlinkError(
            "Two links bring the same column. Give each its own, with brings; the first brings the "
            "response unless you say."
        )
    terms = {
        term: variables_of(term, request.table) for term in design.places if term != "Intercept"
    }
    found: list[list[int]] = [[] for _ in links]
    offsets = {*request.formula.variables} - {*request.formula.covariates(request.table)}
    for term, names in {**terms, "": response | offsets}.items():
        for at in (
            at for at, own in enumerate(brought) if own & {*names} and "review" not in links[at]
        ):
            if {*names} - brought[at]:
                raise JaxlinkError(
                    f"{listed(sorted(names))} are in one term but come from different files, and a "
                    "stated rate cannot unmix that."
                )
            found[at] += design.places[term] if term else [len(design.names)]
    return list(map(tuple, found))


def stranger_means(request: Request, sample: Sample) -> np.ndarray:
    """For each row, the mean response of its block in the register."""
    if not isinstance(sample.model, Family) or sample.link_is_outcome:
        raise JaxlinkError(
            "register gives a stranger's mean response, so it is not for times to an event, or "
            "where the link is the outcome."
        )
    name = request.options.get("block")
    if not isinstance(name, str | None):
        raise JaxlinkError("With a register, block must name a column that both tables have.")
    try:
        register = load_table(request.options["register"])
        formula = Formula.parse(
            f"{request.formula.text.partition('~')[0]} ~ 1", register, response=True
        )
        values = response_column(formula, request.model, register).values
        blocks = None if name is None else columns.label_column(register, name)
    except JaxlinkError as error:
        raise JaxlinkError(f"The register needs the response, and any block. {error}") from None
    if not (is_known := ~np.isnan(values)).any():
        raise JaxlinkError("The register has no row with a response.")
    if not (formula.response_is_column or request.model.is_binary):
        half = response_column(formula, request.model, register[: len(values) // 2 + 1]).values
        if not np.allclose(half, values[: len(half)], equal_nan=True):
            raise JaxlinkError(
                f"{formula.response} depends on the table's other rows, and so would differ "
                "between the sample and the register. Make it a column of both."
            )
    if name is None or blocks is None:
        return np.full(sample.rows, values[is_known].mean())
    totals, sizes = (
        np.bincount(blocks.codes + 1, own) for own in (np.nan_to_num(values), is_known)
    )
    places = np.array(find_groups(register, name, blocks, sample.labels["block"])) + 1
    if (at := first_true((places == 0) | (sizes[places] == 0))) is not None:
        raise JaxlinkError(
            f"The register has no response in block {quoted(sample.labels['block'][at])}."
        )
    return (totals[places] / sizes[places])[sample.stated.block]
