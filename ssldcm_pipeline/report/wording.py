"""How algorithms and metrics are named and drawn, wherever people see them."""

from typing import NamedTuple


class Algorithm(NamedTuple):
    name: str
    colour: str
    marker: str
    about: str


class Metric(NamedTuple):
    name: str
    sign: int
    """1 if more is better, -1 if less is."""


ALGORITHMS = {
    "baseline": Algorithm("Baseline", "#555555", "o", "The penalised logit on real labels alone."),
    "em": Algorithm(
        "EM", "#0072b2", "s", "Labels a share of the unlabeled requests, refits, and repeats."
    ),
    "cl": Algorithm("CL", "#e69f00", "^", "k-means clusters, each labeled by its own logit."),
    "xcl1": Algorithm("XCL1", "#009e73", "D", "Clusters that split in two while the BIC rises."),
    "xcl2": Algorithm("XCL2", "#cc79a7", "v", "XCL1, with pairs of clusters also split in three."),
    "partial": Algorithm(
        "Partial labels", "#56b4e9", "P", "The baseline, plus requests with candidates."
    ),
    "latent_class": Algorithm(
        "Latent classes", "#8c564b", "X", "A mixture of logits over request features."
    ),
    "bookings": Algorithm(
        "Bookings", "#d55e00", "*", "Also learns from bookings that have no request id."
    ),
    "auto": Algorithm(
        "Auto", "#332288", "o", "The baseline, unless validation supports something better."
    ),
    "averaged": Algorithm(
        "Averaged logit", "#117733", "o", "Averages over priors and uncertainty."
    ),
    "ceiling": Algorithm("All labels", "#999999", "_", "The baseline with no label hidden."),
}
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
