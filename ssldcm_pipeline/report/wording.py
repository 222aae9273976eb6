"""How metrics are named and numbers written, wherever people see them."""

import math
from typing import NamedTuple


class Metric(NamedTuple):
    name: str
    sign: int
    """1 if more is better, -1 if less is."""


METRICS = {
    "rolik": Metric("Rank-ordered log-likelihood (ROLIK)", 1),
    "rank_difference": Metric("Rank difference (RD)", -1),
    "position_difference": Metric("Position difference (PD)", -1),
    "reciprocal_rank": Metric("Reciprocal rank (RR)", 1),
    "log_likelihood": Metric("Log-likelihood per request", 1),
    "top1": Metric("Share of choices named", 1),
    "seconds": Metric("Fitting time", -1),
}
MAIN_METRIC = {"ranked": "rank_difference", "choices": "log_likelihood"}


def number(value: float, digits: int | None = None, signed: bool = False) -> str:
    """To `digits` decimals, or else to three significant figures."""
    if value is None or math.isnan(value):
        return "–"
    if digits is None:
        magnitude = math.floor(math.log10(abs(value))) if 0 < abs(value) < math.inf else 0
        digits = max(2 - magnitude, 0) if magnitude > -12 else 0
    text = f"{round(value, digits) + 0.0:{'+' if signed else ''},.{digits}f}"
    return text.replace("-", "−").replace("inf", "∞")


def share(value: float | None) -> str:
    return "–" if value is None else number(100 * value, 0) + "%"
