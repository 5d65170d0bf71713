"""The peers' side of the benchmark, run in their own environment on the file of shared inputs.

They get every saving that is open to them: each layer runs over all time steps as one batch, the
two kernels of a layer are folded into one, and `torch.compile` takes either the neurons' time loop
or the whole network.
"""

import logging
import sys
from typing import Any

import numpy as np
import torch

from evaluate.speed import recurrent_task as task
from evaluate.speed.worker import BATCH, serve

SHARED = np.load(sys.argv[1])
THRESHOLDS, POOLS = SHARED["thresholds"].tolist(), SHARED["pools"].tolist()
STEPS, DECAY, BETA = int(SHARED["steps"]), float(SHARED["decay"]), float(SHARED["beta"])
X, LABELS = torch.tensor(SHARED["x"]), torch.tensor(SHARED["labels"]).long()
NEURONS: dict[tuple[str, bool], Any] = {}

# Without this, SpikingJelly's surrogate does not compile.
torch._dynamo.config.specialize_float = True  # noqa: SLF001, RUF100


class Rectangle(torch.autograd.Function):
    """A step at 0, whose gradient is a rectangle of width 1."""

    @staticmethod
    def forward(context: Any, x: torch.Tensor) -> torch.Tensor:
        context.save_for_backward(x)
        return (x >= 0).float()

    @staticmethod
    def backward(context: Any, gradient: torch.Tensor) -> torch.Tensor:
        return gradient * (context.saved_tensors[0].abs() <= 0.5)


def neurons(library: str, compiled: bool) -> Any:
    """A function from (time, neurons) currents, in thresholds, to spikes."""
    if library == "snntorch":
        import snntorch

        cell = snntorch.Leaky(DECAY, spike_grad=Rectangle.apply, reset_mechanism="zero")

        def run(currents: torch.Tensor) -> torch.Tensor:
            membrane, spikes = torch.zeros_like(currents[0]), []
            cell.mem = membrane
            for current in currents.relu().unbind():
                spike, membrane = cell(current, membrane)
                spikes.append(spike)
            return torch.stack(spikes)
    else:
        from spikingjelly.activation_based import neuron, surrogate

        slope = surrogate.Rect(alpha=1.0)
        options = {"decay_input": False, "detach_reset": True, "step_mode": "m"}
        node = neuron.LIFNode(1 / (1 - DECAY), surrogate_function=slope, **options)

        def run(currents: torch.Tensor) -> torch.Tensor:
            node.v = torch.zeros_like(currents[0])
            return node(currents.relu())

    return NEURONS.setdefault(
        (library, compiled), torch.compile(run, dynamic=True) if compiled else run
    )


class Network(torch.nn.Module):
    """The DiSNN, channels last, which is oneDNN's quickest layout."""

    def __init__(self, library: str, compiled: str, analog: bool) -> None:
        super().__init__()
        self.fire, self.layers = neurons(library, compiled == "neurons"), torch.nn.ModuleList()
        for index, threshold in enumerate(THRESHOLDS):
            own, adaptive = (SHARED[f"layers.{index}.{n}"] for n in ("kernel", "adaptive_kernel"))
            weight = torch.tensor((own - BETA * adaptive).T / threshold)
            if weight.ndim == 3:
                layer = torch.nn.Conv2d(
                    weight.shape[1], len(weight), (1, weight.shape[2]), bias=False
                )
                weight = weight[:, :, None].contiguous(memory_format=torch.channels_last)
            else:
                layer = torch.nn.Linear(weight.shape[1], len(weight), bias=False)
            layer.weight.data = weight if weight.ndim == 4 and not analog else weight.contiguous()
            self.layers.append(layer)
        if analog:
            from aihwkit_lightning.nn.conversion import convert_to_analog

            self.layers = convert_to_analog(
                self.layers, nearest_settings(), ensure_analog_root=False
            )
        if compiled == "whole":
            self.compile(dynamic=False)

    def forward(self, spikes: torch.Tensor) -> torch.Tensor:
        x = spikes.reshape(-1, 1, spikes.shape[-1], 1)
        for layer, pool in zip(self.layers, POOLS, strict=False):
            x = layer(x.permute(0, 3, 1, 2)).permute(0, 2, 3, 1)
            x = self.fire(x.reshape(STEPS, -1)).reshape(x.shape)
            if pool > 1:
                x = torch.max_pool2d(x.permute(0, 3, 1, 2), (1, pool)).permute(0, 2, 3, 1)
        x = x.flatten(1)
        for layer in self.layers[len(POOLS) :]:
            x = self.fire(layer(x).reshape(STEPS, -1)).reshape(len(x), -1)
        return x.reshape(STEPS, -1, x.shape[-1]).mean(0)


def nearest_settings() -> Any:
    """4-bit weights, weight noise and 128-row tiles. It has no stuck cells and no wires."""
    from aihwkit_lightning.simulator import configs

    settings = configs.TorchInferenceRPUConfig()
    settings.modifier.quantization_type = configs.WeightQuantizationType.DISCRETIZE
    settings.modifier.noise_type = configs.WeightNoiseInjectionType.ADD_NORMAL
    settings.modifier.res, settings.modifier.std_dev = 2**4 - 2, 0.1
    settings.mapping.max_input_size = 128
    settings.pre_post.input_range.enable = False
    return settings


def poisson(x: torch.Tensor) -> torch.Tensor:
    return (torch.rand(STEPS, *x.shape) < x).float()


def rates(network: Network) -> np.ndarray:
    """The output rates for the shared weights and input spikes."""
    return network(torch.tensor(SHARED["spikes"])).detach().numpy()


def train(library: str, compiled: str, analog: bool = False) -> Any:
    network = Network(library, compiled, analog)
    optimizer = torch.optim.Adam(network.parameters(), 1e-5, fused=not analog)

    def work() -> int:
        chosen = torch.randint(len(X), (BATCH,))
        loss = torch.nn.functional.cross_entropy(10 * network(poisson(X[chosen])), LABELS[chosen])
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        return BATCH

    return work, np.zeros(0) if analog else rates(network)


def evaluate(library: str, compiled: str, beats: int, chips: int = 1, analog: bool = False) -> Any:
    network = Network(library, compiled, analog).eval()
    trained = [layer.weight.detach().clone() for layer in network.layers]

    @torch.no_grad()
    def work() -> int:
        for _ in range(chips):
            for layer, weight in zip(network.layers, trained, strict=True) if analog else ():
                layer.weight.copy_(weight * (0.5 + torch.rand_like(weight)))
            for x in X[:beats].split(BATCH):
                network(poisson(x)).argmax(1)
        return beats * chips

    with torch.no_grad():
        return work, np.zeros(0) if analog else rates(network)


def recurrent(library: str, compiled: bool) -> Any:
    """The first and the last layer take all time steps at once."""
    first, last = (torch.nn.Parameter(torch.tensor(SHARED[n])) for n in ("w_in", "w_out"))
    trains, digits = torch.tensor(SHARED["trains"]), torch.tensor(SHARED["digits"])
    if library == "snntorch":
        import snntorch

        cell = snntorch.RLeaky(task.DECAY, linear_features=first.shape[1])
        back = torch.nn.Parameter(torch.tensor(task.late_reset(SHARED["w_back"]).T.copy()))
        cell.recurrent.weight, cell.recurrent.bias, step = back, None, cell
    else:
        from spikingjelly.activation_based import neuron, surrogate

        options = {"decay_input": False, "detach_reset": True, "v_reset": None}
        node = neuron.LIFNode(1 / (1 - task.DECAY), surrogate_function=surrogate.ATan(), **options)
        back = torch.nn.Parameter(torch.tensor(SHARED["w_back"]))

        def step(current: torch.Tensor, spikes: torch.Tensor, membrane: torch.Tensor) -> Any:
            node.v = membrane
            return node(torch.addmm(current, spikes, back)), node.v

    step = torch.compile(step, dynamic=False) if compiled else step
    optimizer = torch.optim.Adam([first, back, last], 1e-5, fused=True)

    def scores(x: torch.Tensor) -> torch.Tensor:
        currents, fired = x.swapaxes(0, 1) @ first, []
        spikes, membrane = torch.zeros_like(currents[0]), torch.zeros_like(currents[0])
        for current in currents.unbind():
            spikes, membrane = step(current, spikes, membrane)
            fired.append(spikes)
        return (torch.stack(fired) @ last).mean(0)

    def work() -> int:
        chosen = torch.randint(len(digits), (task.BATCH,))
        loss = torch.nn.functional.cross_entropy(scores(trains[chosen]), digits[chosen])
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        return task.BATCH

    return work, scores(trains[: task.BATCH]).detach().numpy()


def wires(unit_inputs: bool) -> Any:
    import badcrossbar

    logging.disable(logging.INFO)
    g, volts, (r_row, r_col) = SHARED["g"], SHARED["volts"], SHARED["ohms"]
    options = {"r_i_word_line": r_row, "r_i_bit_line": r_col}

    def currents() -> np.ndarray:
        applied = np.eye(len(g)) if unit_inputs else volts.T
        solved = badcrossbar.compute(
            applied, 1 / g, node_voltages=False, all_currents=False, **options
        )
        return volts @ solved.currents.output if unit_inputs else solved.currents.output

    return lambda: int(currents().size > 0), currents()[:4]


serve({"train": train, "evaluate": evaluate, "recurrent": recurrent, "wires": wires})
