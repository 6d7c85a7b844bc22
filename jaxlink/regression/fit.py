"""`fit`: a formula and a linkage in, corrected coefficients out."""

from collections.abc import Mapping
from typing import Unpack

from jaxlink.core.prepare import prepare
from jaxlink.core.request import Request, read_request
from jaxlink.core.route import analyse
from jaxlink.errors import JaxlinkError
from jaxlink.inputs import FIT, FitOptions, shows
from jaxlink.linkage.described import Data, described
from jaxlink.linkage.survey import is_survey
from jaxlink.methods.estimator import Estimator
from jaxlink.regression.result import Fit, Regression
from jaxlink.tables.privacy import RowLabels


@shows(FIT)
def fit(
    formula: str,
    table: Data,
    *,
    method: str | Estimator | None = None,
    family: str = "binomial",
    small_sample: bool | None = None,
    **options: Unpack[FitOptions],
) -> Fit:
    """Fit a regression to linked data, corrected for false links.

    Args:
        formula: Such as "y ~ age + C(region)", or "Surv(time, status) ~ age" for Cox's regression.
        table: A `Linkage`; or a data frame, a dict of columns or the path of a file.
        method: A name or an estimator object. With a review the default is "augmented".
        family: "binomial", "gaussian", "poisson" or "gamma".
        small_sample: Whether to take the standard errors from refitting without each cluster in
            turn, and the limits from Student's t. By default, where the clusters are few.
        **options: Any [option of a linkage or of a regression](options.md). A keyword that the
            method cannot use is an error.

    Returns:
        The coefficients, with predictions, margins and joint tests.

    Examples:
        >>> links = jl.Linkage(jl.example_links(), review="is_match", score="match_weight")
        >>> fit = jl.fit("admitted ~ smoker + age", links)
        >>> print(np.exp([fit.naive.params["smoker"], fit.params["smoker"]]).round(1))
        [2.  2.5]
    """
    linkage = described(table, options, FIT)
    require_clusters(linkage.options, small_sample)
    if linkage.bands:
        from jaxlink.regression.episodes import fit_split

        return fit_split(formula, linkage, family, method, small_sample)
    request = read_request(formula, linkage, family)
    prepared = prepare(request, method)._replace(small_sample=small_sample)
    return analyse(regression_of(request), prepared)


def regression_of(request: Request) -> Regression:
    return Regression(request.formula.text, request.model, RowLabels(request.linkage.index))


def require_clusters(options: Mapping[str, object], small_sample: bool | None) -> None:
    if small_sample and is_survey(options):
        raise JaxlinkError(
            "small_sample leaves out one cluster at a time, which would undo the strata and the "
            "margins. Their errors already allow for each stratum's number of clusters."
        )
    if small_sample and "cluster" not in options:
        raise JaxlinkError("small_sample allows for few clusters: give cluster (--cluster) too.")
