"""Maximum likelihood for a mixture of true and false links, with or without a review."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlink.engine.functions import softplus
from jaxlink.engine.index import Index, IndexEquations, Likelihood, column_centres
from jaxlink.engine.linalg import inflation, invert
from jaxlink.engine.roots import find_root
from jaxlink.engine.rows import moments, ratio_or, stack_rows, weighted_mean
from jaxlink.engine.status import Status
from jaxlink.engine.variance import sandwich
from jaxlink.errors import JaxlinkError
from jaxlink.methods import thin_review
from jaxlink.methods.augmented.estimator import Augmented
from jaxlink.methods.estimator import Estimator, Fitted, Outcome, Rival, naive_fit
from jaxlink.methods.mixture.densities import PIECES, densities_for
from jaxlink.model.cox import Cox
from jaxlink.model.glm import Family
from jaxlink.model.links import Links
from jaxlink.model.records import only_subgroup
from jaxlink.model.sample import Sample

# λ, the chance that a link is true before its response is seen.


class Prior(NamedTuple):
    """logit λ of every link, and its coefficients in the user's units, given the free ones."""

    log_odds: Callable[[Array], Array]
    coefficients: Callable[[Array], Array]
    start: Array
    design: Array | None = None  # where the log odds are linear in the free coefficients


def prior_for(links: Links, doubtful: Array) -> Prior:
    weights, rate = links.weights * doubtful, links.mismatch_rate
    predictors = links.predictors
    if predictors is None:
        # A known rate is the whole model unless predictors were asked for.
        predictors = links.x[:0] if links.review is None or rate is not None else links.covariates
    mean, per_unit = moments(predictors, weights)
    z = (predictors - mean[:, None]) * per_unit[:, None]

    def in_user_units(level: Array, slopes: Array) -> Array:
        return jnp.concatenate([(level - slopes @ (mean * per_unit))[None], slopes * per_unit])

    if rate is None:
        true = links.matched @ weights
        level = jnp.log((true + 3) / (links.reviewed @ weights - true + 1))
        return Prior(
            lambda free: free[0] + free[1:] @ z,
            lambda free: in_user_units(free[0], free[1:]),
            jnp.zeros(1 + z.shape[0]).at[0].set(level),
            stack_rows(*filter(len, (jnp.ones_like(weights), z))),
        )
    known = jnp.log(ratio_or(1 - rate, rate, 1))
    if not z.shape[0]:
        return Prior(lambda _: known, lambda free: free, jnp.zeros(0))

    def level_for(slopes: Array) -> Array:
        """The intercept at which the mean of 1 − λ is the known rate."""
        equations = IndexEquations(
            lambda index, row: jax.nn.sigmoid(-index - row[0]) - row[1],
            jnp.ones_like(z[:1]),
            (slopes @ z, rate),
            weights,
        )
        return find_root(equations, weighted_mean(known, weights)[None]).params[0]

    return Prior(
        lambda free: level_for(free) + free @ z,
        lambda free: in_user_units(level_for(free), free),
        jnp.zeros(z.shape[0]),
    )


# Maximum likelihood for a mixture of true and false links


# With a review, this keeps the nuisance estimates finite where no link of some kind was false.
_RIDGE = 1e-3
# Scores more collinear than this lie on a ridge of the likelihood, up to rounding.
_MOST_INFLATION = 1e8
_MAX_STEPS = 200
_VAGUEST_LOG_ODDS = 1.0


@dataclass(frozen=True)
class Mixture(Estimator):
    """A mixture of true and false links: most precise if its model holds, and biased if not.

    Args:
        prior_model: The terms in which the log odds of a true link are linear. By default the
            covariates if there is a review, and none if there is not.
        use_review: False leaves a review aside.

    Examples:
        >>> links = jl.Linkage(jl.example_links(), review="is_match")
        >>> fit = jl.fit("admitted ~ smoker + age", links, method=jl.Mixture())
    """

    prior_model: str | None = None
    use_review: bool = True
    accepts: ClassVar[frozenset[str]] = Estimator.accepts | {"prior_model", "safe", "mismatch_rate"}
    name_variants: ClassVar = {"no-review": {"use_review": False}}
    rests_on = "its likelihood is that of one link to a record, with the errors that it models"
    needs_review = False
    uses_strangers = True
    model_kind = (Family, Cox)

    @property
    def label(self) -> str:
        return self.name + (":no-review" if not self.use_review else "")

    def estimate(self, links: Links) -> Fitted:
        if not self.use_review:
            links = replace(links, review=None)
        strangers, links = links, only_subgroup(links)
        weights, size = links.weights, links.x.shape[0]
        centre = column_centres(links.x)
        x = links.x - centre[:, None]
        offset = 0 if links.offset is None else links.offset
        if not links.model.takes_intercept:  # The baseline takes up the level.
            x -= weighted_mean(x, weights)[:, None]
            offset -= weighted_mean(offset + 0 * weights, weights)
        doubtful = jnp.ones_like(weights, bool) if links.safe is None else links.safe == 0
        if links.mismatch_rate is not None:
            doubtful &= links.mismatch_rate > 0
        prior = prior_for(links, doubtful)
        first = naive_fit(links)
        densities = densities_for(links, strangers, first.params)
        splits = np.cumsum([size, densities.start.size, prior.start.size])

        def log_joint(indices: list[Array], params: Array) -> tuple[Array, Array, Array]:
            """log f, log λf and log (1 − λ)g."""
            _, nuisance, coefficients, tilt = jnp.split(params, splits)
            log_true = densities.log_true(indices[0] + offset, nuisance)
            log_odds = prior.log_odds(coefficients) if prior.design is None else indices[1]
            log_prior = -softplus(-log_odds)
            return log_true, log_prior + log_true, log_prior - log_odds + densities.log_false(tilt)

        def loglik(indices: list[Array], params: Array) -> Array:
            log_true, if_true, if_false = log_joint(indices, params)
            either = if_false + softplus(if_true - if_false)
            decision = jnp.where(links.matched == 1, if_true, if_false) - either
            return jnp.where(doubtful, either + decision_weights(links) * decision, log_true)

        start = jnp.hstack([first.params, densities.start, prior.start, jnp.zeros(densities.tilts)])
        penalty = (jnp.arange(start.size) >= splits[1]) * (0.0 if links.review is None else _RIDGE)
        penalty = penalty.at[size : splits[1]].add(densities.is_idle)
        indices = [Index(0, x), *([] if prior.design is None else [Index(splits[1], prior.design)])]
        equations = Likelihood(
            loglik, indices, weights, penalty, jnp.pad(centre, (0, start.size - size))
        )
        root = find_root(equations, start, max_steps=_MAX_STEPS)
        whole = sandwich(equations, root, links.weighting)

        identified = root.status == Status.CONVERGED
        if links.review is None:
            outer = equations.outer_sum(root.params, weights) + jnp.diag(penalty)
            identified &= jnp.all(inflation(outer, invert(outer)) < _MOST_INFLATION)
        estimate = whole.first(size).requiring(identified, Status.NOT_IDENTIFIED)
        _, if_true, if_false = log_joint(equations.indices_at(root.params), root.params)
        free = slice(splits[1], splits[2])
        slope = jax.jacfwd(prior.coefficients)(root.params[free])
        false_share = doubtful * jax.nn.sigmoid(-prior.log_odds(root.params[free]))
        details = {
            "prior_params": prior.coefficients(root.params[free]),
            "prior_cov": slope @ whole.cov[free, free] @ slope.T,
            "mismatch_rate": weighted_mean(false_share, weights),
        }
        if links.mismatch_rate is None:
            details["level_error"] = jnp.sqrt(whole.cov[splits[1], splits[1]])
        details |= densities.details(root.params[size : splits[1]])
        match_prob = jnp.where(doubtful, jax.nn.sigmoid(if_true - if_false), 1)
        return Fitted(estimate.after(first.status), match_prob, details, first)

    def review_use(self, sample: Sample) -> Literal["links"] | None:
        return "links" if self.use_review and sample.has_review else None

    def settled_on(self, sample: Sample) -> tuple[Self, Sample]:
        thin_review.require_decisions(self.name, sample)
        settled = super().settled_on(sample)
        rate = sample.for_every_row(sample.stated.mismatch_rate, np.nan)
        if sample.predictor_names and np.ptp(rate) > 0:
            raise JaxlinkError(
                "A mismatch rate for each link leaves nothing for prior_model to explain. "
                "Give one rate for the whole file, or drop prior_model."
            )
        sure = sample.safe | (rate == 0)
        if sure[sample.in_subgroup].all():
            raise JaxlinkError("Every link is safe or has a mismatch rate of 0: use naive.")
        if self.use_review and (clash := sure & (sample.review.decision == 0)).any():
            raise JaxlinkError(
                f"Row {sample.positions[clash.argmax()] + 1} is safe, or has a mismatch rate of 0, "
                "but the review found it false. Correct one of the two."
            )
        return settled

    def rival_on(self, sample: Sample) -> Rival | None:
        warning = (
            "The data contradict the mixture's model of the linkage errors (p = {p:.2g} against "
            "augmented), so these estimates are probably biased. Use augmented."
        )
        rival = Rival(Augmented(), "the model against augmented", warning)
        return rival if self.review_use(sample) else None

    def warnings_on(self, sample: Sample, outcome: Outcome) -> Iterator[str]:
        if self.review_use(sample):
            yield from thin_review.cautions(sample)
        elif (outcome.known.level_error or 0) > _VAGUEST_LOG_ODDS:
            yield (
                "The data say little about the share of false links, so the mixture is only weakly "
                "identified. A review, safe links or a linker's score would help."
            )

    def notes_on(self, sample: Sample, outcome: Outcome) -> Iterator[str]:
        yield from super().notes_on(sample, outcome)
        if isinstance(sample.model, Cox):
            yield f"The baseline hazard is taken as constant within {PIECES} spans of time."
        covariates = sample.terms[sample.has_intercept :]
        values, cov = outcome.known.prior_params, outcome.known.prior_cov
        if values is not None and cov is not None and len(values):
            names = ["Intercept", *(sample.predictor_names or [*covariates, "offset"])]
            terms = zip(names, values, np.sqrt(np.diag(cov)), strict=False)
            words = ", ".join(f"{name} {value:.3g} ({error:.2g})" for name, value, error in terms)
            yield f"Log odds of a true link (SE): {words}."
        if sample.stated.predictors is not None and set(covariates) - set(sample.predictor_names):
            yield "The mixture assumes that match status depends on prior_model's terms alone."

    def failure_in_words(self, status: Status) -> str:
        if status != Status.NOT_IDENTIFIED:
            return super().failure_in_words(status)
        return (
            "The data do not identify the mixture: its likelihood has no single peak, as when "
            "the covariates are few and discrete or there is no sign of false links. Add reviews, "
            "safe links, a predictor of match status (prior_model) or a known mismatch_rate."
        )


def decision_weights(links: Links) -> Array:
    """1 on reviewed links. In an unequal review, ∝ 1/p: else its choice of links would bias λ."""
    if links.review is None or not links.unequal_review:
        return links.reviewed.astype(links.response.dtype)
    weight = links.review_weight
    return weight * (weight @ links.weights) / (weight**2 @ links.weights)
