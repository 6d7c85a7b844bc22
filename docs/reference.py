"""An MkDocs hook that lists every public name on one of the API pages."""

import inspect

import jaxlink as jl
from jaxlink.core.result import Result

FOLDERS = {"methods": "methods", "model": "methods", "engine": "engine", "simulation": "simulation"}
# In the order in which an analyst meets them. The rest follow by the alphabet.
FIRST = """Linkage fit mean total quantile tabulate kaplan_meier cumulative_incidence rates smr
    audit plan write_review collect join read_table Estimates Fit solve simulate Scenario Study"""
# What is listed is promised, so a member is shown only if it is named here.
MEMBERS = {
    "Audit": "summary tables naive plot render",
    "Bootstrap": "conf_int",
    "Comparison": "table derive plot to_dict",
    "Counts": "variance",
    "Estimates": "summary conf_int cov_params derive plot to_dict",
    "Estimator": "counts estimate needs_review notes_on warnings_on",
    "Expectations": """information variance criterion dominates is_optimal_among is_unbiased outer
        score_identity_gap standardised standardiser""",
    "Fit": """predict predict_survival margins wald_test wald_tests proportional_hazards_test
        match_probabilities has_match_probabilities method family nobs reviewed dropped dropped_by
        false_link_rate dispersion balance match_model score_test""",
    "Fits": "conf_int",
    "Imputations": "save plot",
    "KaplanMeier": "summary at quantile restricted_mean at_risk test naive_test plot",
    "Linkage": "where follow_up split also save load table options notes",
    "Links": "covariates matched review_weight model index residual corrected",
    "Plan": "plot",
    "Posterior": "match_probabilities to_arviz",
    "Scenario": "design replace target",
    "Sensitivity": "summary derive plot",
    "Solution": "conf_int delta wald",
    "Study": "summary table estimates failures replicate reference",
    "Table": "render to_text to_markdown to_latex to_html to_csv",
    "Tabulation": "table proportions row_shares column_shares",
}


def page_of(name):
    found = getattr(jl, name)
    is_result = inspect.isclass(found) and issubclass(found, Result | jl.Fits | jl.Table)
    if is_result or name.endswith(("_plot", "side_by_side")):
        return "results"
    return FOLDERS.get(found.__module__.split(".")[1], "analysis")


def entry(name):
    members = MEMBERS.get(name, "").split() or "false"
    return f"\n\n::: {getattr(jl, name).__module__}.{name}\n    options:\n      members: {members}"


def on_page_markdown(markdown, page, **_):
    first = FIRST.split()
    names = [*first, *sorted(set(jl.__all__) - {*first}, key=str.swapcase)]
    shown = [name for name in names if page.file.name == f"api-{page_of(name)}"]
    return markdown + "".join(map(entry, shown))
