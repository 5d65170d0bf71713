"""What keeps the importers of snnTorch 1.0, Norse 1.1 and SpikingJelly 2.0 from a NIR graph."""

import collections
import graphlib

import numpy as np

from hwaware.nn._internal import Draft

_STAND_INS = {
    "rectifier": "the rectifier, built from Threshold and Scale nodes (train with rectify=False)",
    "max pool": "the max pool, built from a sum and a Threshold (use a stride)",
}
_NEVER_TAKEN = "I", "LI", "CubaLI", "Scale", "Threshold", "Delay"


def obstacles_in(draft: Draft) -> list[str]:
    """Each cause, with the nodes that it concerns."""
    found = collections.defaultdict[str, list[str]](list)
    found.update({_STAND_INS[kind]: names for kind, names in draft.stand_ins.items()})
    for kind in ("Input", "Output"):
        if len(names := draft.graph.named(kind)) > 1:
            found[f"more than one {kind.lower()}"] = names
    for name, (kind, fields) in draft.graph.nodes.items():
        if kind in _NEVER_TAKEN and name not in draft.made_up:
            found[f"{kind} nodes"].append(name)
        elif kind.startswith("Conv") and (
            fields["groups"] > 1 or np.ptp(fields["weight"].shape[2:])
        ):
            found["grouped or oblong kernels, which need nir.read(type_check=False)"].append(name)
        elif kind.endswith("IF") and any(map(np.ptp, fields.values())):
            found["constants that differ among neurons, which only Norse takes"].append(name)
    try:
        graphlib.TopologicalSorter(draft.graph.sources).prepare()
    except graphlib.CycleError as error:
        found["a loop, which snnTorch refuses or wires wrongly"] = sorted(
            set(error.args[1]) - draft.made_up
        )
    return [f"{cause}: {', '.join(names)}" for cause, names in found.items()]
