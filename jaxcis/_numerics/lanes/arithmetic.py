"""Float arithmetic on a graph, which folds constants and shares terms that are equal in algebra.

Nested autodiff writes the same term with many small factors and in many orders. So a value is a
constant factor times a node, which lets -x, x/2 and 2x share one node, and a product is known by
its powers, which lets them cancel. Each rewrite must keep the nodes about as large as the numbers
that JAX would compute, or they could overflow or underflow where those do not.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from jax import lax

from jaxcis._numerics.lanes.graph import ONE, ZERO, Graph, Node, Powers, Product, Value

# A factor beyond this or its reciprocal is multiplied in at once, where the function wrote it.
MAX_FACTOR = 8.0
_NEVER_NEGATIVE = {"abs", "cosh", "exp", "exp2", "logistic", "sqrt"}
_KEEP_SIGN = {"add", "mul", "div", "pow", "max", "min", "convert_element_type"}


class Arithmetic:
    """Operations on the values of one float dtype."""

    def __init__(self, graph: Graph, dtype: np.dtype) -> None:
        self.graph, self.dtype = graph, dtype

    def node(self, primitive: Any, args: Iterable[Value], params: Any = ()) -> int:
        args = tuple(args)
        index = self.graph.node(primitive, args, self.dtype, params)
        if primitive.name in _NEVER_NEGATIVE or (
            primitive.name in _KEEP_SIGN and all(map(self._is_nonnegative, args))
        ):
            self.graph.nonnegative.add(index)
        return index

    def add(self, a: Value, b: Value) -> Value:
        if a.factor == 0 or b.factor == 0:
            return a if b.factor == 0 else b
        if a.node == b.node:
            return self._scaled(a.factor + b.factor, a.node)
        if a.node is None or (b.node is not None and b.node < a.node):
            a, b = b, a
        # The sign stays inside, so that 1 - x is +0 at x = 1, and its reciprocal +∞.
        size = abs(a.factor)
        args = (Value(a.factor / size, a.node), Value(b.factor / size, b.node))
        return Value(size, self.node(lax.add_p, args))

    def sub(self, a: Value, b: Value) -> Value:
        return self.add(a, Value(-b.factor, b.node))

    def mul(self, a: Value, b: Value) -> Value:
        factor = a.factor * b.factor
        if a.node is None or b.node is None:
            return self._scaled(factor, b.node if a.node is None else a.node)
        powers, opposed = dict(self._powers_of(a.node)), set()
        for base, exponent in self._powers_of(b.node):
            opposed |= {base} if powers.get(base, 0) * exponent < 0 else set()
            powers[base] = powers.get(base, 0) + exponent
        # Without y, the product (x² y) (1 / x y) would pass through x², which may be out of range.
        cancelled = {base for base, power in powers.items() if not power}
        if cancelled and cancelled == opposed:
            rest = self.mul(self._without(a.node, cancelled), self._without(b.node, cancelled))
            return self._scaled(factor * rest.factor, rest.node)
        args = [Value(1, each) for each in sorted((a.node, b.node))]
        return self._product(factor, powers, lax.mul_p, args)

    def div(self, a: Value, b: Value) -> Value:
        if b.node is None:
            return self._scaled(_quotient(a.factor, b.factor), a.node)
        # Products with one shared reciprocal are far cheaper than several divisions.
        powers = {base: -exponent for base, exponent in self._powers_of(b.node)}
        return self.mul(a, self._product(1 / b.factor, powers, lax.div_p, [ONE, Value(1, b.node)]))

    def sqrt(self, a: Value) -> Value:
        if a.node is None:
            return self._scaled(math.sqrt(a.factor) if a.factor >= 0 else math.nan, None)
        return self.half_power(a, 1)

    def half_power(self, a: Value, halves: int) -> Value:
        """a^(halves / 2), for an odd positive number of halves and an `a` that is not constant.

        It is one node, since the slope of x √x at zero would be 0 × ∞.
        """
        if abs(math.log(abs(a.factor), MAX_FACTOR)) * halves > 4:
            a = self._multiplied(a.factor, a.node)
        factor, base = abs(a.factor) ** (halves / 2), Value(math.copysign(1, a.factor), a.node)
        primitive, args = (
            (lax.pow_p, [base, Value(halves / 2)]) if halves > 1 else (lax.sqrt_p, [base])
        )
        if a.node is not None and self._is_nonnegative(a):
            # The root of x² is |x|, so a product under a root counts as a base of its own.
            return self._product(factor, {a.node: halves / 2}, primitive, args)
        # The square of this root must be NaN where `a` is negative, so it does not cancel.
        return self._scaled(factor, self.node(primitive, args))

    def exp(self, a: Value, params: Any) -> Value:
        """exp(a), known as the reciprocal of exp(-a) if that came first, so that the two cancel."""
        new = len(self.graph.nodes)
        index = self.node(lax.exp_p, [a], params)
        other = self.graph.find(Node(lax.exp_p, (Value(-a.factor, a.node),), params), self.dtype)
        if index == new and other is not None:
            self.graph.products[index] = Product(((other, -1),), frozenset(), True)
            self.graph.with_powers.setdefault(((other, -1),), []).insert(0, index)
        return Value(1, index)

    def power(self, a: Value, exponent: int) -> Value:
        if exponent < 0:
            return self.power(self.div(ONE, a), -exponent)
        if exponent < 2:
            return a if exponent else ONE
        half = self.power(a, exponent // 2)
        return self.mul(self.mul(half, half), self.power(a, exponent % 2))

    def exponent_of(self, a: Value) -> Value | None:
        """z, if `a` is exp(z), as a positive state is in its free coordinate."""
        node = None if a.node is None or a.factor != 1 else self.graph.nodes[a.node]
        return node.args[0] if node and node.primitive is lax.exp_p else None

    def power_of_exp(self, a: Value, exponent: Value) -> Value | None:
        """exp(exponent × log a), if `a` is exp(z) or |unit| exp(z). A power takes far longer."""
        if a.node is None or a.factor != 1:
            return None
        nodes, factors = self.graph.nodes, [a]
        if nodes[a.node].primitive is lax.mul_p:
            factors = [each for each in nodes[a.node].args if each.node is not None]
        kinds = {nodes[each.node or 0].primitive: each for each in factors if each.factor == 1}
        if set(kinds) not in ({lax.exp_p}, {lax.exp_p, lax.abs_p}) or len(kinds) != len(
            nodes[a.node].args
        ):
            return None
        _, (log,), params = nodes[kinds[lax.exp_p].node or 0]
        if lax.abs_p in kinds:
            log = self.add(log, Value(1, self.node(lax.log_p, [kinds[lax.abs_p]], params)))
        product = self.mul(exponent, log)
        return ONE if product == ZERO else self.exp(product, params)

    def dot(self, left: Iterable[Value], right: Iterable[Value]) -> Value:
        total = ZERO
        for a, b in zip(left, right, strict=True):
            total = self.add(total, self.mul(a, b))
        return total

    def _scaled(self, factor: float, node: int | None) -> Value:
        if node is None:
            return Value(float(self.dtype.type(factor)))
        if factor == 0:
            return ZERO
        if 1 / MAX_FACTOR <= abs(factor) <= MAX_FACTOR:
            return Value(factor, node)
        return self._multiplied(factor, node)

    def _multiplied(self, factor: float, node: int | None) -> Value:
        index = self.node(lax.mul_p, (Value(1, node), Value(abs(factor))))
        return Value(-1 if factor < 0 else 1, index)

    def _without(self, node: Any, cancelled: set[int]) -> Value:
        """The product `node`, in its own order, as if the `cancelled` bases were never in it."""
        bases = {base for base, _ in self._powers_of(node)}
        if bases <= cancelled or not bases & cancelled:
            return ONE if bases <= cancelled else Value(1, node)
        primitive, (a, b), _ = self.graph.nodes[node]
        if primitive is lax.div_p:
            return self.div(ONE, self._without(b.node, cancelled))
        return self.mul(self._without(a.node, cancelled), self._without(b.node, cancelled))

    def _is_nonnegative(self, a: Value) -> bool:
        return a.factor >= 0 and (a.node is None or a.node in self.graph.nonnegative)

    def _powers_of(self, node: int) -> Powers:
        known = self.graph.products.get(node)
        return known.powers if known else ((node, 1),)

    def _product(self, factor: float, powers: Any, primitive: Any, args: list[Value]) -> Value:
        """`factor` times the product of `powers`, which `primitive` would compute from `args`."""
        key = tuple(sorted((base, power) for base, power in powers.items() if power))
        if not key or (len(key) == 1 and key[0][1] == 1):
            return self._scaled(factor, key[0][0] if key else None)
        products, equals = self.graph.products, self.graph.with_powers.setdefault(key, [])
        given = {arg.node: products[arg.node] for arg in args if arg.node in products}
        route = frozenset(given).union(*(each.route for each in given.values()))
        # (a b) c may overflow where a (b c) does not, so an equal node must add no partial product.
        for index in () if primitive is lax.pow_p else equals:
            if products[index].direct or products[index].route <= route:
                return self._scaled(factor, index)
        index = self.node(primitive, args)
        if index not in products:
            products[index] = Product(key, route, self._is_direct(key, primitive, args))
            equals.append(index)
        if all(power % 2 == 0 or base in self.graph.nonnegative for base, power in key):
            self.graph.nonnegative.add(index)
        return self._scaled(factor, index)

    def _is_direct(self, key: Powers, primitive: Any, args: list[Value]) -> bool:
        (base, power), *others = key
        products, nodes = self.graph.products, [a.node for a in args if a.node is not None]
        if others or not all(i == base or (i in products and products[i].direct) for i in nodes):
            return False
        return primitive is not lax.mul_p or all(
            self._powers_of(i)[0][1] * power > 0 for i in nodes
        )


def _quotient(a: float, b: float) -> float:
    return a / b if b else a * math.copysign(math.inf, b)
