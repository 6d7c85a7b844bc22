"""Small linked files to try things on."""

import numpy as np
import pandas as pd

from jaxlink.linkage.linkage import Linkage
from jaxlink.tables.originals import BROUGHT

TRUE_ODDS_RATIOS = {"smoker": 2.5, "age": 1.05}
_LINKS = 5000


def example_links() -> pd.DataFrame:
    """Make 5,000 simulated links between a survey and hospital records, a tenth of them reviewed.

    The true odds ratios of `admitted` are 2.5 for `smoker` and 1.05 for a year of `age`. About a
    fifth of the links are false, more of them among the young.

    Returns:
        A data frame, which is the same every time. `match_weight` is the linker's score, and
            `is_match` the review. It remembers that the link brings `admitted`.

    Examples:
        >>> sorted(jl.example_links().columns)
        ['admitted', 'age', 'is_match', 'match_weight', 'smoker']
    """
    # RandomState gives the same numbers in every NumPy release.
    random = np.random.RandomState(0)
    age, smoker = random.randint(20, 90, _LINKS), random.binomial(1, 0.3, _LINKS)
    odds = 0.3 * TRUE_ODDS_RATIOS["smoker"] ** smoker * TRUE_ODDS_RATIOS["age"] ** (age - 55)
    admitted = random.binomial(1, odds / (1 + odds))
    is_true = random.binomial(1, 0.8 + 0.003 * (age - 55))
    table = pd.DataFrame(
        {
            "age": age,
            "smoker": smoker,
            "admitted": np.where(is_true, admitted, random.permutation(admitted)),
            "match_weight": random.normal(4 + 3 * is_true, 2).round(2),
            "is_match": np.where(random.random_sample(_LINKS) < 0.1, is_true, np.nan),
        }
    )
    table.attrs[BROUGHT] = {"age": False, "smoker": False, "admitted": True}
    return table


def example_cohort() -> Linkage:
    """Make 8,000 simulated people who were linked to a register of deaths, with 400 links reviewed.

    Smoking doubles the true hazard, men have 1.5 times that of women, and a year of age multiplies
    it by 1.09. Smokers get more false links. The register is complete up to the end of 2020.

    Returns:
        A linkage with its review and its score, which is the same every time. Its dates are
            `born`, `entered` and `died_on`.

    Examples:
        >>> sorted(jl.example_cohort().table.columns)[:4]
        ['born', 'cause', 'died_on', 'entered']
    """
    random, n = np.random.RandomState(0), 8000
    entered, lived = 13_000 + random.randint(0, 1800, n), random.randint(14_610, 29_220, n)
    smoker, is_man = random.binomial(1, [[0.3], [0.5]], (2, n))
    growth, to_end = np.log(1.09) / 365.25, 18_627 - entered
    hazard = 0.004 / 365.25 * 2.0**smoker * 1.5**is_man * np.exp(growth * (lived - 60 * 365.25))
    days = np.ceil(np.log1p(growth * random.exponential(size=n) / hazard) / growth)
    is_true = days <= to_end
    is_linked = is_true | (random.random_sample(n) < 0.02 + 0.06 * smoker)
    days = np.where(is_true, days, random.randint(1, to_end + 1))
    is_reviewed = np.isin(np.arange(n), random.permutation(np.flatnonzero(is_linked))[:400])
    of_links = {
        "died_on": pd.to_datetime(entered + days, unit="D"),
        "cause": random.choice(["cancer", "heart", "other"], n),
        "match_weight": random.normal(3 + 5 * is_true, 2).round(2),
        "is_match": np.where(is_reviewed, is_true, np.nan),
    }
    people = {"sex": np.where(is_man, "M", "F"), "smoker": smoker}
    people |= {
        "born": pd.to_datetime(entered - lived, unit="D"),
        "entered": pd.to_datetime(entered, unit="D"),
    }
    table = pd.DataFrame(people).join(pd.DataFrame(of_links)[is_linked])
    return Linkage(table, review="is_match", score="match_weight")
