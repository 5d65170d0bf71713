"""The ResNet-20 of `resnet20`, in PyTorch."""

from collections.abc import Mapping

import torch
from torch import nn

Weights = Mapping[str, torch.Tensor]


def convolution(
    weights: Weights, conv: str, norm: str, stride: int = 1, epsilon: float = 1e-5
) -> nn.Module:
    outputs, inputs, size, _ = weights[f"{conv}.weight"].shape
    first = nn.Conv2d(inputs, outputs, size, stride, size // 2, bias=False)
    first.weight.data, second = weights[f"{conv}.weight"].clone(), nn.BatchNorm2d(outputs, epsilon)
    for name in ("weight", "bias", "running_mean", "running_var"):
        getattr(second, name).data = weights[f"{norm}.{name}"].clone()
    return nn.Sequential(first, second)


class Block(nn.Module):
    def __init__(self, weights: Weights, name: str) -> None:
        super().__init__()
        halves = f"{name}.downsample.0.weight" in weights
        self.first = convolution(weights, f"{name}.conv1", f"{name}.bn1", 1 + halves)
        self.second = convolution(weights, f"{name}.conv2", f"{name}.bn2")
        shortcut = f"{name}.downsample.0", f"{name}.downsample.1"
        self.shortcut = convolution(weights, *shortcut, 2) if halves else nn.Identity()

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return (self.second(self.first(x).relu()) + self.shortcut(x)).relu()


def linear(weight: torch.Tensor, bias: torch.Tensor | None = None) -> nn.Module:
    layer = nn.Linear(*weight.shape[::-1], bias=bias is not None)
    layer.load_state_dict({"weight": weight} | ({} if bias is None else {"bias": bias}))
    return layer


def resnet(weights: Weights) -> nn.Module:
    return nn.Sequential(
        convolution(weights, "conv1", "bn1", epsilon=1e-3),
        nn.ReLU(),
        *(Block(weights, f"res{stage}.{block}") for stage in (1, 2, 3) for block in range(3)),
        nn.AdaptiveAvgPool2d(1),
        nn.Flatten(),
        linear(weights["classifier.2.weight"], weights["classifier.2.bias"]),
    )
