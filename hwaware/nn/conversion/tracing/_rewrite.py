"""Running a traced program, with crossbars in place of some of its products."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jaxtyping import Array

from hwaware._random import fold_in
from hwaware.crossbar._internal import straight_through
from hwaware.nn._port import Port
from hwaware.nn.conversion.tracing import _jaxprs as jaxprs
from hwaware.nn.conversion.tracing._search import Index, Inside, Plan, findings
from hwaware.nn.conversion.tracing._sites import Site
from hwaware.nn.conversion.tracing._terms import Counter, shape_of

Cells = tuple[Port, Array | None]
"""An array that is programmed already, and any factors that were folded into its columns."""


@dataclasses.dataclass(frozen=True, eq=False)
class Rewrite:
    """A place in the program: the values of the counters, and the round of each loop around it."""

    cells: Mapping[Site, Cells]
    counters: dict[Counter, Array] = dataclasses.field(default_factory=dict)
    rounds: tuple[Array, ...] = ()

    def run(self, program: Any, plan: Plan, *inputs: Any) -> list[Any]:
        """The program's outputs."""
        jaxpr, constants = jaxprs.opened(program)
        values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *inputs), strict=True))
        last: dict[int, Any] = {id(atom): one for one in jaxpr.eqns for atom in one.invars}
        last |= dict.fromkeys(map(id, jaxpr.outvars))

        def read(atom: Any) -> Any:
            return atom.val if isinstance(atom, core.Literal) else values[atom]

        for number, equation in enumerate(jaxpr.eqns):
            results = self._step(equation, plan.get(number), list(map(read, equation.invars)))
            values.update(zip(equation.outvars, results, strict=True))
            for atom in equation.invars:  # Outside `jit`, every value would stay in memory.
                if last[id(atom)] is equation and not isinstance(atom, core.Literal):
                    values.pop(atom, None)
        return list(map(read, jaxpr.outvars))

    def _step(self, equation: core.JaxprEqn, finding: Any, operands: list[Any]) -> list[Any]:
        if finding in self.cells:
            return [finding.run(operands, *self._cells_of(finding))]
        if isinstance(finding, Index):
            self.counters[finding.counter] = operands[finding.operand]
        if isinstance(finding, Inside) and any(
            one in self.cells or isinstance(one, Index) for one in findings({0: finding})
        ):
            return list(self._nested(equation, finding, operands))
        with equation.ctx.manager:
            return jaxprs.bind(equation.primitive, equation.params, operands)

    def _cells_of(self, site: Site) -> Cells:
        """Its own layer of a stack, with noise that no other read has."""
        cells = self.cells[site]
        for counter in site.term.counters:
            index = jnp.clip(self.counters[counter], 0, counter.size - 1)
            cells = jax.tree.map(lambda leaf, at=index: jnp.asarray(leaf)[at], cells)
        port, gain = cells
        for salt in (list(self.cells).index(site), *self.rounds) if port.key is not None else ():
            port = port.replace(key=fold_in(port.key, salt))
        return port, gain

    def _nested(self, equation: Any, inside: Inside, operands: list[Any]) -> Sequence[Any]:
        name, params = equation.primitive.name, equation.params
        if name == "scan":
            return self._scan(equation, inside, operands)
        if name == "while":
            return self._while(equation, inside, operands)
        if name == "cond":
            each = zip(params["branches"], inside.plans, strict=True)
            branches = [functools.partial(self.run, *pair) for pair in each]
            return jax.lax.switch(operands[0], branches, *operands[1:])
        body = functools.partial(self.run, jaxprs.body_of(equation), inside.plans[0])
        if name in jaxprs.REMATS:
            options = {"prevent_cse": bool(params["prevent_cse"]), "policy": params["policy"]}
            return jax.checkpoint(body, **options)(*operands)
        if name in jaxprs.CALLS:
            return body(*operands)
        # The values are the chip's, and the derivative is the one that the model asks for.
        pairs = zip(body(*operands), jaxprs.bind(equation.primitive, params, operands), strict=True)
        real = functools.partial(jnp.issubdtype, arg2=jnp.inexact)
        return [straight_through(y, own) if real(jnp.result_type(y)) else y for y, own in pairs]

    def _scan(self, equation: Any, inside: Inside, operands: list[Any]) -> list[Any]:
        constants, start, stacks = jaxprs.scan_operands(equation, operands)
        params = equation.params

        def body(carry: list[Any], slices: list[Any]) -> tuple[list[Any], list[Any]]:
            here = self._in_round(slices[0])
            here.counters[inside.counter] = slices[0]  # type: ignore[index]
            results = here.run(params["jaxpr"], inside.plans[0], *constants, *carry, *slices[1:])
            return results[: len(carry)], results[len(carry) :]

        options = {name: params[name] for name in ("reverse", "unroll")}
        carry, ys = jax.lax.scan(body, start, [jnp.arange(params["length"]), *stacks], **options)
        return carry + ys

    def _while(self, equation: Any, inside: Inside, operands: list[Any]) -> list[Any]:
        tested, constants, start = jaxprs.while_operands(equation, operands)
        test, body = equation.params["cond_jaxpr"], equation.params["body_jaxpr"]

        def goes_on(carry: list[Any]) -> Any:
            return self._in_round(carry[0]).run(test, inside.plans[0], *tested, *carry[1:])[0]

        def once(carry: list[Any]) -> list[Any]:
            new = self._in_round(carry[0]).run(body, inside.plans[1], *constants, *carry[1:])
            if shape_of(jaxprs.opened(test)[0].outvars[0]):  # Under `vmap`, each stops by itself.
                going = goes_on(carry)
                spread = (jax.lax.broadcast_in_dim(going, x.shape, range(going.ndim)) for x in new)
                new = list(map(jnp.where, spread, new, carry[1:]))
            return [carry[0] + 1, *new]

        return jax.lax.while_loop(lambda carry: jnp.any(goes_on(carry)), once, [0, *start])[1:]

    def _in_round(self, number: Array) -> "Rewrite":
        return Rewrite(self.cells, dict(self.counters), (*self.rounds, number))
