"""aihwkit's side of `pcm_cells`, which runs it in an environment with PyTorch. It prints JSON."""

import json
import sys

import numpy as np
import torch
from aihwkit.inference import GlobalDriftCompensation, PCMLikeNoiseModel
from aihwkit.nn.conversion import convert_to_analog
from aihwkit.simulator.configs import TorchInferenceRPUConfig
from torch import nn

from evaluate.models.resnet20_peers import linear, resnet

SHARED = {name: torch.tensor(array) for name, array in np.load(sys.argv[1]).items()}


def outputs(digital: nn.Module, x: torch.Tensor) -> torch.Tensor:
    """(times, chips, examples, outputs)."""
    config = TorchInferenceRPUConfig()
    config.forward.is_perfect = True
    config.mapping.weight_scaling_omega, config.mapping.weight_scaling_columnwise = 1.0, True
    config.noise_model = PCMLikeNoiseModel(g_max=25.0)
    config.drift_compensation = GlobalDriftCompensation()
    found = []
    for _ in range(SHARED["chips"]):
        model = convert_to_analog(digital, config).eval()
        model.program_analog_weights()
        for time in SHARED["times"].tolist():
            model.drift_analog_weights(time)
            found.append(torch.cat([model(batch) for batch in x.split(50)]))
    return torch.stack(found).unflatten(0, (-1, len(SHARED["times"]))).transpose(0, 1)


@torch.no_grad()
def main() -> None:
    torch.manual_seed(0)
    x, matrix = SHARED["inputs"], SHARED["matrix"]
    misses = outputs(nn.Sequential(linear(matrix.T)), x) - x @ matrix
    errors = misses.norm(dim=-1).mean(-1) / (x @ matrix).norm(dim=-1).mean()
    scores = outputs(resnet(SHARED), SHARED["images"].permute(0, 3, 1, 2))
    right = scores.argmax(-1) == SHARED["labels"]
    print(json.dumps({"error": errors.tolist(), "accuracy": right.float().mean(-1).tolist()}))


if __name__ == "__main__":
    main()
