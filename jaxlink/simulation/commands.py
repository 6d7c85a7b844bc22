"""The commands that simulate."""

import argparse
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from jaxlink.cli.flags import Command
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import plain
from jaxlink.tables.inputs_read import WAY_OUT, may_replace_anything

_DEFAULT_N = 10_000
_DEFAULT_REPS = 4000
_REPS_OF_FILES = 200  # They are analysed one at a time.
_DEFAULT_METHODS = (
    "naive",
    "reviewed",
    "chipperfield:known",
    "optimal:known",
    "chipperfield",
    "optimal",
    "augmented",
)


def add_simulate_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("study", metavar="STUDY.toml", nargs="?", help="a study file (default: a standard design)")
    add(
        "--design",
        metavar="LETTER",
        help="without a file: a design of the manual, such as A, L, S or U (default: E)",
    )
    add("--reps", metavar="N", type=int, help="replicates of each scenario")
    add("--seed", metavar="S", type=int, help="in place of the file's seed, or of 0")
    add("--out", metavar="DIR", help="keep results, summary.csv and report.html; resumes a run")
    add("--scheduler", metavar="ADDRESS", help="run on the workers of this Dask scheduler")
    add("--float32", action="store_true", help="compute in single precision")
    add("--chunk-size", metavar="N", type=int, help="replicates in each job and stored file")
    add("--reference", metavar="METHOD", help="what efficiency is measured against")
    add("--exact", action="store_true", help="add large-sample standard errors where they exist")
    add(
        "--format",
        choices=("text", "markdown", "latex", "csv", "html"),
        default="text",
        help="of the printed summary (default: text)",
    )


def standard_plan(design: str) -> Any:
    from jaxlink.methods.registry import method_from
    from jaxlink.simulation.scenario.scenario import Scenario
    from jaxlink.simulation.study.plan import StudyPlan, labelled_methods, suits

    if (own := Scenario.design(design)).files is not None:
        return StudyPlan([own], labelled_methods(None, [own]), _REPS_OF_FILES)
    scenarios = [own.replace(n=_DEFAULT_N)]
    names = [name for name in _DEFAULT_METHODS if suits(method_from(name), scenarios)]
    if not scenarios[0].process.family.is_binary:
        names = [name for name in names if not name.endswith(":known")]
    return StudyPlan(scenarios, labelled_methods(names, scenarios), _DEFAULT_REPS)


def run_simulate(args: argparse.Namespace) -> None:
    from dataclasses import replace
    from pathlib import Path

    from jaxlink.simulation.study.file import read_study
    from jaxlink.simulation.study.simulate import simulate
    from jaxlink.tables.write.files import write_table
    from jaxlink.tables.write.render import Table

    if args.study is None:
        plan = standard_plan("E" if args.design is None else args.design)
    elif args.design is None:
        plan = read_study(args.study)
    else:
        raise JaxlinkError("Give a study file or --design, not both.")
    study = simulate(
        plan if args.reference is None else replace(plan, reference=args.reference),
        reps=args.reps,
        seed=args.seed,
        out=args.out,
        client=args.scheduler,
        precision="float32" if args.float32 else None,
        chunk_size=args.chunk_size,
    )
    if args.out is not None:
        from jaxlink.simulation.report.write import write_report

        summary, report = (Path(args.out, name) for name in ("summary.csv", "report.html"))
        write_table(study.summary(exact=args.exact), summary)
        write_report(study, report, exact=args.exact)
    if args.format == "csv":
        print(Table("", [], study.summary(exact=args.exact)).to_csv(), end="")
    else:
        print(study.table(exact=args.exact).render(args.format))
    if args.out is not None:
        print(f"Wrote {plain(summary)} and {plain(report)}.", file=sys.stderr)


def add_demo_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--save", metavar="FILE", help="only write the example linked file")


def run_demo(args: argparse.Namespace) -> None:
    from jaxlink.simulation.scenario.example import TRUE_ODDS_RATIOS, example_links

    if args.save:
        _save(example_links(), args.save)
        return

    from concurrent.futures import ThreadPoolExecutor
    from dataclasses import replace

    from jaxlink.regression.fit import fit
    from jaxlink.simulation.study.simulate import simulate

    truth = " and ".join(f"{ratio} for {term}" for term, ratio in TRUE_ODDS_RATIOS.items())
    # Both parts spend their time compiling, which they can do side by side.
    with ThreadPoolExecutor(1) as pool:
        study = pool.submit(
            simulate, replace(standard_plan("E"), quick_compile=True), progress=False
        )
        print(f"1. An example linked file, whose true odds ratios are {truth}.\n")
        print(
            fit("admitted ~ smoker + age", example_links(), review="is_match", score="match_weight")
        )
        print("\n2. The estimators compared on simulated data (`jaxlink simulate`).\n", flush=True)
        print(study.result().table().render())


def _save(example: Any, path: str) -> None:
    """The usual name, links.csv, may well be that of a user's own file."""
    from jaxlink.tables.read.table import load_table
    from jaxlink.tables.write.files import write_table

    if not Path(path).expanduser().is_file() or may_replace_anything():
        write_table(example, path)
        return
    with suppress(JaxlinkError, ValueError):
        found = load_table(path)
        if list(found) == list(example) and found.astype(float).round(9).equals(
            example.astype(float).round(9)
        ):
            return
    raise JaxlinkError(f"{plain(path)} is there already, and is not the example. {WAY_OUT}")


COMMANDS = (
    Command("simulate", "compare methods on simulated data", add_simulate_arguments, run_simulate),
    Command(
        "demo",
        "fit an example linked file, then compare the methods by simulation",
        add_demo_arguments,
        run_demo,
    ),
)
