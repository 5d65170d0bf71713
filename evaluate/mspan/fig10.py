"""Fig. 10 of MSPAN: the tile size against latency, area, power, energy and accuracy.

As in the paper, each is divided by its largest value, and the smallest pentagon wins. Accuracy
enters as the error rate, so that smaller is better on every spoke.
"""

import numpy as np

from evaluate.mspan.study import CHIP, beat_cost, figures, open_study
from evaluate.output import figure

TILES, COSTED = (32, 64, 128, 256, 512), 200
SPOKES = {
    "latency_s": (1e3, "latency (ms)"),
    "area_m2": (1e6, "area (mm\u00b2)"),
    "power_w": (1e3, "power (mW)"),
    "energy_j": (1e6, "energy (\u00b5J)"),
    "error": (100, "error (%)"),
}


def pentagons(values: np.ndarray) -> np.ndarray:
    """The area of each row's polygon, as a share of the outermost one."""
    radii = values / np.maximum(values.max(0), 1e-30)
    return (radii * np.roll(radii, 1, axis=1)).mean(1)


def main() -> None:
    study = open_study(__doc__)
    few = study.sample.take(slice(None, None, max(1, len(study.sample) // COSTED)))
    tiles, rows = (32, 128) if study.quick else TILES, []
    for tile in tiles:
        hardware = CHIP.replace(tile=tile)
        scores = figures(*study.scores(study.checkpoint, [hardware]))
        cost = beat_cost(study.checkpoint.model(hardware), few).to_dict()
        cost["error"] = 1 - scores["accuracy"]
        rows.append({"tile": tile, **{name: cost[name] for name in SPOKES}, **scores})
    values = np.array([[row[name] for name in SPOKES] for row in rows])
    areas = pentagons(values)
    study.table("mspan_fig10", [{**r, "pentagon": a} for r, a in zip(rows, areas, strict=True)])
    best = tiles[areas.argmin()]
    print(f"Cost on {len(few)} of the beats. The best tile is {best} [the paper: 128].")

    with figure(study.out / "mspan_fig10.png", 10, 5.6) as drawing:
        drawing.suptitle(f"Tile size, on {study.caption}: the smallest pentagon is {best}")
        for place, (scale, label) in enumerate(SPOKES.values()):
            axes = drawing.add_subplot(2, 3, place + 1, xlabel="tile", ylabel=label)
            colors = [f"C{index}" for index in range(len(tiles))]
            axes.bar(list(map(str, tiles)), scale * values[:, place], color=colors)
        radar = drawing.add_subplot(2, 3, 6, projection="polar", theta_offset=np.pi / 2)
        angles = np.linspace(0, 2 * np.pi, len(SPOKES) + 1)
        for tile, radii in zip(tiles, values / np.maximum(values.max(0), 1e-30), strict=True):
            radar.plot(angles, [*radii, radii[0]], label=tile, linewidth=1 + 1.5 * (tile == best))
        radar.set_xticks(angles[:-1], [name.split("_")[0] for name in SPOKES])
        radar.set(ylim=(0, 1), yticklabels=[])
        radar.legend(loc="center left", bbox_to_anchor=(1.2, 0.5))


if __name__ == "__main__":
    main()
