"""The cases by name. They are imported only in the process that runs them."""

CASES = {
    "default": "default_method:long",
    "default-wide": "default_method:wide",
    "default-memory": "default_method:memory",
    "mixture": "default_method:mixture",
    "release-b": "default_method:design_b",
    "release-l": "default_method:design_l",
    "release-l-score": "default_method:design_l_scored",
    "batch": "batches:narrow",
    "psi": "batches:general_psi",
    "wide": "batches:wide",
    "design-e": "studies:design_e",
    "design-b": "studies:design_b",
    "million": "studies:million_replicates",
    "single": "single_fit:million_links",
    "ten-million": "single_fit:ten_million_links",
    "cox": "survival:one_cox_fit",
    "cox-scaling": "survival:ten_times_the_rows",
    "cox-batch": "survival:many_cox_fits",
    "first-run": "command_line:first_runs",
    "command": "command_line:whole_process",
}
