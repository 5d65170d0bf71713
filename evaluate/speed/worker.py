"""A process that sets up jobs and times them on request, so that the two sides can alternate.

A job is a function that does the set-up and returns `(work, check)`. Each call of `work` does some
work and returns how many units that was. `check` is an array that both sides must agree on.
"""

import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

BATCH = 32


def serve(jobs: dict[str, Callable[..., Any]]) -> None:
    """Answer one JSON line for each that comes in."""
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    ready: dict[str, Callable[[], int]] = {}
    for line in sys.stdin:
        request = json.loads(line)
        name = json.dumps([request["job"], request["settings"]])
        answer: dict[str, Any] = {}
        if name not in ready:
            began = time.perf_counter()
            ready[name], check = jobs[request["job"]](**request["settings"])
            ready[name]()
            answer = {"first_s": time.perf_counter() - began, "check": check.tolist()}
        else:
            began, units = time.perf_counter(), 0
            while not units or time.perf_counter() - began < request["seconds"]:
                units += ready[name]()
            answer["rate"] = units / (time.perf_counter() - began)
        answer["peak_gb"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(json.dumps(answer), file=answers, flush=True)


class Worker:
    """The other end of `serve`."""

    def __init__(
        self,
        python: str | Path,
        side: str,
        inputs: Path,
        cores: int,
        variables: Mapping[str, Any] | None = None,
    ) -> None:
        command = [python, "-m", f"evaluate.speed.{side}", inputs]
        allowed = sorted(os.sched_getaffinity(0))[:cores]
        options: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        options["env"] = os.environ | {name: str(x) for name, x in (variables or {}).items()}
        self._process = subprocess.Popen(
            command, cwd=Path(__file__).parents[2], text=True, **options
        )
        os.sched_setaffinity(self._process.pid, allowed)  # long before it starts any thread

    def ask(self, job: str, settings: dict[str, Any], seconds: float = 0) -> dict[str, Any]:
        """Set a job up if it is new, and otherwise time it."""
        request = {"job": job, "settings": settings, "seconds": seconds}
        print(json.dumps(request), file=self._process.stdin, flush=True)
        if not (line := self._process.stdout.readline()):
            raise RuntimeError(f"the worker stopped in {job} with {settings}")
        return json.loads(line)

    def close(self) -> None:
        """End the process."""
        self._process.communicate()
