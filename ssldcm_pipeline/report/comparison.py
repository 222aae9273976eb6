"""Differences between algorithms on the same folds, with intervals, and what to recommend."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from ssldcm_pipeline.estimators.registry import ALGORITHMS
from ssldcm_pipeline.report.wording import MAIN_METRIC, METRICS

NOISE = 1e-7
"""A difference this small comes from the solver's tolerance."""
SHARED_TRAINING = 1.5
"""A factor on the variance over held-out units. Each also trains the models that score the others,
which doubles the variance where two methods differ only by noise, and adds nothing where they are
far apart. This is the middle; benchmarks/alarms.py measures what it covers."""


class Interval(NamedTuple):
    mean: float
    low: float
    high: float

    @property
    def sign(self) -> int:
        """0 if the interval includes zero."""
        return int(self.low > NOISE) - int(self.high < -NOISE)


def paired(differences: pd.Series, comparisons: int = 1) -> Interval:
    """A 95% interval for a mean, Bonferroni-widened for several `comparisons`.

    An index named "unit" is of held-out requests or customers. Any other is
    of k folds, which share most of their training data, so the variance is taken as 1/k + 1/(k - 1)
    of the differences' instead of 1/k (Nadeau and Bengio's correction).
    """
    mean, k = float(differences.mean()), int(differences.count())
    if k < 2:
        return Interval(mean, -np.inf, np.inf)
    share = SHARED_TRAINING / k if differences.index.name == "unit" else 1 / k + 1 / (k - 1)
    margin = stdtrit(k - 1, 1 - 0.025 / comparisons) * differences.std() * np.sqrt(share)
    return Interval(mean, mean - margin, mean + margin)


def ratio(gains: pd.Series, gaps: pd.Series) -> Interval | None:
    """Fieller's interval for a ratio of two means over units, or None if the gap could be zero."""
    both = pd.concat([gains, gaps], axis=1).dropna().to_numpy()
    gain, gap = both.mean(axis=0)
    cov = stdtrit(len(both) - 1, 0.975) ** 2 * np.cov(both.T) * SHARED_TRAINING / len(both)
    a, b, c = gap**2 - cov[1, 1], gain * gap - cov[0, 1], gain**2 - cov[0, 0]
    if gap <= NOISE or not a > 0:
        return None
    root = np.sqrt(max(b**2 - a * c, 0))
    return Interval(gain / gap, (b - root) / a, (b + root) / a)


@dataclass(frozen=True)
class Scores:
    """One protocol's values by metric, algorithm and percentage, each a Series over units or
    folds."""

    protocol: str
    values: dict[tuple[str, str, int], pd.Series]
    simulated: bool
    """Whether the bookings were made by unlinking real choices."""

    @classmethod
    def of(
        cls,
        protocol: str,
        metrics: pd.DataFrame,
        timings: pd.DataFrame,
        units: Mapping[tuple[str, int], pd.DataFrame],
        simulated: bool,
    ) -> "Scores":
        times = timings.rename(columns={"seconds": "value"}).assign(metric="seconds")
        table = pd.concat([metrics, times]).query("protocol == @protocol").set_index("fold")
        groups = table.groupby(["metric", "algorithm", "label_percent"])["value"]
        values = dict(iter(groups))
        for key, each in units.items():
            for name, column in each.items():
                if (name, *key) in values:
                    values[name, *key] = column.dropna()
        return cls(protocol, values, simulated)

    @property
    def percents(self) -> list[int]:
        return sorted({percent for *_, percent in self.values})

    def algorithms(self, percent: int | None = None) -> list[str]:
        present = {name for _, name, at in self.values if percent in (None, at)}
        return [name for name in ALGORITHMS if name in present]

    def usable(self, percent: int) -> list[str]:
        """Those that need nothing but the data at hand."""
        barred = {"ceiling", *["bookings"] * self.simulated}
        return [name for name in self.algorithms(percent) if name not in barred]

    def lead(self, metric: str, algorithm: str, percent: int, over: str = "baseline") -> pd.Series:
        """By fold, how much better `algorithm` is: positive is better, whatever the metric."""
        difference = self.values[metric, algorithm, percent] - self.values[metric, over, percent]
        return METRICS[metric].sign * difference

    def gain(self, algorithm: str, percent: int) -> Interval:
        return paired(self.lead(MAIN_METRIC[self.protocol], algorithm, percent))

    def mean(self, metric: str, algorithm: str, percent: int) -> float:
        """NaN for a metric that no request defines."""
        values = self.values.get((metric, algorithm, percent))
        return np.nan if values is None else float(values.mean())

    def best(self, percent: int) -> str:
        """On a tie, the earliest and so the simplest."""
        return max(self.usable(percent), key=lambda name: round(self.gain(name, percent).mean, 7))

    def recommend(self, percent: int) -> tuple[str, str]:
        """For speed, the fastest that is not clearly behind the best; for accuracy, the best."""
        best, metric = self.best(percent), MAIN_METRIC[self.protocol]
        close = [
            name
            for name in self.usable(percent)
            if paired(self.lead(metric, name, percent, best)).sign >= 0
            and self.gain(name, percent).mean >= -NOISE  # noise alone must not qualify a method
        ]
        return min(close, key=lambda name: self.mean("seconds", name, percent)), best

    def gap_closed(self, algorithm: str, percent: int) -> Interval | None:
        """The share of the way from the baseline to the fit on all labels, if that is ahead."""
        if "ceiling" not in self.algorithms(percent):
            return None
        gains = self.lead("log_likelihood", algorithm, percent)
        return ratio(gains, self.lead("log_likelihood", "ceiling", percent))
