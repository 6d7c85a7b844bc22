"""Replicates of a scenario that is drawn as whole files. They run one at a time, on the host."""

from contextlib import suppress

import numpy as np

from jaxlink.engine.status import Status
from jaxlink.errors import JaxlinkError, quietly
from jaxlink.escaping import listed
from jaxlink.methods.estimator import Estimator
from jaxlink.methods.registry import method_from
from jaxlink.simulation.scenario.files import DrawnFile, Files
from jaxlink.simulation.scenario.scenario import Scenario

CHUNK = 4


def can_analyse(files: Files, method: Estimator) -> bool:
    return method in map(method_from, files.methods)


def require_methods(files: Files, methods: tuple[Estimator, ...]) -> None:
    if refused := [each for each in methods if not can_analyse(files, each)]:
        raise JaxlinkError(
            f"its files are for {listed(list(files.methods))}, not {refused[0].label}."
        )


def drawn_files(scenario: Scenario, seed: int, number: int) -> DrawnFile:
    random = np.random.RandomState(np.random.PCG64([seed, number]))
    return scenario.process.files.draw(random, scenario.n)


def analysed(
    scenario: Scenario, methods: tuple[Estimator, ...], seed: int, first: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The estimates, errors and status of one chunk. A refusal counts as a failure."""
    params, bse = np.full((2, CHUNK, len(methods), len(scenario.terms)), np.nan)
    status = np.full((CHUNK, len(methods)), Status.INVALID_DATA, np.int32)
    for row in range(CHUNK):
        drawn = drawn_files(scenario, seed, first + row)
        for column, method in enumerate(methods):
            with suppress(JaxlinkError), quietly():
                found = scenario.process.files.analyse(drawn, method)
                params[row, column], bse[row, column] = found.params, found.bse
                status[row, column] = Status.CONVERGED
    return params, bse, status
