"""Output that nobody reads, as after `hwaware ... | head -1`."""

import contextlib
import io
import os
import subprocess
import sys

import pytest

from hwaware.cli import main

RESPONSE = ["filter", "response", "--memristance", "10000"]


@pytest.fixture
def closed():
    """The writing end of a pipe whose reader has left."""
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer, "w") as stream:
        yield stream


@pytest.mark.parametrize("unbuffered", ["", "1"])
@pytest.mark.parametrize("arguments", [["--help"], ["--version"]])
def test_nothing_is_said_at_exit(closed, arguments, unbuffered):
    done = subprocess.run(
        [sys.executable, "-m", "hwaware", *arguments],
        stdout=closed,
        stderr=subprocess.PIPE,
        env={**os.environ, "PYTHONUNBUFFERED": unbuffered},
    )
    assert (done.returncode, done.stderr) == (0, b"")


@pytest.mark.parametrize("arguments", [RESPONSE, [*RESPONSE, "--json"], ["evaluate", "--help"]])
def test_a_command_that_did_its_work_succeeds(closed, capsys, arguments):
    with contextlib.redirect_stdout(closed):
        assert main(arguments) == 0
    closed.flush()
    assert not capsys.readouterr().err


def test_bad_input_keeps_its_status_and_work_cut_short_is_no_success(closed, monkeypatch):
    closed.reconfigure(line_buffering=True)
    with contextlib.redirect_stderr(closed):
        assert main(["no-such-command"]) == 2

    def stopped(_):
        raise BrokenPipeError

    monkeypatch.setattr("hwaware.cli._filter.main", stopped)
    assert main(RESPONSE) == 141


def test_a_name_that_the_output_cannot_encode_is_escaped(monkeypatch):
    monkeypatch.setattr("hwaware.cli._filter.main", lambda _: print("é1"))
    with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO(), "ascii")) as out:
        assert main(RESPONSE) == 0
    assert out.buffer.getvalue() == b"\\xe91\n"
