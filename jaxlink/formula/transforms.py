"""formulaic's transforms, which learn their constants from the rows as often as each one counts."""

from typing import Any, NamedTuple

import numpy as np


class Transform(NamedTuple):
    name: str
    options: dict[str, Any]
    state: dict[str, Any]  # formulaic fills in, on first use, whatever is not there yet

    def __call__(self, x: np.ndarray) -> Any:
        from formulaic.transforms import TRANSFORMS

        function: Any = TRANSFORMS[self.name]
        return function(x, **self.options, _state=self.state)


def learn(
    name: str, options: dict[str, Any], x: np.ndarray, frequency: np.ndarray | None
) -> Transform:
    if frequency is None:
        return Transform(name, options, {})
    if name in ("center", "scale", "standardize"):
        return Transform("scale", _scaling(name, options, x, frequency), {})
    if name == "poly":
        return Transform(name, options, _recurrence(options.get("degree", 1), x, frequency))
    if name == "bs":
        return Transform(name, _with_knots(options, x, frequency), {})
    # The knots of cr and cc lie among the distinct values, so only their centring needs weights.
    if options.get("constraints") == "center":
        wider = {"df": options["df"] + 1} if options.get("df") else {}
        basis = Transform(name, options | wider | {"constraints": None}, {})(x)
        means = [np.average(column, weights=frequency) for column in basis.values()]
        options = options | {"constraints": np.array([means])}
    return Transform(name, options, {})


def _scaling(name: str, options: dict[str, object], x: np.ndarray, f: np.ndarray) -> dict[str, Any]:
    centre = options.get("center", True)
    scale = options.get("scale", options.get("rescale", name != "center"))
    if centre is True:
        centre = np.average(x, weights=f)
    if scale is True:
        scale = np.sqrt(f @ (x - centre) ** 2 / (f.sum() - options.get("ddof", name == "scale")))
    return {"center": centre, "scale": scale}


def _recurrence(degree: int, x: np.ndarray, f: np.ndarray) -> dict[str, Any]:
    """The constants of the three-term recurrence for orthogonal polynomials."""
    alpha, norms = np.zeros(degree + 1), np.ones(degree + 1)
    before, current = np.zeros_like(x), np.ones_like(x)
    for k in range(degree + 1):
        norms[k] = f @ current**2
        alpha[k] = f @ (x * current**2) / norms[k]
        before, current = current, (x - alpha[k]) * current - norms[k] / norms[k - 1] * before
    return {"alpha": dict(enumerate(alpha)), "norms2": dict(enumerate(norms))}


def _with_knots(options: dict[str, Any], x: np.ndarray, f: np.ndarray) -> dict[str, Any]:
    """`df` as knots at the quantiles of the expanded rows."""
    count = (options.get("df") or 0) - options.get("degree", 3)
    if count <= 0 or options.get("knots") is not None:
        return options
    if options.get("extrapolation") != "extend":
        low, high = options.get("lower_bound"), options.get("upper_bound")
        f = (
            f
            * (x >= (x.min() if low is None else low))
            * (x <= (x.max() if high is None else high))
        )
    order = np.argsort(x)
    running = np.cumsum(f[order])
    rank = np.linspace(0, running[-1] - 1, count + 2)[1:-1]
    below, above = (
        x[order][np.searchsorted(running, r(rank), "right")] for r in (np.floor, np.ceil)
    )
    return options | {"df": None, "knots": (below + rank % 1 * (above - below)).tolist()}
