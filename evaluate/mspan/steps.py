"""MSPAN: accuracy against the epochs of training, and against the time steps of a beat.

An epoch is as many beats as the training split holds. Training batches hold more of the rare
classes than the data does, so they are harder. The network is trained once, and then run for
more or fewer time steps.
"""

import dataclasses

import numpy as np

from evaluate.mspan.study import CHIP, SCORES, figures, open_study
from evaluate.output import figure

SPANS = 20


def main() -> None:
    study = open_study(__doc__)
    recipe = study.checkpoint.recipe
    if not study.metrics:
        raise SystemExit("the checkpoint has no metrics.jsonl")
    per_step = recipe.batch_size / len(study.split.train)
    logged = np.array([(line["step"] * per_step, line["accuracy"]) for line in study.metrics])
    spans = np.array_split(logged, min(SPANS, len(logged)))
    batches = [{"epoch": span[-1, 0], "training batches": span[:, 1].mean()} for span in spans]
    print("[the paper: 80, 90 and 95% at epochs 9, 32 and 75]")
    study.table("mspan_training", batches)
    checks = [
        {
            "epoch": line["step"] * per_step,
            **{f"validation {n}": line["validation"][n] for n in SCORES},
        }
        for line in study.metrics
        if "validation" in line
    ]
    if checks:
        study.table("mspan_validation", checks)

    steps = []
    for count in (2, 4) if study.quick else (5, 10, 25, 50):
        longer = recipe.replace(network=recipe.network.replace(time_steps=count))
        (scores,) = study.scores(dataclasses.replace(study.checkpoint, recipe=longer), [CHIP])
        steps.append({"time steps": count, **figures(scores)})
    print(f"Trained with {recipe.network.time_steps} time steps")
    study.table("mspan_steps", steps)

    with figure(study.out / "mspan_steps.png", 9, 3.2) as drawing:
        left, right = drawing.subplots(1, 2)
        for axes, rows in ((left, checks), (left, batches), (right, steps)):
            x, *names = list(rows[0] if rows else [""])[:3]
            for name in names:
                points = [(row[x], 100 * row[name]) for row in rows]
                axes.plot(*np.transpose(points), "o-", markersize=4, label=name.replace("_", " "))
        right.axhline(100 * study.baseline, color="0.4", ls=":", label="always the commonest class")
        left.set(xlabel="epoch", title="training")
        right.set(xlabel="time steps", title=study.caption)
        for axes in (left, right):
            axes.set(ylabel="%", xlim=(0, None))
            axes.legend()


if __name__ == "__main__":
    main()
