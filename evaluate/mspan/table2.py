"""Table 2 of MSPAN: accuracy, energy and area, beside the paper's own and those that it quotes."""

from evaluate.mspan.study import CHIP, beat_cost, figures, open_study
from hwaware import Hardware

# Nanometres, square metres, joules a beat, classes and accuracy, as the paper prints them.
QUOTED = {
    "Kiranyaz 2016": (28, None, 37e-3, 2, 0.986),
    "Kachuee 2018": (28, None, 1.17, 4, 0.934),
    "Saadatnejad 2020": (28, None, 35e-3, 4, 0.992),
    "Amirshahi 2019": (28, None, 1.78e-6, 4, 0.979),
    "Wu 2020": (55, 4e-6, 1.99e-6, 3, 0.978),
    "MSPAN": (65, 3.438e-6, 0.178e-6, 4, 0.936),
}
COLUMNS = ("work", "nm", "area_m2", "energy_j", "classes", "accuracy")


def main() -> None:
    study = open_study(__doc__)
    designs = {"ideal": Hardware.preset("ideal"), "mspan": CHIP}
    scores = {n: figures(*study.scores(study.checkpoint, [h])) for n, h in designs.items()}
    print("[the paper: 0.936 in software, and 0.9225 on its chip]")
    study.table("mspan_accuracy", [{"hardware": name, **row} for name, row in scores.items()])

    cost = beat_cost(study.checkpoint.model(), study.sample)
    ours = 65, cost.area, cost.energy, len(study.sample.classes), scores["ideal"]["accuracy"]
    works = {**QUOTED, "hwaware": ours}
    rows = [dict(zip(COLUMNS, (name, *row), strict=True)) for name, row in works.items()]
    study.table("mspan_table2", rows)
    rival = min(row[2] for name, row in QUOTED.items() if name != "MSPAN")
    print(
        f"The best of the others takes {rival / cost.energy:.2f} times our energy [the paper: 10]"
    )


if __name__ == "__main__":
    main()
