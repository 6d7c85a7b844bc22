"""`write_report`: the page for a study or an audit."""

import os
from typing import Any

from jaxlink.analysis.audit.result import Audit
from jaxlink.errors import JaxlinkError
from jaxlink.report.audit import write_audit
from jaxlink.report.study.page import write_study


def write_report(
    study: Any,
    path: str | os.PathLike[str],
    *,
    term: str | None = None,
    reference: str | None = None,
    exact: bool = False,
) -> None:
    """Write a `Study` or an `Audit` as one HTML page.

    A study's page has plots for one term, by default the first slope, and tables for all of them.
    """
    if not isinstance(study, Audit):
        return write_study(study, path, term=term, reference=reference, exact=exact)
    if term or reference or exact:
        raise JaxlinkError("term, reference and exact are for a study, not an audit.")
    return write_audit(study, path)
