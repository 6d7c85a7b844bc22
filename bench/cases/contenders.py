"""Enter a peer that fits one data set at a time."""

from collections.abc import Callable, Sequence
from functools import partial

from bench.agreement import Answer, gathered
from bench.race import Contender


def loop(name: str, fit: Callable, datasets: Sequence, settings: dict[str, dict]) -> Contender:
    """A Python loop of `fit(dataset, **setting)`, under each of the settings."""

    def run(setting: dict) -> Answer:
        return gathered(fit(dataset, **setting) for dataset in datasets)

    runs = {label: partial(run, setting) for label, setting in settings.items()}
    return Contender(name, len(datasets), runs, uses_blas=True)
