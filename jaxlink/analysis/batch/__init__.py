"""`fit_batch`: one method on many data sets."""
