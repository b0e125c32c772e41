import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import AxisType

from jaxcis._numerics.lanes import lanewise, lowering


def _cholesky_mix(x, p):
    return jnp.linalg.cholesky(p["m"] @ p["m"].T + jnp.eye(3)) @ x


def _triangular(x, p):
    a = p["m"] + 4 * jnp.eye(3)
    solve = jax.scipy.linalg.solve_triangular
    return solve(a, x, lower=True) + solve(a, x, trans=1) + solve(a, p["m"], unit_diagonal=True) @ x


@jax.custom_jvp
def _steeper(x):
    return x


_steeper.defjvp(lambda primals, tangents: (primals[0], 3 * tangents[0]))

LOWERED = {
    "matmul": lambda x, p: p["m"] @ x + x @ p["m"] + jnp.einsum("i,ij,j", x, p["m"], x),
    "at": lambda x, p: jnp.zeros((3, 3)).at[0, 1].set(x[0]).at[2].add(x).at[1, :2].set(p["s"]),
    "diag": lambda x, p: jnp.diag(x) @ p["m"] + jnp.diag(p["m"]) + jnp.trace(p["m"]),
    "where": lambda x, p: jnp.where(x > 1, jnp.log(x), x * p["s"]) + jnp.clip(x, 0.7, 1.2),
    "stack": lambda x, p: jnp.stack([x[::-1], jnp.roll(x, 1), jnp.array([x[0], 0, p["s"]])]),
    "powers": lambda x, p: x**0.5 + x**-1.5 + x**3 + x ** p["s"] + jnp.sqrt((x - 1) ** 2) + 2**x,
    "cholesky": _cholesky_mix,
    "triangular": _triangular,
    "indexing": lambda x, p: x[jnp.array([2, 0, 2])] * jnp.concatenate([x[1:], x[:1]]),
    "reductions": lambda x, p: jnp.prod(x) + jnp.max(p["m"] * x, 0) + jnp.mean(jnp.outer(x, x)),
    "loop": lambda x, p: jax.lax.fori_loop(0, 3, lambda i, y: y * x[i] + p["m"][i], x),
    "custom": lambda x, p: jax.nn.softplus(x) * _steeper(x) * jax.lax.stop_gradient(p["s"] * x),
}
NOT_LOWERED = {
    "solve": lambda x, p: jnp.linalg.solve(p["m"] + 4 * jnp.eye(3), x),
    "lookup": lambda x, p: p["m"][jnp.argmax(x)] * x,
    "large": lambda x, p: jnp.tanh(jnp.outer(jnp.linspace(0, p["s"], 4000), x)).mean(0),
}


def _inputs(lanes=7):
    rng = np.random.default_rng(0)
    return rng.uniform(0.5, 1.5, (lanes, 3)), {"m": rng.normal(size=(3, 3)), "s": np.float64(0.8)}


def _both(fn):
    def fast(x, p):
        return lanewise(fn)(x, jax.tree.map(lambda leaf: leaf[None], p))

    return fast, jax.vmap(fn, (0, None))


def _uses_scalar_program(fn, *args):
    return "jaxcis_lanes" in str(jax.make_jaxpr(fn)(*args))


def _assert_same_with_gradients(fast, plain, *args):
    def with_gradient(fn):
        return jax.jit(lambda *a: (fn(*a), jax.grad(lambda *a: jnp.sin(fn(*a)).sum(), (0, 1))(*a)))

    found, expected = with_gradient(fast)(*args), with_gradient(plain)(*args)
    chex.assert_trees_all_close(found, expected, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("name", [*LOWERED, *NOT_LOWERED])
def test_equals_vmap(name):
    fast, plain = _both((LOWERED | NOT_LOWERED)[name])
    args = _inputs(7 if name in LOWERED else 300)
    assert _uses_scalar_program(fast, *args) == (name in LOWERED)
    _assert_same_with_gradients(fast, plain, *args)


@pytest.mark.parametrize("seed", range(8))
def test_random_expressions_equal_vmap(seed):
    operations = [
        *(jnp.add, jnp.subtract, jnp.multiply, jnp.maximum),
        *(lambda a, b: a / (1 + b * b), lambda a, b: jnp.sqrt(a * a + 0.1) * b * b / (b * b + 0)),
        *(lambda a, b: jnp.tanh(a) - 0.5 * a, lambda a, b: jnp.exp(-a * a) * 0 + jnp.sin(2 * b)),
        *(lambda a, b: jnp.outer(a, b) @ a / 5, lambda a, b: a.at[1].set(b[0] + 0.3)),
    ]

    def fn(x, p):
        rng, pool = np.random.default_rng(seed), [x, p["m"][0], p["s"] * x[::-1]]
        for _ in range(14):
            a, b = rng.choice(len(pool), 2, replace=False)
            pool.append(operations[rng.integers(len(operations))](pool[a], pool[b] + 1e-3))
        return sum(pool)

    fast, plain = _both(fn)
    assert _uses_scalar_program(fast, *_inputs())
    _assert_same_with_gradients(fast, plain, *_inputs())


def test_composes_with_vmap_forward_mode_and_hessians():
    x, p = _inputs()

    def derivatives(fn):
        def total(s):
            return jnp.sum(fn(x, p | {"s": s}) ** 2)

        each = jax.vmap(lambda s: (jax.jacfwd(total)(s), jax.hessian(total)(s)))
        return each(s), jax.grad(lambda s: jax.vmap(total)(s).sum())(s)

    s = jnp.array([0.3, 1.1])
    found, expected = (jax.jit(lambda fn=fn: derivatives(fn))() for fn in _both(LOWERED["powers"]))
    chex.assert_trees_all_close(found, expected, rtol=1e-10)


def test_the_inline_logarithm_is_precise_everywhere():
    rng = np.random.default_rng(0)
    edges = [
        0.0,
        5e-324,
        1e-310,
        2.3e-308,
        1.7e308,
        -1.0,
        1.0,
        np.inf,
        -np.inf,
        np.nan,
        0.5**0.5,
        2**0.5,
    ]
    x = np.concatenate([np.exp(rng.uniform(-700, 700, 999)), 1 + rng.normal(0, 1e-3, 999), edges])
    np.testing.assert_allclose(jax.jit(lanewise(jnp.log))(x), jnp.log(x), rtol=1e-15)


def test_closed_over_values_get_gradients():
    x = _inputs()[0]
    gradient = jax.jit(jax.grad(lambda s: lanewise(lambda x: jnp.sum(s * s * x))(x).sum()))(3.0)
    np.testing.assert_allclose(gradient, 6 * x.sum())


def test_an_unknown_primitive_falls_back(monkeypatch):
    monkeypatch.setattr(lowering, "_ELEMENTWISE", lowering._ELEMENTWISE - {"mul"})
    fast, plain = _both(lambda x, p: x * p["s"])
    assert not _uses_scalar_program(fast, *_inputs())
    _assert_same_with_gradients(fast, plain, *_inputs())


def test_an_unknown_primitive_in_a_derivative_falls_back(monkeypatch):
    monkeypatch.setattr(lowering, "_ELEMENTWISE", lowering._ELEMENTWISE - {"cos"})
    fast, plain = _both(lambda x, p: jnp.sin(x * p["s"]))
    assert _uses_scalar_program(fast, *_inputs())
    _assert_same_with_gradients(fast, plain, *_inputs())


def test_an_error_in_the_lowering_falls_back(monkeypatch):
    monkeypatch.setattr(lowering, "_operation", None)
    fast, plain = _both(lambda x, p: x * p["s"])
    assert not _uses_scalar_program(fast, *_inputs())
    np.testing.assert_array_equal(fast(*_inputs()), plain(*_inputs()))


@jax.custom_vjp
def _reversed_only(x):
    return x


_reversed_only.defvjp(lambda x: (x, None), lambda _, g: (2 * g,))
_KEY, _ONES = jax.random.key(3), np.ones(3)
_FAR = np.array([0, 7, -9])


def _f32(*values):
    return np.array(values, np.float32)


# Each has a function, one lane's input, and whether the function has a scalar program.
EDGES = {
    "large constant": (lambda x: 1 / (1 + (x / 1e12) ** 4), _f32(1e12, 2e12), True),
    "small constant": (lambda x: 1 / (1 + (x / 1e-12) ** 4), _f32(1e-12, 2e-12), True),
    "factors far apart": (lambda x: 1e-25 * x[0] + 1e25 * x[1], _f32(1e25, 1e-25), True),
    "factor under a root": (lambda x: jnp.sqrt(1e-30 * x) * 1e-30 * x, _f32(1e30, 4e30), True),
    "rounded constants": (lambda x: x * (jnp.full_like(x, 1e8) + 1 - 1e8), _f32(1, 2), True),
    "constant overflow": (lambda x: x + 1 / (jnp.full_like(x, 1e30) * 1e30), _f32(0, 1), True),
    "order of a product": (
        lambda x: jnp.isinf(x[0] * x[1] * x[2]) + x[0] * (x[1] * x[2]),
        _f32(1e25, 1e25, 1e-25),
        True,
    ),
    "huge divisor": (lambda x: x[0] / x[1], _f32(3e38, 2e38), True),
    "root squared": (lambda x: jnp.sqrt(x) ** 2, [-1.0, 4.0], True),
    "half powers at zero": (lambda x: x**1.5 + x**2.5, [0.0, 4.0], True),
    "large exponent": (lambda x: x**1e6, _f32(1 + 2**-20, 1), True),
    "pole": (lambda x: lax.stop_gradient(jnp.exp(-1 / (1 - x))) + x, [1.0, 0.0], True),
    "division by zero": (lambda x: jnp.minimum(lax.stop_gradient(x / 0.0), x), [1.0, 2.0], True),
    "exp both ways": (lambda x: jnp.exp(jnp.minimum(x, 1)) + jnp.exp(-x), [900.0, 0.5], True),
    "ties": (lambda x: jnp.max(x) + 2 * jnp.min(x), [1.0, 1.0, 1.0], True),
    "indefinite": (lambda x: jnp.linalg.cholesky(jnp.diag(x))[0], [1.0, -1.0], True),
    "one triangle": (
        lambda x: lax.linalg.cholesky(x.reshape(2, 2), symmetrize_input=False),
        [2.0, 0.3, 0.5, 3.0],
        True,
    ),
    "narrowed": (lambda x: jnp.sin(x.astype(jnp.float32)) * x, [0.1, 0.7], True),
    "widened": (lambda x: np.sqrt(2) * x, _f32(0.1, 0.7), True),
    "saturated": (lambda x: x * (jnp.array([1e30, -1e30]).astype("i4") > 0), [1.0, 2.0], True),
    "wrapped": (lambda x: x * (x.astype("i8") * 2**62 + 2**53 + 1) % 7, [1.0, 3.0], True),
    "empty": (lambda x: x + x[:0].sum() + x[:0].prod() + jnp.all(x[:0] > 0), [1.0], True),
    "filled": (lambda x: x.at[_FAR].get(mode="fill", fill_value=0.1), _f32(1, 2, 3), True),
    "duplicates": (lambda x: x.at[np.array([0, 0])].set(x[1:] ** 2), [1.0, 2.0, 3.0], True),
    "out of range": (lambda x: x[_FAR] ** 2, [1.0, 2.0, 3.0], False),
    "applied": (lambda x: x * lax.stop_gradient(x).at[0].apply(jnp.sin), [1.0, 2.0], False),
    "key": (lambda x: x * jax.random.normal(_KEY, (2,)), [1.0, 2.0], False),
    "float16": (lambda x: x.astype("f2") ** 2 / 4, [1.0, 2.0], False),
    "bfloat16": (lambda x: x.astype("f4") ** 2, np.array([1, 3], jnp.bfloat16), False),
    "complex": (lambda x: jnp.abs(x + 1j), [1.0, 2.0], False),
    "reverse rule": (lambda x: _reversed_only(x) ** 2, [1.0, 2.0], False),
    "by platform": (
        lambda x: lax.platform_dependent(x, cpu=jnp.sin, default=jnp.cos),
        [1.0, 2.0],
        False,
    ),
}


@pytest.mark.parametrize("name", EDGES)
def test_edge_cases_equal_vmap(name):
    fn, lane, lowered = EDGES[name]
    x = np.stack([lane, lane])

    def both(mapped):
        return jax.jit(lambda x: (mapped(x), jax.grad(lambda x: mapped(x).sum())(x)))(x)

    assert _uses_scalar_program(lanewise(fn), x) == lowered
    found, expected = both(lanewise(fn)), both(jax.vmap(fn))
    chex.assert_trees_all_equal_shapes_and_dtypes(found, expected)
    np.testing.assert_allclose(found[0], expected[0], rtol=2e-6)
    # `vmap`'s gradient may have lost its range, or be NaN on account of another entry.
    known = np.isfinite(expected[1]) & (name != "huge divisor")
    np.testing.assert_allclose(*(np.float64(x[1])[known] for x in (found, expected)), rtol=2e-6)


def test_an_unused_result_does_not_spoil_the_gradient():
    def first(x):
        return lanewise(lambda x: (2 * x, jnp.sqrt(x)))(x)[0].sum()

    def constant(x):
        return jnp.sqrt(lanewise(lambda x, y: (x, 2 * y))(x, jnp.zeros(2))[1]).sum()

    np.testing.assert_array_equal(jax.grad(first)(jnp.zeros(2)), [2, 2])
    np.testing.assert_array_equal(jax.grad(constant)(jnp.zeros(2)), [0, 0])


def test_a_factor_that_cancels_is_never_evaluated():
    fn = lanewise(lambda x, a: (x * a[0]) * a[1] * a[2] / x)
    np.testing.assert_array_equal(fn(np.array([0, np.inf]), np.array([[2.0, 3, 5]])), [30, 30])


def test_effects_are_kept():
    seen = []

    def fn(x):
        jax.debug.callback(lambda x: seen.append(float(x)), x)
        return x

    jax.block_until_ready(jax.jit(lanewise(fn))(jnp.arange(3.0)))
    jax.effects_barrier()
    assert sorted(seen) == [0, 1, 2]


def test_weak_types_are_those_of_vmap():
    def fn(weak, narrow):
        return weak * narrow, 2 * weak

    args = (jnp.full(2, 1.5), jnp.ones(2, jnp.float32))
    found, expected = (list(map(jax.typeof, each(fn)(*args))) for each in (lanewise, jax.vmap))
    assert found == expected


@pytest.mark.parametrize("fn", [jnp.sin, jnp.cumsum])
def test_no_lanes_give_no_results(fn):
    value, slope = jax.value_and_grad(lambda x: lanewise(fn)(x).sum())(jnp.zeros((0, 3)))
    assert value == 0 and slope.shape == (0, 3)


def test_keys_can_be_lanes():
    keys = jax.random.split(_KEY, 3)
    np.testing.assert_array_equal(*(each(jax.random.bits)(keys) for each in (lanewise, jax.vmap)))


def test_a_constant_nan_in_a_branch_not_taken_passes_debug_nans():
    fn = lanewise(lambda x: jnp.where(x > 0, x, jnp.arcsin(2.0)))
    with jax.debug_nans(True):
        assert _uses_scalar_program(fn, _ONES)
        np.testing.assert_array_equal(jax.jit(fn)(_ONES), _ONES)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.parametrize("name", ["diag", "custom loop"])
def test_a_program_and_its_gradient_are_the_same_under_a_mesh(name, kind):
    def fn(x, p):
        if name == "diag":
            return jax.jacfwd(LOWERED["diag"])(x, p)
        # The derivative of this has no scalar program.
        return LOWERED["loop"](_steeper(x), p)

    def slope(mapped):
        return jax.jit(jax.grad(lambda p: mapped(lambda x: fn(x, p))(x).sum()))(p)

    x, p = jax.tree.map(jnp.asarray, _inputs())
    expected = slope(jax.vmap)
    with jax.set_mesh(jax.make_mesh((1,), ("rows",), (kind,))):
        assert _uses_scalar_program(_both(fn)[0], x, p)
        chex.assert_trees_all_close(slope(lanewise), expected, rtol=1e-10)
