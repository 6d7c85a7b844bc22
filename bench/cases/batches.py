"""Many data sets at once: `chipperfield` with known π, from NumPy arrays to standard errors."""

from functools import partial
from itertools import islice

import jax
import jax.numpy as jnp
import numpy as np

import jaxlink as jl
from bench.agreement import Answer
from bench.cases.contenders import loop
from bench.data import REVIEW_RATE, Linked, normal_batch
from bench.peers import c_kernel, numpy_rows, with_delicatessen, with_optimistix, with_statsmodels
from bench.race import Contender, race
from bench.results import Result, Target, speedup

_SUBSET = "A loop over fewer data sets fits the first ones, and ratios compare data sets a second."
_NO_COMPILER = "The C kernel was skipped: there is no `cc` on the path."


def narrow(quick: bool) -> Result:
    count, looped, repeats = (64, 8, 2) if quick else (2000, 200, 7)
    batch = normal_batch(count, n=2000, p=4)
    first = _first(batch, looped)
    entered = [_fit_batch(batch), _statsmodels(first), _delicatessen(first), *_optimistix(batch)]
    timings = race([*entered, _numpy(first), *_c_kernel(batch)], repeats)
    own, statsmodels, delicatessen, optimistix, _, _, *in_c = timings
    targets = [
        speedup(own, statsmodels, 55),
        speedup(own, delicatessen, 25),
        speedup(own, optimistix, 5.5),
        speedup(own, *in_c, 0.4) if in_c else Target("speed over C kernel", None, "≥", 0.4),
    ]
    notes = [_SUBSET] if in_c else [_SUBSET, _NO_COMPILER]
    return Result(_title("`fit_batch`", batch), timings, targets, notes)


def general_psi(quick: bool) -> Result:
    count, looped, repeats = (64, 8, 2) if quick else (2000, 200, 5)
    batch = normal_batch(count, n=2000, p=4)

    def solve() -> Answer:
        solutions = jl.solve_batch(_psi, np.zeros(4), batch)
        return Answer(solutions.params, solutions.bse)

    entered = Contender("jaxlink", count, {"solve_batch": solve}, compiles=True)
    timings = race([entered, _delicatessen(_first(batch, looped)), *_optimistix(batch)], repeats)
    own, delicatessen, optimistix, _ = timings
    targets = [speedup(own, delicatessen, 12), speedup(own, optimistix, 3)]
    title = _title("A general `psi` through `solve_batch`", batch)
    return Result(title, timings, targets, [_SUBSET])


def wide(quick: bool) -> Result:
    count, looped, repeats = (16, 3, 2) if quick else (512, 40, 7)
    batch = normal_batch(count, n=5000, p=20)
    first = _first(batch, looped)
    entered = [_fit_batch(batch), _statsmodels(first), _numpy(first), *_c_kernel(batch)]
    own, statsmodels, _, *in_c = timings = race(entered, repeats)
    notes = [_SUBSET] if in_c else [_SUBSET, _NO_COMPILER]
    return Result(_title("`fit_batch`", batch), timings, [speedup(own, statsmodels, 5)], notes)


def _psi(theta: jax.Array, link: Linked) -> jax.Array:
    match_prob = jnp.where(link.y == 1, link.match_prob[1], link.match_prob[0])
    weight = jnp.where(jnp.isnan(link.review), match_prob, link.review)
    return link.x * weight * (link.y - jax.nn.sigmoid(link.x @ theta))


def _fit_batch(batch: Linked) -> Contender:
    def fit() -> Answer:
        given = {"review": batch.review, "review_prob": REVIEW_RATE, "match_prob": batch.match_prob}
        fits = jl.fit_batch(batch.x, batch.y, "chipperfield", **given)
        return Answer(fits.params, fits.bse)

    return Contender("jaxlink", len(batch.x), {"fit_batch": fit}, compiles=True)


def _statsmodels(datasets: list[Linked]) -> Contender:
    return loop("statsmodels", with_statsmodels.chipperfield, datasets, with_statsmodels.SETTINGS)


def _delicatessen(datasets: list[Linked]) -> Contender:
    settings = with_delicatessen.SETTINGS
    return loop("delicatessen", with_delicatessen.chipperfield, datasets, settings)


def _numpy(datasets: list[Linked]) -> Contender:
    return loop("NumPy", numpy_rows.chipperfield, datasets, {"Newton": {}})


def _optimistix(batch: Linked) -> list[Contender]:
    """The targets name `vmap`. `lax.map` is shown too, because it can suit a CPU better."""

    def entered(name: str, under_vmap: bool) -> Contender:
        fit = partial(with_optimistix.chipperfield, batch, under_vmap=under_vmap)
        return Contender(name, len(batch.x), {"Newton, LU, jit": fit}, compiles=True)

    return [entered("optimistix under vmap", True), entered("optimistix under lax.map", False)]


def _c_kernel(batch: Linked) -> list[Contender]:
    if not c_kernel.has_compiler():
        return []
    settings = {f"cc {' '.join(c_kernel.FLAGS)}, all cores": partial(c_kernel.chipperfield, batch)}
    return [Contender("C kernel", len(batch.x), settings, compiles=True)]


def _first(batch: Linked, count: int) -> list[Linked]:
    return list(islice(map(Linked, *batch), count))


def _title(call: str, batch: Linked) -> str:
    count, n, p = batch.x.shape
    return f"{call}: {count:,} data sets, n = {n:,}, p = {p}, `chipperfield` with known π."
