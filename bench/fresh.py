"""Work that is timed in a new process: `python -m bench.fresh JOB [ARGUMENT...]` prints seconds."""

import json
import sys
import time


def sitting(side: str, name: str, n: int) -> list[float]:
    from bench import sittings

    return [sittings.seconds(side, name, n)]


def study(reps: int) -> list[float]:
    """With the imports."""
    start = time.perf_counter()
    import jaxlink as jl

    jl.simulate("B", ["naive", "augmented"], reps=reps, progress=False)
    return [time.perf_counter() - start]


def batch(side: str, count: int) -> list[float]:
    """Without the imports."""
    import jaxlink as jl
    from bench.data import REVIEW_RATE, Linked, normal_batch
    from bench.peers.with_statsmodels import SETTINGS, chipperfield

    links, fit_batch = normal_batch(count, n=2000, p=4), jl.fit_batch
    given = {"review": links.review, "review_prob": REVIEW_RATE, "match_prob": links.match_prob}
    start = time.perf_counter()
    if side == "jaxlink":
        fit_batch(links.x, links.y, "chipperfield", **given)
    else:
        for each in map(Linked, *links):
            chipperfield(each, **SETTINGS["Newton"])
    return [time.perf_counter() - start]


def loop(n: int, calls: int) -> list[float]:
    """Each call of one default fit."""
    from bench import workloads

    fit, seconds = workloads.one_fit(n, 10, {"score": "s"}), []
    for _ in range(calls):
        start = time.perf_counter()
        fit()
        seconds.append(time.perf_counter() - start)
    return seconds


if __name__ == "__main__":
    job, *arguments = sys.argv[1:]
    print(json.dumps(globals()[job](*map(json.loads, arguments))))
