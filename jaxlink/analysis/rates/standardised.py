"""Rates that are standardised directly."""

import numpy as np
from scipy import sparse

from jaxlink.aliases import Label, Source
from jaxlink.analysis.rates.study import study_of
from jaxlink.correction.estimator import Estimator
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import listed
from jaxlink.estimand.rates.person_time import PersonTime, person_time
from jaxlink.estimand.rates.ratios import Rates, Ratios
from jaxlink.estimand.rates.reference import (
    Reference,
    read_reference,
    reading,
    standard_weights,
)
from jaxlink.fitting.groups import groups_of
from jaxlink.io.read.table import load_table
from jaxlink.linkage.described import Described
from jaxlink.linkage.episodes import Bands, band_names


def standardised(
    linkage: Described,
    by: list[str],
    bands: Bands,
    source: Source,
    causes: list[Label] | None,
    method: str | Estimator | None,
) -> Ratios:
    with reading(name := "The standard population"):
        standard = read_reference(load_table(source), linkage.table, "weight", name)
    if list(standard.starts) != ["age"]:
        raise JaxlinkError(f"{standard.name} needs a column age, and cannot have periods.")
    if both := [name for name in standard.levels if name in groups_of(linkage.table[:0], by).names]:
        raise JaxlinkError(f"Rates cannot be both by {listed(both)} and standardised for it.")
    edges = bands.get("age", standard.edges["age"])
    shares = standard_weights(standard, edges)
    others = {s: e for s, e in bands.items() if s != "age"}
    study = study_of(linkage, by, others | {"age": edges}, {}, [*standard.levels], causes, method)
    groups, table = study.lexis.groups, study.prepared.rows.table
    index = groups.labelled(
        **{f"{scale}_band": band_names(own, scale) for scale, own in others.items()}
    )

    # Cells run by the standard's levels, and within those as the estimates do, and then by age.
    codes = standard.level_codes(table) * len(groups.keys) + groups.codes
    finer = groups._replace(codes=codes, keys=[*groups.keys] * len(shares))
    found = person_time(study.prepared.sample, study.lexis._replace(groups=finer))
    weights = sparse.vstack(
        [sparse.kron(sparse.eye_array(len(index)), own[:, None]) for own in shares], "csr"
    )
    weights.eliminate_zeros()
    _require_follow_up(found, weights, edges, standard)
    study.prepared.notes.extend(standard.notes)
    shown = study._replace(lexis=study.lexis._replace(bands=others))
    by_groups = f"{shown.in_words}," if shown.in_words else ""
    what = (
        f"Rates{study.of_cause}{by_groups} were standardised "
        f"directly for {' and '.join([*standard.levels, 'age'])}, in {len(edges) - 1} bands of "
        "attained age."
    )
    return study.ratios(Rates, "Standardised rates", what, found, index=index, weights=weights)


def _require_follow_up(
    table: PersonTime, weights: sparse.csr_array, edges: np.ndarray, standard: Reference
) -> None:
    states = table.exposure.linked if table.exposure.unlinked is None else table.exposure.unlinked
    by_age = [
        np.reshape(each, (-1, len(edges) - 1)).sum(0) for each in (states.sum(0), weights.sum(1))
    ]
    if len(bare := np.flatnonzero((by_age[0] == 0) & (by_age[1] > 0))):
        raise JaxlinkError(
            f"Nobody was followed at ages {listed([band_names(edges)[at] for at in bare], 3)}, "
            f"which {standard.name.lower()} has. Give wider bands, or only the cohort's ages, with "
            "age."
        )
