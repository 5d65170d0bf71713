"""The door through which sibling packages use this one. Nothing here is promised to users."""

from hwaware.data._cache import cache_folder
from hwaware.data._output import replacing, write_csv
from hwaware.data.ecg.detection._detect import FoundBeats
from hwaware.data.lab._events import Events, read_events
from hwaware.data.lab._measurements import Conditions, read_measurements
from hwaware.data.lab._neural import synthetic_lfp
from hwaware.data.recordings._recording import MAX_SAMPLES
from hwaware.data.settings._python import load_python, names_python, python_file
from hwaware.data.settings._toml import read_settings, write_settings

__all__ = [
    "MAX_SAMPLES",
    "Conditions",
    "Events",
    "FoundBeats",
    "cache_folder",
    "load_python",
    "names_python",
    "python_file",
    "read_events",
    "read_measurements",
    "read_settings",
    "replacing",
    "synthetic_lfp",
    "write_csv",
    "write_settings",
]
