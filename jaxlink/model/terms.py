"""The coefficient that a plan, a plot or a sensitivity analysis is about."""

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import listed, quoted


def chosen_term(terms: list[str], wanted: str | None = None) -> str:
    """By default the first after the intercept."""
    if wanted is None:
        return next((term for term in terms if term != "Intercept"), terms[0])
    if wanted not in terms:
        raise JaxlinkError(f"There is no term {quoted(wanted)}. The terms are {listed(terms, 12)}.")
    return wanted
