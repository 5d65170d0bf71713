"""Following labels through a program, from the values that have them to those made from these."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

from jax.extend import core

from hwaware.nn.conversion.tracing._jaxprs import opened, scan_operands, while_operands

Labels = frozenset[Hashable]
Rule = Callable[[core.JaxprEqn, Labels], Labels]
"""The labels of an operation's results, given those of all its operands."""


def follow(program: Any, given: Sequence[Labels], rule: Rule) -> list[Labels]:
    """The labels of a program's outputs, given those of its last inputs."""
    jaxpr = opened(program)[0]
    known = dict(zip(reversed(jaxpr.invars), reversed(given), strict=False))

    def of(value: Any) -> Labels:
        return Labels() if isinstance(value, core.Literal) else known.get(value, Labels())

    for equation in jaxpr.eqns:
        results = _through(equation, [*map(of, equation.invars)], rule)
        known.update(zip(equation.outvars, results, strict=True))
    return [*map(of, jaxpr.outvars)]


def mark_of(equation: core.JaxprEqn) -> str | None:
    """The name that `jax.ad_checkpoint.checkpoint_name` gave, if this is such an operation."""
    return equation.params["name"] if equation.primitive.name == "name" else None


def _through(equation: core.JaxprEqn, operands: list[Labels], rule: Rule) -> list[Labels]:
    name, params = equation.primitive.name, equation.params
    if name == "scan":
        return _around(params["jaxpr"], *scan_operands(equation, operands), rule)
    if name == "while":
        _, constants, carry = while_operands(equation, operands)
        return _around(params["body_jaxpr"], constants, carry, [], rule)
    bodies = [*core.jaxprs_in_params(params)]
    if bodies and all(len(body.outvars) == len(equation.outvars) for body in bodies):
        each = (follow(body, operands, rule) for body in bodies)
        return [Labels().union(*same) for same in zip(*each, strict=True)]
    return [rule(equation, Labels().union(*operands))] * len(equation.outvars)


def _around(body: Any, constants: list, carry: list, along: list, rule: Rule) -> list[Labels]:
    """A loop, until its carry gains no more."""
    while True:
        results = follow(body, [*constants, *carry, *along], rule)
        before, carry = carry, [old | new for old, new in zip(carry, results, strict=False)]
        if carry == before:
            return carry + results[len(carry) :]
