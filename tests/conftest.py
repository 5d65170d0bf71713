"""Fixtures for real data, ngspice and the command line."""

import functools
import gc
import json
import os
import shutil
import types
from importlib.metadata import version
from pathlib import Path

import hypothesis
import jax
import pytest

from hwaware.circuits._ngspice import run_ngspice
from hwaware.cli import main
from hwaware.cli._machines import keep_compiled_code

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=20, database=None
)
hypothesis.settings.load_profile("seeded")


TINY_RECIPE = Path(__file__).parent / "tiny.toml"


def pytest_addoption(parser):
    meaning = "tell XLA not to optimize machine code: most tests compile far longer than they run"
    parser.addoption("--quick-compiles", action="store_true", help=meaning)


def pytest_configure(config):
    gc.set_threshold(100_000, 20, 100)
    jax.config.update("jax_traceback_in_locations_limit", 0)  # which only profilers read
    if config.getoption("--quick-compiles"):
        flags = ["--xla_backend_optimization_level=0"]
        if version("jaxlib") == "0.10.1":  # XLA aborts on a flag that its release lacks
            flags += ["--xla_cpu_use_fusion_emitters=false"]
            flags += ["--xla_cpu_parallel_codegen_split_count=1"]
        given = os.environ.get("XLA_FLAGS", "").split()
        os.environ["XLA_FLAGS"] = " ".join(dict.fromkeys([*given, *flags]))


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    """Keep out of the user's cache, and let all workers and subprocesses share compiled code."""
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if os.environ.get("PYTEST_XDIST_WORKER") else base
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("HWAWARE_CACHE", str(shared / "cache"))
        keep_compiled_code()
        # Started now with one device, whichever command a test happens to run first.
        jax.devices()
        yield


@pytest.fixture(scope="module", autouse=True)
def _settled_heap():
    """JAX's caches grow to gigabytes, which every full collection would search again."""
    yield
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session")
def trained():
    """A tiny checkpoint of format version 1, trained on synthetic beats from `tiny.toml`."""
    return Path(__file__).parent / "formats" / "1" / "checkpoint"


@pytest.fixture(scope="session")
def tiny_recipe():
    return TINY_RECIPE


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"a skip fails in CI: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def real_data():
    """The folder of real recordings and measurements."""
    folder = os.environ.get("HWAWARE_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("HWAWARE_TEST_DATA does not name a folder of real data")
    return Path(folder).resolve()


@pytest.fixture
def ngspice(tmp_path):
    """A function that runs a netlist in `tmp_path` and returns what ngspice printed."""
    if shutil.which("ngspice") is None:
        pytest.skip("ngspice is not installed")
    return functools.partial(run_ngspice, folder=tmp_path)


@pytest.fixture
def cli(capsys):
    """A function that runs `hwaware ...` in this process: `.code`, `.out`, `.err` and `.json`."""

    def run(*arguments):
        capsys.readouterr()
        code = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        parsed = json.loads(out) if code == 0 and "--json" in arguments else None
        return types.SimpleNamespace(code=code, out=out, err=err, json=parsed)

    return run
