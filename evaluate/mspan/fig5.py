"""Fig. 5 of MSPAN: two's complement against differential storage, in cells and under faults.

Both hold the same trained weights. A differential pair has no code for -8, which becomes -7.
"""

import jax
import numpy as np
from flax import nnx

from evaluate.mspan.study import CHIP, faulty, figures, open_study
from hwaware.crossbar import cell_conductances
from hwaware.nn import tile_shape

LEVELS = (0.0, 1.0)


def main() -> None:
    study, rows = open_study(__doc__), []
    for hardware in (CHIP, CHIP.replace(mapping="differential")):
        model = study.checkpoint.model(hardware)
        weights = sum(kernel.size for kernel in jax.tree.leaves(nnx.state(model, nnx.Param)))
        cells = cell_conductances(np.ones((1, 1)), hardware, jax.random.key(0)).size
        storage = {
            "mapping": hardware.mapping,
            "cells_a_weight": cells,
            "cells": cells * weights,
            "tiles": tile_shape(model)[0],
        }
        results = study.scores(study.checkpoint, [faulty(level, hardware) for level in LEVELS])
        for level, scores in zip(LEVELS, results, strict=True):
            rows.append(
                {**storage, "faults": level, "chips": len(scores.accuracy), **figures(scores)}
            )
    print("Faults are multiples of the paper's rates [the paper: k cells a weight, not 2 (k - 1)]")
    study.table("mspan_fig5", rows)


if __name__ == "__main__":
    main()
