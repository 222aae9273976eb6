"""How metrics are named, wherever people see them."""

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
