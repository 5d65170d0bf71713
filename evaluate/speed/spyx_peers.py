"""Spyx's side of the benchmark, run in the peers' environment on the file of shared inputs."""

import functools
import os
import sys
from typing import Any

import jax
import numpy as np
import optax
import spyx
from flax import nnx
from jax.sharding import PartitionSpec

from evaluate.speed.recurrent_task import BATCH, DECAY, SIZES, late_reset
from evaluate.speed.worker import serve

SHARED = dict(np.load(sys.argv[1]))


class Network(nnx.Module):
    def __init__(self, hoisted: bool) -> None:
        rngs, self.hoisted = nnx.Rngs(0), hoisted
        self.first, self.last = (
            nnx.Linear(*SIZES[name], use_bias=False, rngs=rngs) for name in ("w_in", "w_out")
        )
        self.cell = spyx.nn.RLIF(SIZES["w_in"][1:], DECAY, activation=spyx.axn.arctan(), rngs=rngs)
        self.cell.beta = nnx.Variable(self.cell.beta[...])  # not learned, as on the other sides
        self.first.kernel[...], self.last.kernel[...] = SHARED["w_in"], SHARED["w_out"]
        self.cell.recurrent_w[...] = late_reset(SHARED["w_back"])

    def __call__(self, x: jax.Array) -> jax.Array:
        x = x.swapaxes(0, 1)
        if self.hoisted:
            return self.last(spyx.nn.run(self.cell, self.first(x))[0]).mean(0)
        return self.last(spyx.nn.run(spyx.nn.Sequential(self.first, self.cell), x)[0]).mean(0)


def recurrent(split: bool, hoisted: bool) -> Any:
    if split and jax.config.jax_num_cpu_devices < 0:
        jax.config.update("jax_num_cpu_devices", len(os.sched_getaffinity(0)))
    graph, weights, rest = nnx.split(model := Network(hoisted), nnx.Param, ...)
    optimizer, random = optax.adam(1e-5), np.random.default_rng(0)
    state = jax.tree.map(np.asarray, (weights, optimizer.init(weights)))

    def step(state: Any, x: jax.Array, labels: jax.Array) -> Any:
        def loss(weights: Any) -> jax.Array:
            scores = nnx.merge(graph, weights, rest, copy=True)(x)
            return optax.softmax_cross_entropy_with_integer_labels(scores, labels).mean()

        gradient = jax.grad(loss)(state[0])
        gradient = jax.lax.pmean(gradient, "cores") if split else gradient
        change, moments = optimizer.update(gradient, state[1])
        return optax.apply_updates(state[0], change), moments

    if split:
        whole, parts = PartitionSpec(), PartitionSpec("cores")
        mesh = jax.sharding.Mesh(np.array(jax.devices()), ("cores",))
        specs = {"in_specs": (whole, parts, parts), "out_specs": whole, "check_vma": False}
        step = functools.partial(jax.shard_map, mesh=mesh, **specs)(step)
    compiled = jax.jit(step, compiler_options={"xla_cpu_prefer_vector_width": 512})

    def work() -> int:
        nonlocal state
        for chosen in random.integers(len(SHARED["digits"]), size=(4, BATCH)):
            state = compiled(state, SHARED["trains"][chosen], SHARED["digits"][chosen])
        jax.block_until_ready(state)
        return 4 * BATCH

    # Its spikes come out one step late, so it gets one more step, whose first output is silent.
    x = np.pad(SHARED["trains"][:BATCH], ((0, 0), (0, 1), (0, 0)))
    return work, np.asarray(model(x)) * x.shape[1] / (x.shape[1] - 1)


serve({"recurrent": recurrent})
