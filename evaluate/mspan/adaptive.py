"""MSPAN: training with and without the adaptive unit, and the "spiking stall" that it should cure.

A neuron is stalled in a beat if it fires at every time step, and silent if it never fires.
"""

import jax
import numpy as np

from evaluate.mspan.study import CHIP, figures, open_study
from hwaware.data import Beats
from hwaware.evaluation import network_inputs
from hwaware.nn import DiSNN
from hwaware.nn.metering._spikes import spike_trains

STEPS, WATCHED = 800, 64


def spike_counts(model: DiSNN, beats: Beats) -> list[np.ndarray]:
    """For each layer, the spikes of each neuron in each beat."""
    keys = jax.random.split(jax.random.key(0), len(beats))
    inputs = model._synapses(), *network_inputs(model.network, beats), keys
    trains = jax.jit(spike_trains, static_argnums=(0, 1))(model.network, model._plan, *inputs)
    return [np.bitwise_count(np.asarray(fired)).sum(0) for _, fired in trains]


def main() -> None:
    study = open_study(__doc__)
    network = study.checkpoint.recipe.network
    watched = study.sample.take(slice(None, None, max(1, len(study.sample) // WATCHED)))
    rows = []
    for changed in (network, network.replace(beta=0, nonnegative=False)):
        checkpoint = study.trained(STEPS, network=changed)
        # The output neurons are left out: the loss asks the right one to fire at every step.
        layers = spike_counts(checkpoint.model(), watched)[:-1]
        counts = np.concatenate(layers) / network.time_steps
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
