"""The door through which sibling packages use this one. Nothing here is promised to users."""

from hwaware.training._checkpoint import copy_weights, load, read_run
from hwaware.training._saves import digest
from hwaware.training._shipped import expanded, locate
from hwaware.training._step import loss_of

__all__ = ["copy_weights", "digest", "expanded", "load", "locate", "loss_of", "read_run"]
