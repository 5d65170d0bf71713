"""Time 1000 transients of filters built to tolerance, beside ngspice at the same accuracy.

Both simulate the rails and the live memristor. Each takes the fewest steps a sample that keep
a few of the parts within 1% RMS of a finely stepped ngspice run. Run it on an idle machine.
"""

import argparse
import re
import time
from collections.abc import Callable

import jax
import numpy as np

from hwaware.circuits import printed_tables, run_ngspice
from hwaware.circuits.bandpass import BandPass, Tolerance, netlist, sample_parts, transient

PARTS, CHECKED, FS, SECONDS, ACCURACY = 1000, 8, 256.0, 2, 0.01
TIMES = np.arange(SECONDS * FS + 1) / FS
SIGNAL = sum(0.04 * np.sin(2 * np.pi * hertz * TIMES) for hertz in (2.0, 8.3, 13.0, 50.0))


def ours(substeps: int) -> Callable[[BandPass], jax.Array]:
    return jax.jit(jax.vmap(lambda part: transient(part, SIGNAL, FS, substeps=substeps).output))


def theirs(parts: list[BandPass], substeps: int) -> np.ndarray:
    printed = (run_ngspice(netlist(part, SIGNAL, FS, substeps=substeps)) for part in parts)
    return np.array([np.interp(TIMES, *printed_tables(text)[0][:2]) for text in printed])


def fewest_steps(run: Callable[[int], np.ndarray], truth: np.ndarray) -> tuple[int, float]:
    for substeps in range(1, 33):
        squares = np.mean((run(substeps) - truth) ** 2, axis=1) / np.mean(truth**2, axis=1)
        if (error := np.sqrt(squares.max())) <= ACCURACY:
            return substeps, error
    raise SystemExit(f"the error stays at {error:.2%}")


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="run 20 parts in ngspice, and scale")
    count = 20 if parser.parse_args().quick else PARTS
    jax.config.update("jax_enable_compilation_cache", False)

    tolerance = Tolerance(resistor=0.01, capacitor=0.05, memristor=0.05)
    parts = sample_parts(BandPass(memristance=10e3), tolerance, jax.random.key(0), PARTS)
    on_host = jax.device_get(parts)
    each = [jax.tree.map(lambda leaf, at=at: float(leaf[at]), on_host) for at in range(count)]
    truth = theirs(each[:CHECKED], 32)
    steps, error = fewest_steps(lambda n: np.asarray(ours(n)(parts))[:CHECKED], truth)
    spice_steps, spice_error = fewest_steps(lambda n: theirs(each[:CHECKED], n), truth)

    jax.clear_caches()
    run = ours(steps)
    first = seconds(lambda: run(parts))
    warm = np.median([seconds(lambda: run(parts)) for _ in range(9)])
    decks = [netlist(part, SIGNAL, FS, substeps=spice_steps) for part in each]
    printed: list[str] = []
    spice = seconds(lambda: printed.extend(map(run_ngspice, decks))) * PARTS / count
    reported = (re.findall(r"Total analysis time \(seconds\) = ([\d.]+)", text) for text in printed)
    solving = sum(float(found[0]) for found in reported) * PARTS / count

    print(f"{PARTS} transients of {SECONDS} s at {FS:g} Hz; ngspice ran {count} of them")
    print(f"hwaware: {steps} steps a sample, worst error {error:.2%}")
    print(f"  {warm:.4f} s, or {first:.2f} s with compilation")
    print(f"ngspice: {spice_steps} steps a sample, worst error {spice_error:.2%}")
    print(f"  {spice:.1f} s, of which it reports {solving:.1f} s as analysis")
    print(f"speed-up: {spice / warm:.0f}x; {solving / warm:.0f}x on analysis alone; ", end="")
    print(f"{spice / first:.0f}x with compilation")


if __name__ == "__main__":
    main()
