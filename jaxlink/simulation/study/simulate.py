"""Run a simulation study."""

import os
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from typing import Any

from jaxlink.errors import JaxlinkError, require_count
from jaxlink.runtime.progress import progress as bar
from jaxlink.simulation.scenario.scenario import scenarios_from
from jaxlink.simulation.study.folder import writable_folder
from jaxlink.simulation.study.jobs import (
    Versions,
    blank_results,
    current_versions,
    fill,
    missing_runs,
    run_locally,
)
from jaxlink.simulation.study.plan import StudyPlan, labelled_methods
from jaxlink.simulation.study.record import StudyRecord, record_of
from jaxlink.simulation.study.replicates import Replicates, check_methods
from jaxlink.simulation.study.study import Study


def simulate(
    scenario: Any,
    methods: Any = None,
    reps: int | None = None,
    seed: int | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    client: Any = None,
    precision: str | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> Study:
    """Fit every method to the same simulated data sets.

    Args:
        scenario: A `Scenario`, a design letter, a grid or list of them, or what `read_study`
            returns. A study file supplies whichever of the other arguments are left out.
        methods: Names such as "optimal:known", estimator objects, or a dict of them by label.
            By default naive, reviewed, chipperfield, optimal and augmented.
        reps: Replicates of each scenario; 1,000 by default.
        seed: With its own number, all that a replicate depends on; 0 by default.
        out: A folder that keeps the results. The same call resumes or extends them.
        client: A Dask client, or the address of a scheduler.
        precision: "float64", the default, or "float32".
        chunk_size: Replicates in each job and stored file. It never changes the results.
        progress: Whether to show a bar. By default, only on a terminal and after a few seconds.

    Returns:
        Every estimate, with the measures of each method's performance.

    Examples:
        >>> study = jl.simulate("E", ["naive", "reviewed"], reps=100)
        >>> slopes = study.summary().query("term == 'x1'").set_index("method")
        >>> bool(slopes.loc["reviewed", "coverage"] > 0.9 > slopes.loc["naive", "coverage"])
        True
    """
    plan = _plan(scenario, methods, reps=reps, seed=seed, precision=precision)
    if chunk_size is not None:
        require_count(chunk_size, "chunk_size", least=1)
    record = record_of(plan)
    results = _room_for(plan)
    _check(plan, record)
    computed_with: list[Versions] = []
    with ExitStack() as stack:
        run, folder = partial(run_locally, plan), None
        if client is not None:
            from jaxlink.simulation.study.cluster import connected, run_on_cluster

            run = partial(run_on_cluster, stack.enter_context(connected(client)), plan)
        if out is not None:
            folder = stack.enter_context(writable_folder(out, record))
            folder.resume(results, run, [current_versions()] if client is None else [])
        runs = missing_runs(results)
        total, left = plan.reps * len(results), sum(each.size for each in runs)
        advance = stack.enter_context(bar("Replicates", total, done=total - left, wanted=progress))
        for job, found, versions in stack.enter_context(closing(run(runs, chunk_size))):
            fill(results, job, found)
            if versions not in computed_with:
                computed_with.append(versions)
            if folder is not None:
                folder.add(job, found, versions, at_once=chunk_size is not None)
            advance(job.size)
    return Study(record, results, plan, folder.versions if folder else computed_with)


def _plan(given: Any, methods: Any, **options: Any) -> StudyPlan:
    options = {name: value for name, value in options.items() if value is not None}
    if not isinstance(given, StudyPlan):
        scenarios = scenarios_from(given)
        return StudyPlan(scenarios, labelled_methods(methods, scenarios), **options)
    if methods is not None:
        options["methods"] = labelled_methods(methods, given.scenarios)
        if given.reference not in options["methods"]:
            options["reference"] = None
    return replace(given, **options)


def _check(plan: StudyPlan, record: StudyRecord) -> None:
    for scenario, described in zip(plan.scenarios, record.scenarios, strict=True):
        try:
            check_methods(scenario, plan.estimators, plan.quick_compile)
        except JaxlinkError as refusal:
            raise JaxlinkError(
                f"The methods do not suit scenario {described.label!r}: {refusal}"
            ) from None


def _room_for(plan: StudyPlan) -> list[Replicates]:
    terms = [len(scenario.terms) for scenario in plan.scenarios]
    needed = 16 * int(plan.reps) * len(plan.methods) * sum(terms)
    # Memory is handed out lazily, so too large a study would otherwise be killed hours later.
    if hasattr(os, "sysconf") and needed > os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"):
        raise JaxlinkError(
            f"The estimates would take {needed / 1e9:,.0f} GB, which is more memory than this "
            "machine has. Lower reps, or split the study."
        )
    return [blank_results(plan.reps, len(plan.methods), count) for count in terms]
