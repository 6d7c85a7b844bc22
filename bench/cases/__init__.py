"""The cases by name. They are imported only in the process that runs them."""

CASES = {
    "batch": "batches:narrow",
    "psi": "batches:general_psi",
    "wide": "batches:wide",
    "design-e": "studies:design_e",
    "design-b": "studies:design_b",
    "million": "studies:million_replicates",
    "single": "single_fit:million_links",
    "ten-million": "single_fit:ten_million_links",
    "command": "command_line:whole_process",
}
