"""The sensor's speed on many channels, and its memory on a long, fast stream. Run it alone."""

import argparse
import resource
import subprocess
import sys
import time

import jax
import numpy as np

from hwaware.circuits.sensor import Sensor, sense, sense_stream

KEY = jax.random.key(0)


def noise(*shape: int) -> np.ndarray:
    return 40e-6 * np.random.default_rng(0).standard_normal(shape, dtype=np.float32)


def speed(minutes: int) -> None:
    samples, seconds = noise(16, minutes * 60 * 500), []
    for _ in range(4):
        start = time.perf_counter()
        jax.block_until_ready(sense(Sensor(), samples, 500.0, key=KEY))
        seconds.append(time.perf_counter() - start)
    print(
        f"{minutes} min of 16 channels at 500 Hz: {np.median(seconds[1:]):.2f} s once compiled "
        f"({seconds[0]:.2f} s the first time)",
        flush=True,
    )


def stream(minutes: int) -> None:
    chunk, start = noise(400_000), time.perf_counter()
    chunks = (chunk.copy() for _ in range(6 * minutes))
    for _ in sense_stream(Sensor(), chunks, 40_000.0, key=KEY):
        pass
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak / (1e6 if sys.platform == "darwin" else 1e3)
    print(
        f"{minutes} min at 40 kHz ({minutes * 9.6:.0f} MB of samples): "
        f"{time.perf_counter() - start:.1f} s, peak memory {megabytes:.0f} MB"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a minute in place of an hour")
    parser.add_argument("--stream", type=int, metavar="MINUTES", help="only stream this long")
    options = parser.parse_args()
    if options.stream:
        stream(options.stream)
        return
    # Peak memory belongs to a process, and a child inherits it: so children, and those first.
    for minutes in (1, 2) if options.quick else (6, 60):
        subprocess.run([sys.executable, "-m", __spec__.name, "--stream", str(minutes)], check=True)
    speed(1 if options.quick else 60)


if __name__ == "__main__":
    main()
