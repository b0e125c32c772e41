"""Seeded random functions of one lane, and the transformations to try them under.

Every term has a known order of magnitude, and constants bring it to the order that the next
operation needs. So a program has constants of all sizes, as a model in physical units does, and yet
mostly stays within the range of float32.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import linalg, special
from jax.sharding import Mesh, PartitionSpec

LANES = 6
MAX_DECADES = 24


def _spd(a, b):
    return jnp.outer(a, a) + jnp.diag(1 + b * b)


def _hill(a):
    return 2 / (1 + a**4) - a


def _count(a):
    return jnp.floor(jnp.clip(3 * a, -9, 9)).astype(jnp.int32)


# These take terms of order one.
PURE = {
    "sin": lambda a, b: jnp.sin(a) * jnp.cos(b),
    "tan": lambda a, b: jnp.tan(jnp.tanh(a)) + jnp.arctan(b),
    "arcs": lambda a, b: jnp.arcsin(a / (2 + a * a)) * jnp.arccos(jnp.sin(b) / 2),
    "hyperbolic": lambda a, b: jnp.sinh(jnp.sin(a)) / jnp.cosh(jnp.cos(b)) + jnp.arcsinh(a),
    "areas": lambda a, b: jnp.arccosh(2 + a * a) - jnp.arctanh(jnp.sin(b) / 2),
    "exp": lambda a, b: jnp.exp(-a * a) + jnp.expm1(jnp.sin(b)) + jnp.exp2(jnp.cos(a)),
    "exp ratio": lambda a, b: (y := jnp.exp(jnp.sin(a))) ** 1.5 * b / y + jnp.sqrt(y) ** 2,
    "log": lambda a, b: jnp.log(0.1 + a * a) + jnp.log1p(b * b),
    "erf": lambda a, b: special.erf(a) + special.erfc(b) * special.erfinv(jnp.sin(a) / 2),
    "sigmoid": lambda a, b: jax.nn.sigmoid(a) * b,
    "softplus": lambda a, b: jax.nn.softplus(a) + jax.nn.relu(b),
    "softmax": lambda a, b: jax.nn.softmax(a) * special.logsumexp(b),
    "hill": lambda a, b: _hill(a),
    "power": lambda a, b: (1 + a * a) ** jnp.sin(b) + jnp.cbrt(1 + b * b) + 2.5 ** jnp.cos(a),
    "angle": lambda a, b: jnp.arctan2(a, 0.1 + b * b),
    "steps": lambda a, b: jnp.floor(a) * b + jnp.ceil(b) + jnp.sign(a) + jnp.remainder(a, 0.7),
    "clip": lambda a, b: jnp.clip(a, -0.5, 1.2) + lax.clamp(-b * b, a, b * b),
    "guarded": lambda a, b: jnp.where(a > 0, jnp.log(jnp.where(a > 0, a, 1)), b),
    "unguarded": lambda a, b: jnp.where(a > 0, jnp.sqrt(a), b),
    "logic": lambda a, b: jnp.where(((a > 0) ^ (b <= 1)) | ~jnp.all(a < b), a, jnp.isfinite(b)),
    "integers": lambda a, b: b * ((_count(a) * 2**30 + 7) // 3 % 5 + _count(a) ** 2),
    "bytes": lambda a, b: b * (_count(a).astype(jnp.uint8) * 100 - 3).sum(dtype=jnp.int8) / 64,
    "prod": lambda a, b: jnp.prod(a) * b + jnp.prod(a[:0]),
    "cholesky": lambda a, b: jnp.linalg.cholesky(_spd(a, b)) @ b,
    "solve": lambda a, b: linalg.solve_triangular(_spd(a, b), b, lower=True, trans=1),
    "loop": lambda a, b: lax.fori_loop(0, 3, lambda i, y: jnp.sin(y) * b[i] + a[2 - i], a + b),
    "reversed": lambda a, b: lax.scan(lambda y, _: (y / 2 + b, None), a + b, None, 2, True)[0],
}
# These take terms of one order, whatever it is, and keep it.
LINEAR = {
    "add": jnp.add,
    "subtract": jnp.subtract,
    "mix": lambda a, b: 0.3 * a - 7 * b + a / 6,
    "negate": lambda a, b: -a - b,
    "cancel": lambda a, b: (a - a) + 0 * a + b,
    "extremes": lambda a, b: jnp.maximum(a, b) - jnp.minimum(a, 0) + jnp.abs(b),
    "largest": lambda a, b: jnp.max(a) - jnp.min(jnp.stack([a, b]), 0),
    "where": lambda a, b: jnp.where(a > b, 2 * a, b),
    "sum": lambda a, b: a.sum() + b - jnp.mean(jnp.stack([a, b]), 0),
    "empty": lambda a, b: jnp.concatenate([a[:0], b]) + a[3:].sum() + a[:0] @ b[:0],
    "roll": lambda a, b: jnp.roll(a, 1) + b[::-1],
    "pad": lambda a, b: jnp.pad(a, 1)[:3] + jnp.tile(b, 2)[1::2],
    "gather": lambda a, b: a[np.array([2, -1, 0])] + b.at[np.array([0, 7, 1])].get(mode="clip"),
    "fill": lambda a, b: a.at[np.array([0, 7, 1])].get(mode="fill", fill_value=0) + b,
    "set": lambda a, b: a.at[1].set(b[0]).at[np.array([0, 5])].set(b[1:], mode="drop"),
    "scatter": lambda a, b: a.at[np.array([0, 0, 9])].add(b),
    "window": lambda a, b: lax.dynamic_update_slice(a, lax.dynamic_slice(b, (5,), (2,)), (4,)),
    "matrix": lambda a, b: jnp.diag(jnp.diag(a) + b) + jnp.tril(a[:, None] - b).T.sum(1),
    "checkpoint": jax.checkpoint(lambda a, b: a - b / 3),
    "frozen": lambda a, b: a + lax.stop_gradient(b),
}
# Each has the powers of its two arguments, which give the order of its result.
PRODUCTS = {
    "multiply": (jnp.multiply, 1, 1),
    "divide": (jnp.divide, 1, -1),
    "there and back": (lambda a, b: a * b / b, 1, 0),
    "orders": (lambda a, b: (a * b) * a[::-1] + a * (b * a[::-1]), 2, 1),
    "dot": (lambda a, b: jnp.outer(a, b) @ jnp.ones(3, a.dtype) + a @ b, 1, 1),
    "square": (lambda a, b: jnp.square(a), 2, 0),
    "cube": (lambda a, b: a**3, 3, 0),
    "fourth": (lambda a, b: a**4.0, 4, 0),
    "reciprocal": (lambda a, b: 1 / a, -1, 0),
    "inverse square": (lambda a, b: a**-2, -2, 0),
    "root": (lambda a, b: jnp.sqrt(jnp.abs(a)), 0.5, 0),
    "inverse root": (lambda a, b: lax.rsqrt(jnp.abs(a)) * b, -0.5, 1),
    "three halves": (lambda a, b: jnp.abs(a) ** 1.5, 1.5, 0),
    "odd power": (lambda a, b: jnp.abs(a) ** -0.7, -0.7, 0),
}
# The scalar program does not take these on.
FOREIGN = {
    "sort": lambda a, b: jnp.sort(a) + b,
    "apply": lambda a, b: a + lax.stop_gradient(b).at[1].apply(jnp.negative),
    "lookup": lambda a, b: a[jnp.argmax(b)] + b,
    "beyond": lambda a, b: a[np.array([0, 7, 1])] + b,
    "scan": lambda a, b: lax.scan(lambda y, x: (y + x, y), (a + b)[0], b, reverse=True)[1],
}
# These come last, so that no cancellation can drop their NaNs.
PARTIAL = {
    "none": lambda a: a,
    "root squared": lambda a: jnp.sqrt(a) ** 2,
    "roots": lambda a: jnp.sqrt(-a) * jnp.sqrt(-a) * lax.rsqrt(-a),
    "log": jnp.log,
    "power": lambda a: (a**1.5) ** 2,
}


class Step(NamedTuple):
    """A new term: operation(first × into[0], second × into[1]) × out."""

    kind: str
    name: str
    sources: tuple[int, int]
    into: tuple[float, float]
    out: float


class Case:
    """A function of one lane's `x` and of shared parameters `p`, with values for both."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.widths = [("f4", "f4"), ("f4", "f4"), ("f8", "f8"), ("f4", "f8")][rng.integers(4)]
        self.transformation = list(TRANSFORMATIONS)[seed % len(TRANSFORMATIONS)]
        self.extreme = rng.random() < 0.75
        self.decades = [self._decade(rng), self._decade(rng)]
        x, p = rng.uniform(0.4, 1.6, (LANES, 3)), rng.uniform(0.4, 1.6, 3)
        x[1:3] *= rng.choice([-1, 1], (2, 3))
        if rng.random() < 0.25:
            x[0, 0], x[3] = 0, x[3, 0]
        self.x = (x * 10.0 ** self.decades[0]).astype(self.widths[0])
        self.p = (p * 10.0 ** self.decades[1]).astype(self.widths[1])
        self.steps = []
        for _ in range(rng.integers(2, 7)):
            while not self._try_step(rng):
                pass
        self.last = rng.choice(list(PARTIAL)) if self.transformation == "value" else "none"

    def __repr__(self):
        steps = "".join(f"\n  {step}" for step in self.steps)
        return f"{self.transformation} in {self.widths} at {self.decades}:{steps}\n  {self.last}"

    def _decade(self, rng):
        return float(rng.integers(-12, 13)) if self.extreme else 0.0

    def _try_step(self, rng):
        count = len(self.decades)
        sources = (int(max(rng.integers(count, size=2))), int(rng.integers(count)))
        first, second = (self.decades[i] for i in sources)
        kind = rng.choice(list(KINDS), p=[0.27, 0.24, 0.3, 0.06, 0.06, 0.06, 0.01])
        name = str(rng.choice(list(KINDS[kind])))
        into, out, decade, reached = (0, first - second), 0, first, []
        if kind in ("pure", "slope"):
            into, out = (-first, -second), self._decade(rng)
            decade = out
        elif kind == "product":
            into = (self._decade(rng) * rng.integers(2), 0)
            _, a, b = PRODUCTS[name]
            decade = a * (first + into[0]) + b * second
            reached = [first + into[0], first + into[0] + second, a * (first + into[0])]
        elif kind == "scale":
            out = self._decade(rng)
            decade = first + out
        if max(map(abs, (*into, decade, *reached))) > MAX_DECADES:
            return False
        # Some factors are not round, and some are absent.
        factors = [10.0**k * rng.choice([1, 1, 1, 0.5, 1.7]) for k in (*into, out)]
        self.steps.append(
            Step(str(kind), name, sources, tuple(map(float, factors[:2])), float(factors[2]))
        )
        self.decades.append(float(decade))
        return True

    @property
    def eps(self):
        narrow = "f4" in self.widths or any(step.kind == "convert" for step in self.steps)
        return float(np.finfo("f4" if narrow else "f8").eps)

    @property
    def result_sizes(self):
        """The usual sizes of the two arrays that the transformation gives, or gives twice."""
        if self.transformation in ("value", "jvp"):
            return 10.0 ** self.decades[-1], 1.0
        return 10.0 ** -self.decades[0], 10.0 ** -self.decades[1]

    def __call__(self, x, p, errors=None):
        """With `errors`, the exact function in float64, disturbed at every step as by rounding."""
        terms = [x, p]

        def disturbed(a, k):
            if errors is None:
                return a
            value, slope = errors[len(terms) - 2, k]
            return a * (1 + value) + slope * (a - lax.stop_gradient(a))

        for kind, name, sources, into, out in self.steps:
            a, b = (disturbed(terms[sources[k]] * into[k], k) for k in range(2))
            a, b = (each.astype(jnp.result_type(a, b)) for each in (a, b))
            operation = KINDS[kind][name]
            if kind == "convert" and errors is not None:
                operation = jnp.add
            terms.append(disturbed(operation(a, b), 2) * out)
        scaled = (term * 10.0**-k for term, k in zip(terms[2:], self.decades[2:], strict=True))
        return PARTIAL[self.last](terms[-1]), sum(scaled)


def _slope(fn):
    return lambda a, b: jax.grad(lambda a: fn(a, b).sum())(a)


KINDS = {
    "pure": PURE,
    "linear": LINEAR,
    "product": {name: entry[0] for name, entry in PRODUCTS.items()},
    "slope": {name: _slope(PURE[name]) for name in ("hill", "log", "exp ratio", "power", "sin")},
    "scale": {"scale": lambda a, b: a},
    "convert": {
        "narrow": lambda a, b: a.astype("f4") + b.astype("f4"),
        "wide": lambda a, b: (a.astype("f8") + b).astype(a.dtype),
        "promoted": lambda a, b: np.float64(1) * a + b,
    },
    "foreign": FOREIGN,
}


def _total(fn, case):
    """One number of order one from all results, with a weight of its own for each."""

    def total(x, p):
        last, rest = fn(x, p)
        weights = np.cos(np.arange(3 * len(x))).reshape(-1, 3).astype("f4")
        return jnp.sum(weights * (last * 10.0 ** -case.decades[-1] + rest))

    return total


def _gradient(fn, case):
    return jax.grad(_total(fn, case), (0, 1))


def _second(fn, case):
    def along(x, p):
        slopes = _gradient(fn, case)(x, p)
        return jnp.sum(slopes[0] * case.x) + jnp.sum(slopes[1] * case.p[::-1])

    return jax.grad(along, (0, 1))


def _sharded(fn, case):
    mesh, lanes = Mesh(np.array(jax.devices()[:1]), ("lanes",)), PartitionSpec("lanes")
    spread = jax.shard_map(fn, mesh=mesh, in_specs=(lanes, PartitionSpec()), out_specs=lanes)
    return _gradient(spread, case)


TRANSFORMATIONS = {
    "value": lambda fn, case: fn,
    "grad": _gradient,
    "jvp": lambda fn, case: lambda x, p: jax.jvp(fn, (x, p), (x[::-1], p / 2)),
    "grad of grad": _second,
    "vmap of grad": lambda fn, case: (
        lambda x, p: jax.vmap(_gradient(fn, case), (None, 0))(x, jnp.stack([p, p[::-1]]))
    ),
    "checkpoint": lambda fn, case: _gradient(jax.checkpoint(fn), case),
    "grad of one result": lambda fn, case: _gradient(lambda x, p: (fn(x, p)[0], 0), case),
    "shard_map": _sharded,
    "jvp of grad": lambda fn, case: lambda x, p: jax.jvp(_gradient(fn, case), (x, p), (x, -p)),
}
