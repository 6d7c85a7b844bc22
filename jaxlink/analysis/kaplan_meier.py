"""`kaplan_meier`: survival curves by group, corrected for false links."""

from typing import Unpack

from jaxlink.aliases import Times
from jaxlink.correction.chambers import AtStatedRates
from jaxlink.correction.estimator import Estimator
from jaxlink.engine.psi.solution import normal_quantile
from jaxlink.errors import JaxlinkError
from jaxlink.estimand.route import analyse
from jaxlink.estimand.survival.kaplan_meier import KaplanMeier, Survival
from jaxlink.fitting.prepare import prepare
from jaxlink.fitting.request import read_request
from jaxlink.inputs import KAPLAN_MEIER, LinkageOptions, shows
from jaxlink.linkage.described import Data, described
from jaxlink.model import times as model

MOST_GROUPS = 50


@shows(KAPLAN_MEIER)
def kaplan_meier(
    formula: str,
    table: Data,
    *,
    method: str | Estimator | None = None,
    times: Times | None = None,
    alpha: float = 0.05,
    **options: Unpack[LinkageOptions],
) -> KaplanMeier:
    """Estimate the survival curves that a perfect linkage would give, with pointwise limits.

    Args:
        formula: Such as "Surv(time, status) ~ group", or "~ 1" on the right for one curve.
        table: As for `fit`.
        method: "augmented", the default with a review; "chambers", the default with a
            `mismatch_rate`; "reviewed" or "naive".
        times: By default each group's event times, or its last time if it has no event.
        alpha: One less the level of the limits.
        **options: Any [option of a linkage](options.md).

    Returns:
        The curves.

    Examples:
        >>> table = jl.example_links().assign(years=np.arange(5000) % 9 + 1)
        >>> links = jl.Linkage(table, review="is_match")
        >>> curves = jl.kaplan_meier("Surv(years, admitted) ~ smoker", links, times=[5])
        >>> gap = curves.derive(lambda s: {"gap": s["smoker=0", 5] - s["smoker=1", 5]})
        >>> bool(gap.conf_int().loc["gap", 0] > 0)
        True
    """
    normal_quantile(alpha)
    request = read_request(formula, described(table, options, KAPLAN_MEIER), models=[model.Times()])
    if not isinstance(request.model, model.Times):
        raise JaxlinkError("kaplan_meier needs a response of the form Surv(time, status).")
    grouped = request.formula.as_groups(request.table, MOST_GROUPS)
    prepared = prepare(request._replace(formula=grouped), method, AtStatedRates())
    by = f" by {' and '.join(grouped.strata)}" if grouped.strata else ""
    words = f"Survival{by} was estimated by Kaplan and Meier's method, with log-log limits."
    words += " It allowed for delayed entry." if request.model.has_entry else ""
    return analyse(Survival(formula, times, alpha, words), prepared)
