"""The recurrent network of the benchmark, and its synthetic examples.

Leaky neurons with a reset by subtraction and an arctan surrogate feed themselves, all to all. The
scores are a linear layer's mean over time.
"""

import numpy as np

SIZES = {"w_in": (128, 256), "w_back": (256, 256), "w_out": (256, 10)}
SEQUENCES, LENGTH, BATCH = 256, 100, 64
DECAY, CODE = 0.9, 0.0237  # the weight of one 4-bit code, with which no sum ties the threshold


def recurrent_inputs(random: np.random.Generator) -> dict[str, np.ndarray]:
    weights = {name: CODE * random.integers(-7, 8, size) for name, size in SIZES.items()}
    trains = random.random((SEQUENCES, LENGTH, SIZES["w_in"][0])) < 0.1
    arrays = {name: x.astype(np.float32) for name, x in {**weights, "trains": trains}.items()}
    return arrays | {"digits": random.integers(0, 10, SEQUENCES)}


def late_reset(w_back: np.ndarray) -> np.ndarray:
    """The feedback that gives the same spikes where the threshold is subtracted after the leak."""
    return w_back + (1 - DECAY) * np.eye(len(w_back), dtype=w_back.dtype)
