"""Fig. 11 of MSPAN: conductance variation and stuck cells, with and without training for them.

The hardware-aware network is the same one, fine-tuned briefly on sampled chips with both flaws.
"""

import numpy as np

from evaluate.mspan.study import CHIP, SCORES, faulty, figures, open_study
from evaluate.output import figure

STEPS = 400
LEVELS = (0.0, 0.5, 1.0)
FLAWS = {
    "variation": lambda level: CHIP.replace(variation=level),
    "stuck cells, in multiples of the paper's rates": faulty,
}


def main() -> None:
    study = open_study(__doc__)
    aware = study.trained(
        STEPS,
        init=study.checkpoint,
        learning_rate=study.checkpoint.recipe.learning_rate / 2,
        hardware=faulty(1).replace(variation=1.0),
        severity=(0.0, 1.2),
    )
    networks = {
        "trained without flaws": study.checkpoint,
        f"+ {aware.step} steps with flaws": aware,
    }
    designs = [design(level) for design in FLAWS.values() for level in LEVELS]
    rows = []
    with figure(study.out / "mspan_fig11.png", 9, 5.2) as drawing:
        drawing.suptitle(f"{study.caption}; bands span the worst to the best chip")
        grid = drawing.subplots(2, 2, sharex="col", sharey="row")
        for name, checkpoint in networks.items():
            results = iter(study.scores(checkpoint, designs))
            for column, flaw in zip(grid.T, FLAWS, strict=True):
                curve = [next(results) for _ in LEVELS]
                for level, scores in zip(LEVELS, curve, strict=True):
                    label = name.replace("+", "plus")  # or a spreadsheet takes it for a formula
                    place = {"network": label, "flaw": flaw.split()[0], "level": level}
                    rows.append({**place, "chips": len(scores.accuracy), **figures(scores)})
                for axes, key in zip(column, SCORES, strict=True):
                    chips = [100 * getattr(scores, key) for scores in curve]
                    axes.plot(LEVELS, list(map(np.mean, chips)), "o-", label=name)
                    axes.fill_between(
                        LEVELS, list(map(min, chips)), list(map(max, chips)), alpha=0.2
                    )
                    axes.set(xlabel=flaw, ylabel=f"{key.replace('_', ' ')} (%)")
                    axes.label_outer()
        for axes in grid[0]:
            axes.axhline(
                100 * study.baseline, color="0.4", ls=":", label="always the commonest class"
            )
        grid[0, 0].legend()
    print("[the paper loses 8.49 points at variation 1, and 4.25 at its rates of stuck cells]")
    study.table("mspan_fig11", rows)


if __name__ == "__main__":
    main()
