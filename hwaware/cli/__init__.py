"""The `hwaware` command. Nothing heavy is imported until a command is chosen."""

import atexit
import contextlib
import gc
import importlib
import io
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

from hwaware._errors import InputError, cause_of, unknown

__all__ = ["main"]

_COMMANDS = {
    "train": "Train a model of your own, or a spiking network, through simulated chips.",
    "evaluate": "Score a model on simulated chips.",
    "sweep": "Score a model over a grid of hardware settings.",
    "sensitivity": "Show which flaws cost accuracy, and in which layers.",
    "classify": "Find and label the beats of an ECG recording.",
    "cost": "Estimate a model's energy, latency, power and area.",
    "layers": "Show the tiles of each weight, and what stays digital.",
    "report": "Write one HTML page: scores, robustness and cost.",
    "export": "Write a model as cell states, an ngspice netlist or a NIR graph.",
    "device": "Show a device, plot it, or find the pulse that programs it.",
    "fit": "Fit a device model, or a whole array's circuit, to measurements.",
    "filter": "Analyse, design or apply the memristor-tuned band-pass filter.",
    "sense": "Detect events in a recording with the memristive integrating sensor.",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status: 0, 2 for bad input, or 130 if interrupted.

    A closed pipe ends it quietly: with 141 if that cut its work short, and else as usual.
    """
    arguments = list(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        # A file's name may have letters that the output's encoding lacks.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return _run(arguments)
    except BrokenPipeError:
        return 0 if {"-h", "--help", "--version"} & set(arguments) else 141
    except (InputError, OSError) as error:
        _tell(f"hwaware: error: {error}")
        return 2
    except (RuntimeError, ValueError) as error:
        if (cause := cause_of(error)) is None:
            raise
        _tell(f"hwaware: error: {cause}")
        return 2
    except KeyboardInterrupt as interruption:
        _tell(": ".join(map(str, ("hwaware: interrupted", *interruption.args))))
        return 130
    except SystemExit as stop:
        return int(stop.code or 0)
    finally:
        _flush_or_discard()


def _run(arguments: list[str]) -> int:
    if not arguments:
        _tell(_usage())
        return 2
    if arguments[0] in ("-h", "--help"):
        print(_usage())
    elif arguments[0] == "--version":
        from importlib.metadata import version

        print("hwaware", version("hwaware"))
    elif arguments[0] not in _COMMANDS:
        raise unknown("command", arguments[0], _COMMANDS)
    else:
        with warnings.catch_warnings(), _rare_collections():
            warnings.showwarning = _show_warning
            _hush_the_cache()
            importlib.import_module("hwaware.cli._machines").keep_compiled_code()
            importlib.import_module(f"hwaware.cli._{arguments[0]}").main(arguments[1:])
    return 0


@contextlib.contextmanager
def _rare_collections() -> Iterator[None]:
    """Imports and tracing make millions of objects that live on. By default Python would spend a
    tenth of its time in searching them for cycles, and as much again at exit."""
    usual = gc.get_threshold()
    atexit.unregister(gc.freeze)  # of an earlier call
    atexit.register(gc.freeze)
    gc.set_threshold(max(usual[0], 50_000) if usual[0] else 0, *usual[1:])
    try:
        yield
    finally:
        gc.set_threshold(*usual)


def _hush_the_cache() -> None:
    """For each program that it loads from the cache, this jaxlib logs pages about a mismatch of
    processors, having taken its own tuning flags for features. Real failures still raise."""
    from importlib.metadata import version

    if version("jaxlib") == "0.10.1" and os.environ.get("TF_CPP_MIN_LOG_LEVEL", "1") == "1":
        os.environ["TF_CPP_MIN_LOG_LEVEL"] = "3"


def _flush_or_discard() -> None:
    """Leave no output that cannot be written: Python would complain of it at exit."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            with Path(os.devnull).open("w") as nowhere, contextlib.suppress(OSError):
                os.dup2(nowhere.fileno(), stream.fileno())


def _usage() -> str:
    commands = "\n".join(f"  {name:<12} {summary}" for name, summary in _COMMANDS.items())
    return (
        "usage: hwaware COMMAND [OPTIONS]\n\n"
        "Hardware-aware training and memristor circuits, in JAX.\n\n"
        f"{commands}\n\n"
        "`hwaware COMMAND --help` lists a command's options."
    )


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    _tell(f"hwaware: warning: {message}")


def _tell(message: str) -> None:
    with contextlib.suppress(BrokenPipeError):
        print(message, file=sys.stderr)
