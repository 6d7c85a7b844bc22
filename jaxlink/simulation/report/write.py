"""`write_report`: the page for a study or an audit."""

import os
from typing import Any

from jaxlink.errors import JaxlinkError
from jaxlink.quality.page import write_audit
from jaxlink.quality.result import Audit
from jaxlink.simulation.report.page import write_study


def write_report(
    study: Any,
    path: str | os.PathLike[str],
    *,
    term: str | None = None,
    reference: str | None = None,
    exact: bool = False,
) -> None:
    """Write a study or an audit as one HTML page with plots, which needs no other file.

    Args:
        study: A `Study` or an `Audit`.
        path: The page's file name.
        term: The coefficient of a study's plots. By default the first slope.
        reference: The method that a study's efficiency is measured against.
        exact: Add a study's large-sample standard errors, where they exist.

    Examples:
        >>> jl.write_report(jl.audit(jl.example_links(), review="is_match"), "audit.html")
    """
    if not isinstance(study, Audit):
        return write_study(study, path, term=term, reference=reference, exact=exact)
    if term or reference or exact:
        raise JaxlinkError("term, reference and exact are for a study, not an audit.")
    return write_audit(study, path)
