"""Each rule for NumPy gives what XLA does, on awkward values too."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

from jaxlink.runtime.calls import steps_of
from jaxlink.runtime.host import elementwise, indexing, loops, matrices, shapes
from jaxlink.runtime.host.program import Unknown
from jaxlink.runtime.host.translate import Translation

EDGES = [0, -0.0, 1, -1, 0.5, -2.5, 3, 7, 1e-30, 40, -800, 3e9, -1e30, np.inf, -np.inf, np.nan]
# Long enough to be written over in place, and to be a variable and not a constant.
A, B = (np.tile(each.ravel(), 3) for each in np.meshgrid(EDGES, EDGES))
J, K = (np.tile(each.ravel(), 9) for each in np.meshgrid(*[[0, 1, -1, 2, -7, 7, 100, -128]] * 2))
CUBE = np.random.default_rng(0).normal(size=(3, 4, 50))
PLACES = np.array([0, 2, 2, -1, 60, -70, 3])


def assert_as_xla(function, *arguments, left_to_jax=(), rtol=1e-13):
    with jax.enable_x64(True), np.errstate(all="ignore"):
        jitted, kept = jax.jit(function), [np.array(each) for each in arguments]
        translation = Translation(jitted.trace(*arguments).jaxpr)
        expected = jax.tree.leaves(jitted(*arguments))
        runs = [translation.program(*map(np.asarray, arguments)) for _ in range(2)]
    assert {name for name, _ in translation.left_to_jax} == set(left_to_jax)
    for found in runs:
        for own, other in zip(found, expected, strict=True):
            assert (own.shape, own.dtype) == (other.shape, other.dtype)
            tolerance = 2e-6 if own.dtype == np.float32 else rtol
            np.testing.assert_allclose(own, other, rtol=tolerance, atol=tolerance / 10)
    for argument, before in zip(arguments, kept, strict=True):
        np.testing.assert_array_equal(argument, before)


def each_of(names):
    return lambda *values: [getattr(lax, name)(*(v * 1 for v in values)) for name in names.split()]


def overwriting(start, values):
    """The carried array is written in place, is given twice, and is needed again afterwards."""

    def body(at, carried):
        one, other = carried
        return lax.dynamic_update_slice(other, one[:5] + at, (5 * at,)), one

    doubled = 2 * start
    return lax.fori_loop(0, 5, body, (doubled, doubled)), doubled + values, doubled[::2]


def collatz(number):
    def step(carry):
        return jnp.where(carry[0] % 2, 3 * carry[0] + 1, carry[0] // 2), carry[1] + A[:600]

    return lax.while_loop(lambda carry: carry[0] > 1, step, (number, np.zeros(600)))


def decomposed(cube):
    values, vectors = jnp.linalg.eigh(cube[0] @ cube[0].T)
    return values, jnp.abs(vectors), jnp.linalg.eigh(cube[0, :, :4] * jnp.nan)[0]


def updates(values, places, new, mode):
    at = values.at[places]
    return [change(new, mode=mode) for change in (at.add, at.min, at.max)], at.set(1.0, mode=mode)


CASES = {
    "of a float": (each_of("neg abs sign square floor ceil is_finite sqrt rsqrt logistic"), A),
    "exponentials": (each_of("exp expm1 log log1p tanh atan erf erfc"), A),
    "circular": (each_of("sin cos tan"), CUBE),
    "gamma": (lax.lgamma, np.append(CUBE, [0, -3, np.inf, np.nan])),
    "of floats": (each_of("add sub mul div rem pow max min eq ne lt le gt ge"), A, B),
    "single precision": (each_of("add mul div max"), A.astype("f"), B.astype("f")),
    "of integers": (each_of("add sub mul div rem max min bitwise_and bitwise_xor"), J, K),
    "of small integers": (each_of("add mul div rem"), J.astype("b"), K.astype("b")),
    "unsigned": (each_of("sub div rem lt"), J.astype("I"), K.astype("I")),
    "of flags": (lambda a, b: (a & b, a | b, a ^ b, ~a, lax.max(a, b)), J > 0, K > 1),
    "powers": (
        lambda a: [lax.integer_pow(a, k) + 1 for k in range(-3, 7)] + [a ** a[0].astype(int)],
        A,
    ),
    "rounding": (lambda a, b: (jnp.round(a), lax.clamp(-1.0, a, b)), A, B),
    "conversions": (lambda a: [a.astype(kind) for kind in "?bilIf"], A),
    "of integers to others": (lambda j: [j.astype(kind) for kind in "?bBIfd"], 3 * J),
    "choices": (
        lambda a, j: (jnp.where(j[0] > 0, a, -a), lax.select_n(j % 3, a, -a, a * 2)),
        A[:576],
        J.astype("i"),
    ),
    "broadcasts": (
        lambda c: (c[:, :1] + c[:1, :, :1], jnp.ones((2, 3)) * c[0, 0, 0], jnp.eye(70)),
        CUBE,
    ),
    "sums": (
        lambda c: [
            f(c, axis=a) for f in (jnp.sum, jnp.prod, jnp.max, jnp.min) for a in (1, (0, 2), None)
        ],
        CUBE,
    ),
    "extremes": (
        lambda a: [
            f(a.reshape(-1, 8), 1) for f in (jnp.argmax, jnp.argmin, jnp.max, jnp.all, jnp.any)
        ],
        A,
    ),
    "running": (
        lambda c: [
            f(c, 1, r)
            for f in (lax.cumsum, lax.cumprod, lax.cummax, lax.cummin)
            for r in (True, False)
        ],
        CUBE,
    ),
    "sorts": (lambda a, b: lax.sort((a, b, jnp.arange(len(a))), num_keys=2), A, B),
    "moves": (
        lambda c: (c.T, c[::-1, 1::2], lax.reshape(c, (50, 12), (2, 0, 1)), jnp.tile(c, (2, 1, 3))),
        CUBE,
    ),
    "joins": (
        lambda c: (
            jnp.stack([c, c], 2),
            jnp.hstack([c, -c]),
            jnp.split(c, [7, 7], 2),
            jnp.unstack(c, axis=1),
        ),
        CUBE,
    ),
    "pads": (lambda c: lax.pad(c, 9.0, [(1, -1, 0), (-2, 3, 2), (0, 0, 1)]), CUBE),
    "windows": (lambda c, p: [lax.dynamic_slice(c, (i, 0, i), (2, 4, 9)) for i in p], CUBE, PLACES),
    "patches": (
        lambda c, p: [lax.dynamic_update_slice(c + i, c[:2, :1], (i, i, 0)) for i in p],
        CUBE,
        PLACES,
    ),
    "gathers": (
        lambda c, p: [c.at[:, p].get(mode=mode) for mode in ("fill", "clip")],
        CUBE,
        PLACES,
    ),
    "scatters": (
        lambda c, p: [updates(c[0].T, p, c[1].T[:7], m) for m in ("drop", "clip")],
        CUBE,
        PLACES,
    ),
    "products": (
        lambda c: (
            c[0] @ c[1].T,
            jnp.einsum("ijk,ilk->lij", c, c),
            c[0, 0] @ (c[1, 0] > 0),
            jnp.outer(c[0], c[1]),
        ),
        CUBE,
    ),
    "eigenvalues": (decomposed, CUBE),
    "derivatives": (
        jax.hessian(lambda v: jnp.sum(jax.nn.softplus(v[PLACES[:3]] * v[0]))),
        CUBE[0, 0],
    ),
    "a scan": (lambda c: lax.scan(lambda s, r: (s * r, s), c[0], c, reverse=True), CUBE),
    "an empty scan": (lambda c: lax.scan(lambda s, r: (s * r, s), c[0], c[:0]), CUBE),
    "a loop in place": (overwriting, np.arange(768.0), A),
    "loops of different lengths": (jax.vmap(collatz), np.array([1, 6, 7])),
    "branches": (
        lambda c, p: [
            lax.switch(i, [jnp.sin, jnp.cos, jnp.diag(c[0]).__add__], c[0, :, 0]) for i in p
        ],
        CUBE,
        PLACES,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_a_rule_gives_what_xla_does(name):
    assert_as_xla(*CASES[name], rtol=1e-11 if name in ("gamma", "eigenvalues") else 1e-13)


def test_the_cases_reach_every_rule():
    with jax.enable_x64(True):
        jaxprs = [jax.make_jaxpr(function)(*values) for function, *values in CASES.values()]
    reached = {name for jaxpr in jaxprs for name, _ in steps_of(jaxpr.jaxpr)}
    for module in (elementwise, indexing, loops, matrices, shapes):
        assert module.RULES.keys() - reached == set()


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([None, 0, 1]), st.sampled_from(["drop", "clip"]))
@pytest.mark.slow
def test_any_indexing_under_vmap_and_grad(seed, axis, mode):
    random = np.random.default_rng(seed)
    kinds = random.permutation(["array", *random.choice(["array", "all", "slice"], 2)])
    values = random.normal(size=(5, 5, 5) if axis is None else (5, 5, 5, 5))
    places = random.integers(-7, 7, (5, 3, 2, 3))

    def function(values, places):
        others = {"all": slice(None), "slice": slice(1, 4)}
        at = values.at[tuple(others.get(kind, places[i]) for i, kind in enumerate(kinds))]
        found, pull = jax.vjp(lambda v: v.at[at.index].get(mode=mode, fill_value=2), values)
        window = lax.dynamic_slice(values, places[:, 0, 0], (2, 5, 3))
        patched = lax.dynamic_update_slice(values, window, places[:, 1, 1])
        return found, pull(found), at.max(found + 1, mode=mode), patched

    assert_as_xla(jax.vmap(function, (axis, 0)), values, places)


@pytest.mark.parametrize(
    ("function", "names"),
    [
        (lambda c: lax.erf_inv(jnp.tanh(c)) + 1, ["erf_inv"]),
        (lambda c: lax.round(c), ["round"]),  # NumPy rounds halves to even only.
        (lambda c: lax.top_k(c, 2), ["top_k"]),
        (lambda c: jnp.linalg.solve(c[0, :, :4], c[1]), ["lu", "triangular_solve"]),
        (lambda c: c.at[1:, PLACES[:2]].apply(jnp.sin), ["scatter"]),
    ],
)
def test_an_operation_with_no_rule_goes_to_jax(function, names):
    assert_as_xla(function, CUBE, left_to_jax=names, rtol=1e-11)


def test_a_parameter_that_a_rule_does_not_know_sends_it_to_jax():
    def counted(values):
        return lax.exp(values, accuracy=lax.AccuracyMode.HIGHEST)

    jaxpr = jax.make_jaxpr(counted)(CUBE)
    assert [name for name, _ in Translation(jaxpr).left_to_jax] == ["exp"]


@pytest.mark.parametrize(
    "function",
    [
        lambda c: c + jax.random.normal(jax.random.key(0)),
        lambda c: jnp.fft.fft(c).real,
        lambda c: c.astype(jnp.bfloat16),
        lambda c: jax.debug.print("{}", c),
        lambda c: lax.reduce(c, 0.0, lambda a, b: a + 2 * b, (0,)),
    ],
)
def test_some_programs_go_to_jax_whole(function):
    with pytest.raises(Unknown):
        Translation(jax.make_jaxpr(function)(CUBE))
