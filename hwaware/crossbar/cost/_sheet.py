"""The cost of a whole chip, added up by layer and by part."""

import dataclasses
from typing import Any

import jax

from hwaware.crossbar.cost._blocks import Block

PARTS = (
    "cells",
    "drivers",
    "multiplexers",
    "mirrors",
    "comparators",
    "accumulators",
    "adcs",
    "neurons",
    "buffers",
    "encoder",
    "counters",
    "leakage",
)


@dataclasses.dataclass(frozen=True, eq=False)
class Cost:
    """What one sample costs on a chip, made by `hwaware.nn.cost`. Its fields are private."""

    _blocks: dict[str, Block]

    @property
    def energy(self) -> float:
        """Joules."""
        return self.to_dict()["energy_j"]

    @property
    def latency(self) -> float:
        """Seconds, with the layers working one after another."""
        return self.to_dict()["latency_s"]

    @property
    def power(self) -> float:
        """Watts while it works: the energy over the latency."""
        return self.energy / self.latency

    @property
    def area(self) -> float:
        """Square metres."""
        return self.to_dict()["area_m2"]

    def to_dict(self) -> dict[str, Any]:
        """What `hwaware cost --json` prints. `breakdown` has "parts" and "layers"."""
        total = _summed(list(self._blocks.values()))
        layers = {name: _summed([block]) for name, block in self._blocks.items()}
        breakdown = {"parts": total.pop("parts"), "layers": layers}
        return {**total, "power_w": total["energy_j"] / total["latency_s"], "breakdown": breakdown}

    def __repr__(self) -> str:
        return f"Cost(energy={self.energy:.4g}, latency={self.latency:.4g}, area={self.area:.4g})"


def cost_of(blocks: dict[str, Block]) -> Cost:
    """The cost of a chip that has these blocks."""
    return Cost({name: jax.tree.map(float, block) for name, block in blocks.items()})


def _summed(blocks: list[Block]) -> dict[str, Any]:
    parts = {
        part: {
            "energy_j": sum(block.energy.get(part, 0.0) for block in blocks),
            "area_m2": sum(block.area.get(part, 0.0) for block in blocks),
        }
        for part in PARTS
    }
    return {
        "energy_j": sum(sum(block.energy.values()) for block in blocks),
        "latency_s": sum(block.seconds for block in blocks),
        "area_m2": sum(sum(block.area.values()) for block in blocks),
        "parts": parts,
    }
