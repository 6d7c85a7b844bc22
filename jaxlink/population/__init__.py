"""A whole population's means, totals, quantiles and size."""
