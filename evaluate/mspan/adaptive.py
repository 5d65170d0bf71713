"""MSPAN: training with and without the adaptive unit, and the "spiking stall" that it should cure.

A neuron is stalled in a beat if it fires at every time step, and silent if it never fires.
"""

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from evaluate.ecg.inputs import channels
from evaluate.mspan.study import CHIP, figures, open_study
from hwaware.data import Beats
from hwaware.evaluation import network_inputs
from hwaware.nn import LIF, DiSNN, poisson_encode, sigma_delta_encode

STEPS, WATCHED = 800, 64


def spike_counts(model: DiSNN, beats: Beats) -> list[np.ndarray]:
    """For each hidden layer, the spikes of each neuron in each beat.

    The output neurons are left out: the loss asks the right one to fire at every step.
    """
    network = model.network
    signal, side = network_inputs(network, beats)

    def encoded(rates: jax.Array, key: jax.Array) -> jax.Array:
        if network.encoder == "poisson":
            return poisson_encode(rates[None], network.time_steps, key)[0]
        return sigma_delta_encode(rates[None], network.time_steps)[0]

    @nnx.jit
    def run(model: DiSNN, rates: jax.Array, side: jax.Array) -> list[jax.Array]:
        keys = jax.random.split(jax.random.key(0), len(rates))
        spikes, counts = jax.vmap(encoded)(rates, keys), []
        rhythm = jax.vmap(lambda rates, key: encoded(rates, jax.random.fold_in(key, 1)))(side, keys)
        for index, layer in enumerate(model.layers[:-1]):
            if index == len(network.pools):
                spikes = jnp.concatenate([spikes.reshape(*rhythm.shape[:2], -1), rhythm], -1)
            spikes = fired = LIF(network.thresholds[index], network.decay)(layer(spikes))
            if index < len(network.pools):
                pool = network.pools[index]
                spikes = nnx.max_pool(fired, (pool,), (pool,))
                fired = fired[:, :, : pool * spikes.shape[2]]  # the chip skips the rest
            counts.append(fired.sum(1).ravel())
        return counts

    return jax.device_get(run(model, channels(network, signal), side))


def main() -> None:
    study = open_study(__doc__)
    network = study.checkpoint.recipe.network
    watched = study.sample.take(slice(None, None, max(1, len(study.sample) // WATCHED)))
    rows = []
    for changed in (network, network.replace(beta=0, nonnegative=False)):
        checkpoint = study.trained(STEPS, network=changed)
        layers = spike_counts(checkpoint.model(), watched)
        counts = np.concatenate(layers, dtype=float) / network.time_steps
        rows.append(
            {
                "beta": changed.beta,
                **figures(*study.scores(checkpoint, [CHIP])),
                "firing_rate": counts.mean(),
                "silent": (counts == 0).mean(),
                "stalled": (counts == 1).mean(),
                "worst_layer": max((layer == network.time_steps).mean() for layer in layers),
            }
        )
    print(f"One run each, of {checkpoint.step} steps; neurons watched on {len(watched)} beats")
    study.table("mspan_adaptive", rows)


if __name__ == "__main__":
    main()
