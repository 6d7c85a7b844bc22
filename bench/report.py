"""Outcomes as Markdown."""

from collections.abc import Iterable
from statistics import median

_TIMING_COLUMNS = (
    "Contender",
    "Setting",
    "Data sets",
    "Median s (range)",
    "Data sets/s",
    "Compile s",
    "Peak MB (rise)",
    "Difference in estimates, SEs",
)
_TARGET_COLUMNS = ("Measure", "Measured (range)", "Target", "Verdict")
_VERDICTS = {True: "met", False: "**missed**", None: "not measured"}
_LEGEND = (
    "Times are warm unless a case says not. Repeats are interleaved, and a ratio's range is over "
    "those rounds. A peer runs in the quickest of the settings tried in this run. Compile time is "
    "the first call less the median. Peak memory is that of the whole process on the host during "
    "the first call, and its rise is above what the process held before. Differences are the "
    "largest from jaxlink's answer, in standard errors."
)


def case_section(name: str, outcome: dict) -> str:
    if "title" not in outcome:
        return f"## {name}\n\n{_excuse(outcome)}"
    parts = [
        f"## {name}",
        outcome["title"],
        _table(_TIMING_COLUMNS, map(_timing_row, outcome["timings"])),
    ]
    if outcome["targets"]:
        parts.append(_table(_TARGET_COLUMNS, map(_target_row, outcome["targets"])))
    return "\n\n".join(parts + outcome["notes"])


def closing_section(outcomes: dict[str, dict], quick: bool) -> str:
    rows, machine = [], {}
    for name, outcome in outcomes.items():
        machine = outcome.get("machine", machine)
        if "targets" in outcome:
            rows += [(name, *_target_row(target)) for target in outcome["targets"]]
        else:
            rows.append((name, "", "", "", _excuse(outcome)))
    parts = [
        "## All targets",
        "**Quick run: these are not the sizes that the targets are set for.**" * quick,
        _table(("Case", *_TARGET_COLUMNS), rows),
        _LEGEND,
        "\n".join(f"- {key}: {value}" for key, value in machine.items()),
    ]
    return "\n\n".join(filter(None, parts))


def _excuse(outcome: dict) -> str:
    if "failed" in outcome:
        return f"**FAILED**: {outcome['failed']}."
    return f"Skipped: {outcome['skipped']}."


def _timing_row(timing: dict) -> tuple[str, ...]:
    seconds, rise = timing["seconds"], timing["rise_bytes"]
    return (
        timing["name"],
        timing["setting"],
        f"{timing['count']:,}",
        _number(median(seconds)) + _range(seconds),
        _number(timing["count"] / median(seconds)),
        "" if timing["compile_seconds"] is None else f"{timing['compile_seconds']:.1f}",
        f"{timing['peak_bytes'] / 1e6:,.0f}" + ("" if rise is None else f" (+{rise / 1e6:,.0f})"),
        ", ".join(f"{value:.0e}" for value in timing["difference"] or ()),
    )


def _target_row(target: dict) -> tuple[str, ...]:
    value, unit = target["value"], target["unit"]
    measured = "" if value is None else _number(value) + unit + _range(target["spread"])
    wanted = f"{target['relation']} {target['bound']:g}{unit}"
    return target["what"], measured, wanted, _VERDICTS[target["met"]]


def _range(values: list[float] | None) -> str:
    return f" ({_number(min(values))}–{_number(max(values))})" if values else ""


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _table(columns: tuple[str, ...], rows: Iterable[tuple[str, ...]]) -> str:
    lines = [columns, ["---"] * len(columns), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
