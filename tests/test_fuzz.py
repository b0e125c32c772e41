"""The scalar program against `vmap`, on random functions. FUZZ_CASES sets the long run's length."""

import contextlib
import functools
import itertools
import os
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import Literal
from random_programs import TRANSFORMATIONS, Case

from jaxcis._numerics.lanes import call, emit, lanewise

BATCH = 9
LONG = int(os.environ.get("FUZZ_CASES", 1800))


def _flat(tree):
    return np.concatenate([np.asarray(leaf, float).ravel() for leaf in jax.tree.leaves(tree)])


def _reference(case, errors=None):
    # One device holds all lanes, so `shard_map` must change nothing.
    name = "grad" if case.transformation == "shard_map" else case.transformation
    return TRANSFORMATIONS[name](jax.vmap(lambda x, p: case(x, p, errors), (0, None)), case)


@functools.cache
def _hasty():
    """Those options for a quick compilation that this XLA knows. They leave its algebra on."""
    options = {"xla_backend_optimization_level": 0}
    for extra in (
        {"xla_cpu_use_fusion_emitters": False},
        {"xla_cpu_parallel_codegen_split_count": 1},
    ):
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(jnp.negative).lower(1.0).compile(extra)
            options |= extra
    return options


def _exact(case):
    """The results in float64, and how far rounding at the case's precision can move each."""
    errors = 4 * case.eps * np.random.default_rng(0).normal(size=(24, len(case.steps), 3, 2, 3))
    errors[0] = 0
    results = jax.jit(
        lambda errors, *args: _reference(case, errors)(*args), compiler_options=_hasty()
    )
    runs = [results(each, case.x.astype(float), case.p.astype(float)) for each in errors]
    exact, *moved = map(_flat, runs)
    # Terms of the usual size may also cancel within one step.
    usual = zip(jax.tree.leaves(runs[0]), itertools.cycle(case.result_sizes))
    size = np.abs(exact) + _flat([np.full(leaf.shape, each) for leaf, each in usual])
    return exact, np.abs(np.array(moved) - exact).max(0) + case.eps * size


def _is_near_the_limits(fn, *args):
    """Whether JAX's own float32 numbers come within a factor 64 of overflow or underflow."""
    limits, sizes = np.finfo(np.float32), []

    def evaluate(jaxpr, args):
        inner = getattr(jaxpr, "jaxpr", jaxpr)
        given = [*getattr(jaxpr, "consts", ()), *args]
        env = dict(zip([*inner.constvars, *inner.invars], given, strict=True))

        def read(variables):
            return [v.val if isinstance(v, Literal) else env[v] for v in variables]

        for eqn in inner.eqns:
            body = eqn.params.get("jaxpr") or eqn.params.get("call_jaxpr")
            if body is not None and eqn.primitive.name != "scan":
                out = evaluate(body, read(eqn.invars))
            else:
                out = jax.tree.leaves(eqn.primitive.bind(*read(eqn.invars), **eqn.params))
            env.update(zip(eqn.outvars, out, strict=True))
            sizes.extend(x for x in out if getattr(x, "dtype", None) == np.float32)
        return read(inner.outvars)

    evaluate(jax.make_jaxpr(fn)(*args), args)
    size = np.abs(_flat([0.0, *sizes]))
    size = size[np.isfinite(size) & (size > 0)]
    return np.any((size > limits.max / 64) | (size < 64 * limits.tiny))


def check(seed):
    """Compare one case, and say whether it ran as a scalar program."""
    case = Case(seed)
    fast = TRANSFORMATIONS[case.transformation](lambda x, p: lanewise(case)(x, p[None]), case)
    with mock.patch.object(call, "_vmap", wraps=call._vmap) as fallback:
        found = jax.jit(fast, compiler_options=_hasty() if seed % 10 else None)(case.x, case.p)
    expected = jax.jit(_reference(case), compiler_options=_hasty())(case.x, case.p)
    types = [[(x.shape, x.dtype) for x in jax.tree.leaves(each)] for each in (found, expected)]
    assert types[0] == types[1], f"seed {seed}, {case}"

    found, expected = _flat(found), _flat(expected)
    good = np.isclose(found, expected, rtol=32 * case.eps, atol=0, equal_nan=True)
    if not good.all():
        # A result may be as far from the exact one as rounding explains, or as `vmap`'s own is.
        exact, rounding = _exact(case)
        own = np.where(np.isfinite(expected), np.abs(expected - exact), 0)
        good |= np.abs(found - exact) <= 16 * rounding + 4 * own
        # Where `vmap` has no number, there need be none.
        good |= ~np.isfinite(expected) & ~np.isfinite(found)
        # At a singular point any answer will do, but a value outside the domain must stay NaN.
        outside = np.isnan(expected) & (case.last != "none") & (np.arange(len(good)) < case.x.size)
        singular = ~np.isfinite(rounding) & (~np.isfinite(expected) | np.isfinite(found))
        good |= singular & ~(outside & np.isnan(exact) & (found != 0) & np.all(case.x != 0))
        if not good.all():
            # XLA's own rewrites can avoid an overflow that JAX's formulas have.
            good |= ~np.isfinite(_flat(_reference(case)(case.x, case.p))) & ~np.isfinite(found)
        assert good.all() or _is_near_the_limits(_reference(case), case.x, case.p), (
            f"seed {seed}, {case}\nat {np.flatnonzero(~good)}\nfound {found[~good]}\n"
            f"vmap {expected[~good]}\nexact {exact[~good]} ± {rounding[~good]}"
        )
    return not fallback.called


def _check_batch(first):
    with np.errstate(all="ignore"):
        used = [check(seed) for seed in range(first, first + BATCH)]
    assert np.mean(used) > 0.5


def test_a_few_random_functions_equal_vmap():
    _check_batch(0)


@pytest.fixture
def short_segments(monkeypatch):
    monkeypatch.setattr(emit, "_SMALL", 0)
    monkeypatch.setattr(emit, "_LONGEST", 40)
    monkeypatch.setattr(emit, "_SEGMENT", 40)


@pytest.mark.slow
def test_a_few_more_in_segments(short_segments):
    _check_batch(BATCH)


@pytest.mark.slow
@pytest.mark.study
@pytest.mark.parametrize("first", range(2 * BATCH, LONG, BATCH))
def test_many_random_functions_equal_vmap(first, request):
    if first // BATCH % 2:
        request.getfixturevalue("short_segments")
    _check_batch(first)
