"""What each method needs of the data, checked and settled before anything is compiled."""

from dataclasses import replace

import numpy as np

from jaxlink.errors import JaxlinkError
from jaxlink.io.escaping import quoted
from jaxlink.linkage.chambers import Chambers
from jaxlink.linkage.estimator import Estimator
from jaxlink.linkage.match_weighted import MatchWeighted
from jaxlink.linkage.mixture import Mixture
from jaxlink.regression.cells import cell_codes, empty_cell
from jaxlink.regression.data import LinkedData


def settled(method: Estimator, data: LinkedData) -> tuple[Estimator, LinkedData]:
    """The method with its automatic choices made, and the data with a note on each."""
    if "review" in data.arrays and (method.needs_review or isinstance(method, Mixture)):
        _require_decisions(method, data)
    if data.match_design is not None and not isinstance(method, MatchWeighted):
        raise JaxlinkError(
            "prior_model describes a link before its response is seen: leave the response out."
        )
    if isinstance(method, MatchWeighted):
        return _with_match_model(method, data)
    if isinstance(method, Chambers):
        _check_blocks(method, data)
    if isinstance(method, Mixture):
        _check_mixture(method, data)
    if getattr(method, "prior_model", None):
        # The terms are now columns, so fits that differ only in their names share a kernel.
        method = replace(method, prior_model=None)  # type: ignore[call-arg]
    return method, data


def _require_decisions(method: Estimator, data: LinkedData) -> None:
    if not data.count(data.reviewed):
        raise JaxlinkError(
            f"No link was reviewed: the review column is blank in every row used. {method.name} "
            "needs decisions in it. Without any, leave the column out and use mixture or chambers."
        )
    if not data.count(data.arrays["review"] == 1):
        raise JaxlinkError(
            "No reviewed link is true. Check the coding: 1 is a true link, 0 a false one, and a "
            "link that was not reviewed is blank."
        )


def _with_match_model(method: MatchWeighted, data: LinkedData) -> tuple[Estimator, LinkedData]:
    choice, arrays = method.match_model, data.arrays
    if choice == "none" or (method.needs_review and "review" not in arrays):
        return method, data
    if choice == "known":
        return method, _noted(data, "Match probabilities: taken as known.")
    reason = ""
    if choice in ("auto", "cells") and data.family.is_binary:
        codes = cell_codes(data, data.rows if choice == "cells" else data.count(data.reviewed))
        lack = "the covariates take too many values" if codes is None else empty_cell(data, codes)
        if lack is None:
            data = replace(data, arrays={**arrays, "cell": codes})
            note = "Match probabilities: estimated by cells of the covariates and the response."
            return replace(method, match_model="cells"), _noted(data, note)
        if choice == "cells":
            raise JaxlinkError(
                f"Match probabilities cannot be estimated by cells: {lack}. Merge categories, "
                "review more links, or leave the match model out so that they are modelled."
            )
        reason = f" Cells were not used: {lack}."
    elif choice == "cells":
        return method, data
    terms = ", ".join(data.predictor_names)
    if data.match_design is None:
        terms = "the covariates, the response and their products" + f", and {terms}" * bool(terms)
    note = f"Match probabilities: modelled by a logistic regression on {terms}.{reason}"
    return replace(method, match_model="model"), _noted(data, note)


def _noted(data: LinkedData, note: str) -> LinkedData:
    return replace(data, notes=[*data.notes, note])


def _check_blocks(method: Chambers, data: LinkedData) -> None:
    arrays = data.arrays
    block = arrays.get("block", np.zeros(data.rows, int))
    labels = data.labels.get("block")

    def named(code: int) -> str:
        return "the file" if labels is None else f"block {quoted(str(labels[code]))}"

    for name in ("mismatch_rate", "audit_size"):
        if not np.ndim(values := arrays.get(name, 0.0)):
            continue
        last = np.zeros(block.max() + 1)
        last[block] = values
        if (differs := ~np.isclose(values, last[block], rtol=1e-9, atol=0)).any():
            row = int(differs.argmax())
            way_out = (
                "Name the blocks with block (--block)." if labels is None else "Give each one."
            )
            raise JaxlinkError(
                f"{name} varies within {named(block[row])}: it is {values[row]:g} in row "
                f"{data.table.index[row] + 1} and {last[block[row]]:g} elsewhere. chambers needs "
                f"one value for each block. {way_out}"
            )
    if method.audit and "mismatch_rate" in arrays:
        raise JaxlinkError("chambers:audit takes its rates from the review: drop mismatch_rate.")
    if "mismatch_rate" not in arrays and "review" in arrays:
        size, true = (np.bincount(block, data.frequency * s) for s in (1, arrays["review"] == 1))
        if (unknown := (size > 1) & (true == 0)).any():
            raise JaxlinkError(
                f"The review has no true link in {named(int(unknown.argmax()))}, so it gives no "
                "rate there. Merge blocks, or give mismatch_rate."
            )


def _check_mixture(method: Mixture, data: LinkedData) -> None:
    arrays = data.arrays
    rate = arrays.get("mismatch_rate", np.nan)
    if data.predictor_names and np.ndim(rate) and np.ptp(rate) > 0:
        raise JaxlinkError(
            "A mismatch rate for each link leaves nothing for prior_model to explain. "
            "Give one rate for the whole file, or drop prior_model."
        )
    sure = np.zeros(data.rows, bool) | (arrays.get("safe", 0) == 1) | (rate == 0)
    if sure.all():
        raise JaxlinkError("Every link is safe or has a mismatch rate of 0: use naive.")
    if method.use_review and (clash := sure & (arrays.get("review", 1) == 0)).any():
        raise JaxlinkError(
            f"Row {data.table.index[int(clash.argmax())] + 1} is safe, or has a mismatch rate "
            "of 0, but the review found it false. Correct one of the two."
        )
