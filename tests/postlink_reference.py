"""Hold a fit against R's postlink, at the tolerances its own optimisers allow."""

import warnings

import numpy as np

import jaxlink as jl


def is_comparable(reference):
    """Leave out the fits that rest on postlink's rate ceiling or its gridded density."""
    if reference["method"] != "mixture":
        return reference["method"] == "ele"
    gridded = reference["family"] in ("poisson", "gamma") and not reference["id"].endswith("_fy")
    return reference["m_rate_bound"] is None and not gridded


def assert_agrees(reference, table):
    formula = f"{reference['response']} ~ {' + '.join(reference['x_columns'])}"
    postlink, corrected = reference["postlink_tight"], reference["independent_numpy"]
    if reference["method"] == "ele":
        options = {
            "method": "chambers",
            "weighting": reference["weight_matrix"],
            "block": reference["block_column"],
            "mismatch_rate": reference["rate_column"],
            "audit_size": reference.get("audit_size_column"),
        }
        limits, postlink_is_right = (1e-6, 1e-4), reference["weight_matrix"] != "BLUE"
    else:
        terms = " + ".join(reference["z_columns"]) or "1"
        options = {
            "method": "mixture",
            "prior_model": f"~ {terms}",
            "safe": reference["safe_column"],
        }
        limits = (1e-3, 1e-3)
        postlink_is_right = reference["family"] in ("binomial", "poisson") and not options["safe"]
    with warnings.catch_warnings():
        # Some of these files have a spotless audit, or identify the mixture only weakly.
        warnings.simplefilter("ignore", jl.JaxlinkWarning)
        fit = jl.fit(formula, table, family=reference["family"], **options)
    errors = (postlink if postlink_is_right else corrected)["se"]
    np.testing.assert_allclose(fit.params, postlink["coef"], atol=limits[0], rtol=0)
    np.testing.assert_allclose(fit.bse, errors, rtol=limits[1])
    if fit.dispersion is not None:
        np.testing.assert_allclose(fit.dispersion, postlink["dispersion"], rtol=limits[0])
