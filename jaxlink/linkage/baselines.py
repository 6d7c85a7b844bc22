"""The two estimators that need no model of the linkage: use every link, or only reviewed ones."""

from dataclasses import dataclass

from jax import Array

from jaxlink.linkage.estimator import Estimator, Fitted, solve_links
from jaxlink.linkage.links import Links


def naive(eta: Array, link: Links) -> Array:
    """Take every link as true."""
    return link.residual(eta)


def reviewed(eta: Array, link: Links) -> Array:
    """Keep the links that the review found true, each standing for 1/p links."""
    return link.review_weight * link.matched * link.residual(eta)


@dataclass(frozen=True)
class Naive(Estimator):
    """The ordinary regression with robust errors. False links bias it."""

    @property
    def needs_review(self) -> bool:
        return False

    def estimate(self, links: Links) -> Fitted:
        return Fitted(solve_links(naive, links))


@dataclass(frozen=True)
class Reviewed(Estimator):
    """The regression on reviewed true links alone: always consistent, and wasteful."""

    def estimate(self, links: Links) -> Fitted:
        return Fitted(solve_links(reviewed, links))
