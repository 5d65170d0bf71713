"""A model whose weights are split over devices."""

import json
import subprocess
import sys
from pathlib import Path

import pytest


def test_the_losses_are_those_of_one_device_with_less_memory_on_each():
    script = Path(__file__).with_name("split_model.py")
    done = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    one, two, four = json.loads(done.stdout)
    assert two["step"] == pytest.approx(one["step"], rel=1e-3)
    for loss in ("step", "evaluate", "train"):
        assert four[loss] == pytest.approx(one[loss], rel=1e-3)
    assert four["scratch"] < two["scratch"] < one["scratch"] and four["cells"] == one["cells"] / 4
