"""A study's estimates, with the record that names them."""

import numpy as np

from jaxlink.study.jobs import NOT_RUN
from jaxlink.study.record import StudyRecord
from jaxlink.study.replicates import Replicates


class Results:
    def __init__(self, record: StudyRecord, results: list[Replicates]) -> None:
        done = [own.status[:, 0] != NOT_RUN for own in results]
        self.record, self.methods = record, list(record.methods)
        self.scenarios = [scenario.label for scenario in record.scenarios]
        self.numbers = [np.flatnonzero(flags) for flags in done]
        self.results = [
            own if flags.all() else Replicates(*(part[flags] for part in own))
            for own, flags in zip(results, done, strict=True)
        ]
