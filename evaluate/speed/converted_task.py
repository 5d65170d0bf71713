"""The ordinary models of the benchmark: random weights in PyTorch's layout, and synthetic inputs.

The transformer has four pre-norm blocks of width 256, with 3.2 million weights, on 64 tokens.
"""

from collections.abc import Mapping

import numpy as np

INPUTS = {"resnet": (32, 32, 3), "perceptron": (784,), "transformer": (64, 64)}
WIDTH, HEADS, BLOCKS, CLASSES = 256, 4, 4, 10
EXAMPLES, CHECKED, LEARNING_RATE = 512, 16, 1e-4
AS_THE_PEER = "pcm with the peer's effects"  # without wires and short-term noise
BLOCK_LAYERS = {"qkv": (3, 1), "out": (1, 1), "up": (4, 1), "down": (1, 4)}  # in widths
# For the check, both sides read without noise, through converters that are fine and never clip.
FINE_BITS, FINE_INPUT_RANGE, FINE_ADC_RANGE = 16, 16.0, 16.0


def shapes() -> dict[str, dict[str, tuple[int, ...]]]:
    resnet = {"conv1": (16, 3, 3, 3), "classifier.2": (CLASSES, 64)}
    for stage, width in enumerate((16, 32, 64), 1):
        for block in range(3):
            name, before = f"res{stage}.{block}", width // (1 + (stage > 1 and block == 0))
            resnet |= {
                f"{name}.conv1": (width, before, 3, 3),
                f"{name}.conv2": (width, width, 3, 3),
            }
            if before != width:
                resnet[f"{name}.downsample.0"] = width, before, 1, 1
    blocks = {
        f"{block}.{name}": (WIDTH * outputs, WIDTH * inputs)
        for block in range(BLOCKS)
        for name, (outputs, inputs) in BLOCK_LAYERS.items()
    }
    return {
        "resnet": resnet,
        "perceptron": {"first": (256, 784), "last": (CLASSES, 256)},
        "transformer": {"first": (WIDTH, 64), **blocks, "last": (CLASSES, WIDTH)},
    }


def converted_inputs(random: np.random.Generator) -> dict[str, np.ndarray]:
    arrays = {}
    for model, layers in shapes().items():
        own = {"x": random.normal(size=(EXAMPLES, *INPUTS[model]))}
        for name, shape in layers.items():
            own[f"{name}.weight"] = random.normal(size=shape) / np.sqrt(np.prod(shape[1:]))
            norm = name.replace("conv", "bn").replace("downsample.0", "downsample.1")
            starts = {"bias": 0, "weight": 1, "running_mean": 0, "running_var": 1}
            for part in starts if len(shape) == 4 else ["bias"]:
                own[f"{norm}.{part}"] = np.full(shape[0], starts[part])
        arrays |= {f"{model}/{name}": array.astype(np.float32) for name, array in own.items()}
    return arrays | {"classes": random.integers(0, CLASSES, EXAMPLES)}


def arrays_of(shared: Mapping[str, np.ndarray], model: str) -> dict[str, np.ndarray]:
    """The model's weights, and its inputs as "x"."""
    return {name.split("/")[1]: shared[name] for name in shared if name.startswith(f"{model}/")}


def sample(gradients: Mapping[str, np.ndarray]) -> np.ndarray:
    """Some entries from the gradient of each kernel, `(outputs, inputs, *taps)`, by dotted path."""
    paths = sorted(
        gradients, key=lambda path: [part.zfill(9 * part.isdigit()) for part in path.split(".")]
    )
    return np.concatenate([gradients[x].ravel()[:: gradients[x].size // 100 + 1] for x in paths])
