"""The paper's findings, each put as comparisons that this run can confirm or refute."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import product
from typing import NamedTuple

import pandas as pd

from ssldcm_pipeline.report.comparison import Scores, paired

METHODS, CLUSTERING = ("em", "cl", "xcl1", "xcl2"), ("cl", "xcl1", "xcl2")
PERCENTS = (10, 20, 30, 40, 50, 60)
CLOSE = 1.0
"""MF and MH come from one fit, so differences under this many points decide nothing."""
TABLE_6 = {
    "mf": {
        "cl": (1.71, -1.68, -4.08, -5.98, -7.66), "em": (29.70, 24.81, 21.79, 19.28, 17.13),
        "xcl1": (-3.91, -7.10, -9.26, -11.08, -12.72), "xcl2": (2.18, -1.49, -3.75, -5.69, -7.44),
    },
    "mh": {
        "cl": (35.47, 26.25, 15.35, 8.49, 3.02), "em": (56.62, 45.80, 32.81, 24.36, 17.94),
        "xcl1": (36.11, 26.13, 15.99, 9.76, 4.42), "xcl2": (37.66, 27.12, 16.63, 10.18, 4.65),
    },
}  # fmt: skip
Claim = tuple[str, str, Callable[[], Sequence[pd.Series]]]
"""Its place in the paper, its words, and the differences by fold that it says are positive."""


class Finding(NamedTuple):
    place: str
    claim: str
    outcome: str
    evidence: str


def findings(scores: Mapping[str, Scores], values_of_time: pd.DataFrame | None) -> list[Finding]:
    found = []
    for protocol, claims in (("ranked", _ranked), ("dominance", _dominance), ("choices", _choices)):
        for place, words, differences in claims(scores[protocol]) if protocol in scores else ():
            try:
                found.append(
                    Finding(place, words, *_judged(differences(), protocol == "dominance"))
                )
            except KeyError:
                found.append(
                    Finding(place, words, "not run", "It needs other algorithms or percentages.")
                )
    return found + ([] if values_of_time is None else list(_on_values(values_of_time)))


def _judged(differences: Sequence[pd.Series], single: bool) -> tuple[str, str]:
    """A claim holds if all of its comparisons clearly do, and fails if one clearly does not."""
    if single:
        backing = against = [int(d.mean() > CLOSE) - int(d.mean() < -CLOSE) for d in differences]
    else:
        backing = [paired(d).sign for d in differences]
        against = [paired(d, len(differences)).sign for d in differences]
    yes, no, count = backing.count(1), against.count(-1), len(differences)
    outcome = "does not hold" if no else "holds" if yes == count else "too close to call"
    return outcome, f"{yes} for, {no} against, {count - yes - no} unclear"


def _ranked(scores: Scores) -> Iterator[Claim]:
    def ahead(
        metric: str, names: Sequence[str], percents: Sequence[int], *over: str
    ) -> list[pd.Series]:
        pairs = product(names, percents, over or ["baseline"])
        return [
            scores.lead(metric, name, percent, other)
            for name, percent, other in pairs
            if name != other
        ]

    def average(metric: str, percent: int) -> pd.Series:
        """The methods' mean lead, as a share of the baseline's value."""
        return sum(ahead(metric, METHODS, [percent])) / abs(
            scores.mean(metric, "baseline", percent)
        )

    def second(percent: int) -> str:
        return sorted(METHODS[:3], key=lambda name: scores.mean(pd_, name, percent))[1]

    rd, pd_, rr, low = "rank_difference", "position_difference", "reciprocal_rank", (10, 20, 30)
    yield (
        "Table 3",
        "Below 30% labels, every method has a better ROLIK than the baseline.",
        lambda: ahead("rolik", METHODS, (10, 20)),
    )
    yield (
        "Table 3",
        "The gain in ROLIK is largest at 20%.",
        lambda: [average("rolik", 20) - average("rolik", p) for p in PERCENTS if p != 20],
    )
    yield (
        "Table 3",
        "From 30%, the clustering methods have a worse ROLIK than the baseline.",
        lambda: ahead("rolik", ["baseline"], PERCENTS[2:], *CLUSTERING),
    )
    yield (
        "Table 3",
        "From 30%, EM still has a better ROLIK than the baseline.",
        lambda: ahead("rolik", ["em"], PERCENTS[2:]),
    )
    yield (
        "Table 3",
        "Except at 40%, EM has the best ROLIK of the four methods.",
        lambda: ahead("rolik", ["em"], (10, 20, 30, 50, 60), *CLUSTERING),
    )
    yield (
        "Table 3",
        "On average, the methods have a lower RD than the baseline.",
        lambda: [average(rd, p) for p in PERCENTS],
    )
    yield (
        "Table 3",
        "That gain grows up to 50% labels, and then shrinks.",
        lambda: [average(rd, 50) - average(rd, p) for p in (10, 60)],
    )
    yield (
        "Table 3",
        "CL, XCL1 and XCL2 always have a lower RD than the baseline.",
        lambda: ahead(rd, CLUSTERING, PERCENTS),
    )
    yield (
        "Table 3",
        "On RD, XCL2 beats XCL1 below 40% and trails it above.",
        lambda: ahead(rd, ["xcl2"], low, "xcl1") + ahead(rd, ["xcl1"], (50, 60), "xcl2"),
    )
    yield "Table 5", "On PD, XCL2 beats XCL1 below 40%.", lambda: ahead(pd_, ["xcl2"], low, "xcl1")
    yield (
        "Table 5",
        "On PD, XCL2 is always first or second.",
        lambda: [scores.lead(pd_, "xcl2", p, second(p)) for p in PERCENTS],
    )
    yield "Table 5", "On RR, XCL2 beats XCL1 below 40%.", lambda: ahead(rr, ["xcl2"], low, "xcl1")
    yield (
        "Section 4",
        "XCL1 is the most accurate method at 10%, 40% and 60%.",
        lambda: ahead(rd, ["xcl1"], (10, 40, 60), *METHODS),
    )
    yield (
        "Section 4",
        "XCL2 is the most accurate method at 20%, 30% and 50%.",
        lambda: ahead(rd, ["xcl2"], (20, 30, 50), *METHODS),
    )
    yield (
        "Section 4",
        "CL is the fastest method at 10%.",
        lambda: ahead("seconds", ["cl"], [10], *METHODS),
    )
    yield (
        "Section 4",
        "XCL1 is the fastest method at 20%, 30% and 50%.",
        lambda: ahead("seconds", ["xcl1"], (20, 30, 50), *METHODS),
    )


def _dominance(scores: Scores) -> Iterator[Claim]:
    def row(metric: str, name: str, percents: Sequence[int] = PERCENTS[:5]) -> list[pd.Series]:
        return [scores.values[f"{metric}_{percent}", name, 100] for percent in percents]

    def lower(
        metrics: Sequence[str], names: Sequence[str], others: Sequence[str]
    ) -> list[pd.Series]:
        return [
            theirs - own
            for metric, name, other in product(metrics, names, others)
            for own, theirs in zip(row(metric, name), row(metric, other), strict=True)
        ]

    yield (
        "Table 6",
        "From p = 20%, the clustering methods pick fares below the shortlist's.",
        lambda: [-v for n in CLUSTERING for v in row("mf", n, PERCENTS[1:5])],
    )
    yield (
        "Table 6",
        "Every method picks a worse match in time than the shortlist's.",
        lambda: [v for n in METHODS for v in row("mh", n)],
    )
    yield (
        "Table 6",
        "EM is the worst method on both MF and MH.",
        lambda: lower(["mf", "mh"], CLUSTERING, ["em"]),
    )
    yield (
        "Section 4",
        "XCL1 has the lowest MF.",
        lambda: lower(["mf"], ["xcl1"], ["em", "cl", "xcl2"]),
    )
    yield (
        "Section 4",
        "XCL2 is no better than XCL1.",
        lambda: lower(["mf", "mh"], ["xcl1"], ["xcl2"]),
    )


def _choices(scores: Scores) -> Iterator[Claim]:
    percent = scores.percents[0]
    yield (
        "Section 4",
        f"With few labels, unlabeled requests improve the model (held-out choices, {percent}%).",
        lambda: [scores.lead("log_likelihood", name, percent) for name in METHODS],
    )


def _on_values(values: pd.DataFrame) -> Iterator[Finding]:
    by_em = values.query("source == 'paper' and method == 'em'").set_index("leg")["value"]
    for leg, which, low, high in ((1, "outbound", 250, 300), (2, "return", 150, 200)):
        if leg in by_em:
            yield Finding(
                "Section 4",
                f"By EM, an hour of the {which} departure is worth ${low} to ${high}.",
                "holds" if low <= abs(by_em[leg]) <= high else "does not hold",
                f"{abs(by_em[leg]):.2f}, and not identified",
            )
