"""optimistix's Newton solver and a sandwich, jitted over many data sets."""

from functools import partial

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix

from bench.agreement import Answer
from bench.data import Linked

# The default solver allows for singular systems, which this Jacobian does not need.
_SOLVER = optimistix.Newton(rtol=1e-9, atol=1e-9, linear_solver=lineax.LU())


def chipperfield(batch: Linked, *, under_vmap: bool) -> Answer:
    with jax.enable_x64(True):
        return Answer(*map(np.asarray, _fit_all(batch, under_vmap)))


@partial(jax.jit, static_argnums=1)
def _fit_all(batch: Linked, under_vmap: bool):
    return jax.vmap(_fit)(batch) if under_vmap else jax.lax.map(_fit, batch)


def _fit(links: Linked):
    match_prob = jnp.where(links.y == 1, links.match_prob[:, 1], links.match_prob[:, 0])
    rows = links.x, links.y, jnp.where(jnp.isnan(links.review), match_prob, links.review)
    n, p = links.x.shape
    params = optimistix.root_find(_mean_score, _SOLVER, jnp.zeros(p), rows, throw=False).value
    inverse = jnp.linalg.inv(n * jax.jacfwd(_mean_score)(params, rows))
    scores = links.x * _residuals(params, rows)[:, None]
    return params, jnp.sqrt(jnp.diag(inverse @ (scores.T @ scores) @ inverse.T))


def _mean_score(params, rows):
    # The solver also tests the equations against atol, which a sum would pass later than a mean.
    x = rows[0]
    return _residuals(params, rows) @ x / len(x)


def _residuals(params, rows):
    x, y, weights = rows
    return weights * (y - jax.nn.sigmoid(x @ params))
