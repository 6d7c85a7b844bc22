"""A cohort's rates and SMRs."""
