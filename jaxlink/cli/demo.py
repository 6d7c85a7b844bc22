"""`jaxlink demo`: the main job on built-in data."""

import argparse
from contextlib import suppress
from pathlib import Path
from typing import Any

from jaxlink.cli.simulate import standard_plan
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import plain
from jaxlink.io.inputs_read import WAY_OUT, may_replace_anything


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--save", metavar="FILE", help="only write the example linked file")


def run(args: argparse.Namespace) -> None:
    from jaxlink.scenario.example import TRUE_ODDS_RATIOS, example_links

    if args.save:
        _save(example_links(), args.save)
        return

    from concurrent.futures import ThreadPoolExecutor
    from dataclasses import replace

    from jaxlink.analysis.fit import fit
    from jaxlink.study.simulate import simulate

    truth = " and ".join(f"{ratio} for {term}" for term, ratio in TRUE_ODDS_RATIOS.items())
    # Both parts spend their time compiling, which they can do side by side.
    with ThreadPoolExecutor(1) as pool:
        study = pool.submit(simulate, replace(standard_plan("E"), hurried=True), progress=False)
        print(f"1. An example linked file, whose true odds ratios are {truth}.\n")
        print(
            fit("admitted ~ smoker + age", example_links(), review="is_match", score="match_weight")
        )
        print("\n2. The estimators compared on simulated data (`jaxlink simulate`).\n", flush=True)
        print(study.result().table().render())


def _save(example: Any, path: str) -> None:
    """The usual name, links.csv, may well be that of a user's own file."""
    from jaxlink.io.read.table import load_table
    from jaxlink.io.write.files import write_table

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
