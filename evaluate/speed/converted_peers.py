"""aihwkit and aihwkit-lightning on the ordinary models, at their nearest settings to "pcm".

Both have 8-bit converters of fixed range on tiles of 512 rows, column scales, weight noise and
output noise. Neither simulates wires or short-term noise here.
"""

import sys
from typing import Any

import numpy as np
import torch
from torch import nn

from evaluate.models.resnet20_peers import linear, resnet
from evaluate.speed import converted_task as task
from evaluate.speed.worker import serve

SHARED = np.load(sys.argv[1])
LABELS = torch.tensor(SHARED["classes"])
torch._dynamo.config.recompile_limit = 256  # noqa: SLF001, RUF100


class Block(nn.Module):
    def __init__(self, qkv: nn.Module, out: nn.Module, up: nn.Module, down: nn.Module) -> None:
        super().__init__()
        self.qkv, self.out, self.up, self.down = qkv, out, up, down
        self.norm = nn.LayerNorm(task.WIDTH, 1e-6, elementwise_affine=False)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        heads = self.qkv(self.norm(x)).unflatten(-1, (3, task.HEADS, -1)).permute(2, 0, 3, 1, 4)
        mixed = nn.functional.scaled_dot_product_attention(*heads)
        x = x + self.out(mixed.transpose(1, 2).flatten(2))
        return x + self.down(self.up(self.norm(x)).relu())


class Mean(nn.Module):
    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return x.mean(1)


def digital(model: str) -> tuple[nn.Module, torch.Tensor]:
    """With its inputs."""
    arrays = {name: torch.tensor(x) for name, x in task.arrays_of(SHARED, model).items()}

    def layer(name: str) -> nn.Module:
        return linear(arrays[f"{name}.weight"], arrays[f"{name}.bias"])

    if model == "resnet":
        return resnet(arrays), arrays["x"].permute(0, 3, 1, 2).contiguous()
    if model == "perceptron":
        return nn.Sequential(layer("first"), nn.ReLU(), layer("last")), arrays["x"]
    blocks = (Block(*(layer(f"{n}.{x}") for x in task.BLOCK_LAYERS)) for n in range(task.BLOCKS))
    return nn.Sequential(layer("first"), *blocks, Mean(), layer("last")), arrays["x"]


def set_periphery(config: Any, fine: bool) -> None:
    forward, ranges = config.forward, config.pre_post.input_range
    forward.inp_res = forward.out_res = 2 ** (task.FINE_BITS if fine else 8) - 2
    forward.out_bound, forward.out_noise = (task.FINE_ADC_RANGE, 0.0) if fine else (10.0, 0.04)
    ranges.enable, ranges.learn_input_range, ranges.init_from_data = True, False, 0
    ranges.init_value = task.FINE_INPUT_RANGE if fine else 4.0
    config.mapping.max_input_size = 512


def on_aihwkit(network: nn.Module, fine: bool) -> nn.Module:
    from aihwkit.inference import GlobalDriftCompensation, PCMLikeNoiseModel
    from aihwkit.nn.conversion import convert_to_analog
    from aihwkit.simulator import configs

    set_periphery(config := configs.TorchInferenceRPUConfig(), fine)
    config.forward.noise_management = configs.NoiseManagementType.NONE
    config.forward.bound_management = configs.BoundManagementType.NONE
    config.mapping.weight_scaling_omega, config.mapping.weight_scaling_columnwise = 1.0, True
    config.mapping.max_output_size = 0
    config.noise_model = PCMLikeNoiseModel(g_max=25.0)
    config.drift_compensation = GlobalDriftCompensation()
    analog = convert_to_analog(network, config).eval()
    if not fine:
        analog.program_analog_weights()
    return analog


def on_lightning(network: nn.Module, fine: bool) -> nn.Module:
    from aihwkit_lightning.nn.conversion import convert_to_analog
    from aihwkit_lightning.simulator import configs

    set_periphery(config := configs.TorchInferenceRPUConfig(), fine)
    if not fine:
        config.modifier.noise_type = configs.WeightNoiseInjectionType.ADD_NORMAL_PER_CHANNEL
        config.modifier.std_dev = 0.04
    return convert_to_analog(network, config).train()


def infer(model: str, batch: int, compiled: bool) -> Any:
    """The cells are programmed once, before any timing."""
    network, x = digital(model)
    analog = on_aihwkit(network, False)
    call = torch.compile(analog, dynamic=False) if compiled else analog

    @torch.no_grad()
    def work() -> int:
        return len(call(x[:batch]).argmax(1))

    return work, np.zeros(0)


def train(model: str, batch: int, compiled: bool) -> Any:
    network, x = digital(model)
    analog = on_lightning(network, False)
    call = torch.compile(analog, dynamic=False) if compiled else analog
    optimizer = torch.optim.SGD(analog.parameters(), task.LEARNING_RATE, fused=True)

    def work() -> int:
        optimizer.zero_grad()
        nn.functional.cross_entropy(call(x[:batch]), LABELS[:batch]).backward()
        optimizer.step()
        return batch

    return work, np.zeros(0)


def check(model: str, of: str) -> Any:
    """aihwkit's "outputs" in inference, or aihwkit-lightning's "scores" or "gradients"."""
    network, x = digital(model)
    analog = (on_aihwkit if of == "outputs" else on_lightning)(network, True)
    for norm in (module for module in analog.modules() if isinstance(module, nn.BatchNorm2d)):
        norm.eval()
    found = analog(x[: task.CHECKED])
    if of != "gradients":
        return lambda: 1, found.detach().numpy()
    nn.functional.cross_entropy(found, LABELS[: task.CHECKED]).backward()
    kernels = (
        (name, p) for name, p in analog.named_parameters() if "weight" in name and p.ndim > 1
    )
    return lambda: 1, task.sample({name: kernel.grad.numpy() for name, kernel in kernels})


serve({"infer": infer, "train": train, "check": check})
