"""The posterior of a regression, in a mixture of true and false links."""
