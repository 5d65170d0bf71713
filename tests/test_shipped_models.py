"""The shipped models' scores on the test beats of six records of MIT-BIH, rich in every class.

The values are those of the released checkpoints, whose scores on all records are in the manual.
"""

import pytest

from hwaware import Hardware
from hwaware.data import load_beats, split_beats
from hwaware.evaluation import evaluate
from hwaware.training import read_checkpoint

pytestmark = pytest.mark.optimized

RECORDS = (100, 200, 208, 209, 213, 232)
FAULTY = {"variation": 1.0, "stuck_lrs": 0.0175, "stuck_hrs": 0.0904}


@pytest.fixture(scope="module")
def records(real_data, tmp_path_factory):
    """Whether a beat is tested does not depend on the other records."""
    folder = tmp_path_factory.mktemp("records")
    for record in RECORDS:
        for file in (real_data / "mitdb").glob(f"{record}.*"):
            (folder / file.name).symlink_to(file)
    return folder


@pytest.mark.filterwarnings("ignore:.*beats are left out")
@pytest.mark.parametrize(
    "name, flaws, beats, accuracy, sensitivity, precision",
    [
        ("mspan", {}, 3186, 91.96, [96.0, 70.8, 95.0, 74.7], [93.7, 81.7, 97.5, 73.7]),
        ("robust", FAULTY, 3186, 97.61, [98.6, 98.1, 96.3, 85.1], [98.9, 96.5, 98.7, 79.4]),
        ("inter-patient", {}, 9905, 94.55, [99.7, 91.0, 97.8, 0], [94.9, 97.7, 88.7, 0]),
    ],
)
def test_scores_on_real_beats(records, name, flaws, beats, accuracy, sensitivity, precision):
    checkpoint = read_checkpoint(name)
    task, hardware = checkpoint.recipe.task, Hardware.preset("mspan").replace(**flaws)
    test = split_beats(load_beats(records, task), task).test
    scores = evaluate(checkpoint.model(), test, hardware).to_dict()
    assert scores["beats"] == beats
    assert 100 * scores["accuracy"] == pytest.approx(accuracy, abs=0.3)
    # Rounding differs between processors, and one beat is 0.7 points of the rarest class.
    for measure, wanted in ("sensitivity", sensitivity), ("precision", precision):
        assert [100 * share for share in scores[measure].values()] == pytest.approx(wanted, abs=1.5)
