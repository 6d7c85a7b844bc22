"""What an analyst would write without jaxlink: `python naive_script.py FILE FORMULA`."""

import sys

import pandas as pd
import statsmodels.formula.api as smf


def naive_fit(file, formula):
    return smf.logit(formula, pd.read_csv(file)).fit(cov_type="HC0", disp=False)


if __name__ == "__main__":
    print(naive_fit(*sys.argv[1:]).summary())
