"""The door through which sibling packages use this one. Nothing here is promised to users."""

from hwaware.export._cells import write_cells
from hwaware.export._nir import to_nir, write_nir
from hwaware.export._spice import write_netlist

__all__ = ["to_nir", "write_cells", "write_netlist", "write_nir"]
