"""The control signals that take a layer through some time steps, as ngspice sources."""

from typing import NamedTuple

import numpy as np

from hwaware.crossbar._internal import Layout, count_slots

Pulses = list[tuple[float, float]]  # the seconds at which each starts and ends


class Schedule(NamedTuple):
    """When each signal is high.

    Attributes:
        ticks: The clock cycle that opens each step, and one that closes the last.
        groups: For each group of rows, the round in which it is read, by step.
        slots: For each read across a tile, when its columns are selected.
        hand_ons: When the accumulators drive the neurons.
    """

    ticks: Pulses
    groups: list[dict[int, tuple[float, float]]]
    slots: list[Pulses]
    hand_ons: Pulses


def schedule_of(
    spikes: np.ndarray, layout: Layout, cycle: float, read: float, accumulates: bool
) -> Schedule:
    """Each tile works through its own queue of the groups that carry a spike."""
    rows, slots, now = layout.read[0], count_slots(layout), 0.0
    plan = Schedule([], [{} for _ in range(layout.reads[0])], [[] for _ in range(slots)], [])
    for step, inputs in enumerate(spikes):
        plan.ticks.append((now, now := now + cycle))
        active = np.unique(np.flatnonzero(inputs) // rows)
        queues = [active[active * rows // layout.used[0] == n] for n in range(layout.tiles[0])]
        for turn in range(max(map(len, queues))):
            start = now
            for slot in plan.slots:
                slot.append((now, now := now + read))
            for queue in queues:
                if turn < len(queue):
                    plan.groups[queue[turn]][step] = start, now
        if accumulates and len(active):
            plan.hand_ons.append((now, now := now + read))
    plan.ticks.append((now, now + cycle))
    return plan


def source(node: str, pulses: Pulses, edge: float, volts: float = 1.0) -> list[str]:
    """A source that is at `volts` in the pulses, and else at 0. Each edge starts on time."""
    joined: Pulses = []
    for start, end in pulses:
        joined.append((joined.pop()[0] if joined and joined[-1][1] == start else start, end))
    corners = [
        f"+ {a!r} 0 {a + edge!r} {volts!r} {b!r} {volts!r} {b + edge!r} 0" for a, b in joined
    ]
    return [f"V{node} {node} 0 PWL(", *corners, "+ )"] if corners else [f"V{node} {node} 0 0"]
