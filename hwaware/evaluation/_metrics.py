"""What an evaluation gives."""

import dataclasses
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True, eq=False)
class Evaluation:
    """How a model scored on some chips.

    Attributes:
        confusions: (chips, true class, predicted class) counts.
        classes: The names of the classes.
        synthetic: Whether the examples were generated.
    """

    confusions: np.ndarray
    classes: tuple[str, ...]
    synthetic: bool = False

    @property
    def accuracy(self) -> np.ndarray:
        """The share of examples that each chip gets right."""
        return self._right.sum(1) / self._support.sum()

    @property
    def balanced_accuracy(self) -> np.ndarray:
        """Each chip's mean sensitivity over the classes that occur."""
        occur = self._support > 0
        return (self._right[:, occur] / self._support[occur]).mean(1)

    def to_dict(self) -> dict[str, Any]:
        """What `hwaware evaluate --json` prints: means over the chips, and each chip's own.

        A class with no examples has a sensitivity and precision of None. One that occurs and is
        never predicted has a precision of 0.
        """
        chips = [dataclasses.replace(self, confusions=one[None]) for one in self.confusions]
        return {
            "beats": int(self._support.sum()),
            "examples": int(self._support.sum()),
            "classes": list(self.classes),
            "synthetic": self.synthetic,
            "majority_baseline": float(self._support.max() / self._support.sum()),
            **self._means(),
            "accuracy_std": float(self.accuracy.std(ddof=1)) if len(chips) > 1 else 0.0,
            "worst_accuracy": float(self.accuracy.min()),
            "chips": [chip._means() for chip in chips],  # noqa: SLF001
        }

    @property
    def _right(self) -> np.ndarray:
        return self.confusions.diagonal(axis1=1, axis2=2)

    @property
    def _support(self) -> np.ndarray:
        return self.confusions[0].sum(1)

    def _means(self) -> dict[str, Any]:
        def by_class(total: np.ndarray) -> dict[str, float | None]:
            shares = (self._right / np.maximum(total, 1)).mean(0)
            rows = zip(self.classes, shares, self._support, strict=True)
            return {name: float(share) if beats else None for name, share, beats in rows}

        confusion = self.confusions.mean(0) if len(self.confusions) > 1 else self.confusions[0]
        return {
            "accuracy": float(self.accuracy.mean()),
            "balanced_accuracy": float(self.balanced_accuracy.mean()),
            "sensitivity": by_class(self._support),
            "precision": by_class(self.confusions.sum(1)),
            "confusion": confusion.tolist(),
        }


@dataclasses.dataclass(frozen=True, eq=False)
class Scores:
    """How a model scored on some chips, by a metric of your own.

    Attributes:
        metric: (chips,) its mean over the examples.
        examples: Their number.
        synthetic: Whether they were generated.
    """

    metric: np.ndarray
    examples: int
    synthetic: bool = False

    def to_dict(self) -> dict[str, Any]:
        """The mean over the chips, and each chip's own, as plain values."""
        return {
            "examples": self.examples,
            "synthetic": self.synthetic,
            "metric": float(self.metric.mean()),
            "chips": [{"metric": value} for value in self.metric.tolist()],
        }
