"""`kaplan_meier`: survival curves by group, corrected for false links."""

from dataclasses import replace
from typing import Unpack

import numpy as np

from jaxlink.aliases import Times
from jaxlink.analysis.shares import for_shares
from jaxlink.correction.augmented.estimator import Augmented
from jaxlink.correction.chambers import AtStatedRates
from jaxlink.correction.estimator import Estimator
from jaxlink.engine.psi.counts import representatives
from jaxlink.errors import JaxlinkError, warn
from jaxlink.estimand.regression.fit import Fit
from jaxlink.estimand.survival.curves import curves
from jaxlink.estimand.survival.kaplan_meier import KaplanMeier
from jaxlink.estimand.survival.kernels import Curves
from jaxlink.estimand.survival.steps import group_names
from jaxlink.fitting.checks.unsure import Decided, remark_on_unsure_answers
from jaxlink.fitting.prepare import prepare
from jaxlink.fitting.request import read_request
from jaxlink.fitting.run import run
from jaxlink.inputs import KAPLAN_MEIER, RATE_INPUTS, LinkageOptions, shows
from jaxlink.linkage.described import Data, described
from jaxlink.model.sample import Sample

MOST_GROUPS, _MOST_COPIES = 50, 20_000_000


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
    """Estimate the survival curves of the true links, with pointwise limits.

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
    linkage = described(table, options, KAPLAN_MEIER)
    linkage = linkage if method else linkage.preferring("review", RATE_INPUTS)
    request = read_request(formula, linkage, models=[Curves()])
    if not isinstance(request.model, Curves):
        raise JaxlinkError("kaplan_meier needs a response of the form Surv(time, status).")
    grouped = request.formula.as_groups(request.table, MOST_GROUPS)
    chosen = for_shares(linkage, method, Augmented(), AtStatedRates())
    prepared = prepare(request._replace(formula=grouped), *chosen)
    prepared = prepared._replace(sample=without_nested_terms(prepared.sample))
    kept, outcome, doubts, *_ = run(prepared).without_coefficients()
    copies = _for_each_group(prepared.sample) if isinstance(kept.method, AtStatedRates) else None
    found = curves(kept.method, copies or prepared.sample, times, alpha)
    kept.notes.extend(found.notes)
    doubts += found.warnings
    survival = found.table["survival"]

    def refitted(sample: Sample) -> Decided:
        other = curves(kept.method, sample, times, alpha).table["survival"]
        return Decided(other, f"survival moves by up to {(other - survival).abs().max():.2g}")

    if kept.method.is_correction:
        stands = survival, found.table["se"], found.table["group"]
        remark_on_unsure_answers(
            kept.sample, kept.rows.columns, refitted, stands, kept.notes, doubts
        )
    warn(*doubts)
    fitted = Fit(formula, doubts, None, kept, outcome, linkage.index)
    return KaplanMeier(found.table, alpha, fitted, times is None, copies)


def without_nested_terms(sample: Sample) -> Sample:
    """Where sites lie within regions, some of the working model's terms repeat the others."""
    if sample.strata is None:
        return sample
    rows = representatives(sample.strata)
    x = np.array([column[rows] for column in sample.x], float)
    kept: list[int] = []
    for place in range(len(x)):
        if np.linalg.matrix_rank(x[[*kept, place]]) > len(kept):
            kept.append(place)
    sample = sample.with_values(x=[sample.x[place] for place in kept])
    return replace(sample, terms=[sample.terms[place] for place in kept])


def _for_each_group(sample: Sample) -> Sample:
    """A stranger's time bears on every curve. The copies of a link make one cluster."""
    groups = len(group_names(sample))
    if groups * sample.count() > _MOST_COPIES:
        raise JaxlinkError(
            f"At a stated rate, groups times links may be {_MOST_COPIES:,} at most. "
            "Use fewer groups."
        )
    links = np.repeat(np.arange(sample.rows), sample.frequency.astype(int))
    copies, group = sample.taken(np.tile(links, groups)), np.repeat(np.arange(groups), len(links))
    cluster = copies.weighting.cluster
    return copies.with_values(
        weights=None,
        strata=group,
        where=1.0 * (copies.in_subgroup & (copies.for_every_row(copies.strata, 0) == group)),
        cluster=np.tile(np.arange(len(links)), groups) if cluster is None else cluster,
    )
