"""Which of the seller's offers to show, at today's prices."""

from collections.abc import Callable, Iterator
from itertools import combinations

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.transforms import factor
from ssldcm_pipeline.decisions.advice import Advice, advice
from ssldcm_pipeline.decisions.market import ABSENT, Class, Market
from ssldcm_pipeline.errors import at_least
from ssldcm_pipeline.logit.families.mnl import Multinomial
from ssldcm_pipeline.logit.families.nested import Nested
from ssldcm_pipeline.logit.families.trees import NONE

ENUMERATED = 300_000_000
"""The most rows times classes times subsets that are all tried."""


def best_assortment(market: Market, size: int | None) -> Advice:
    if size is not None:
        at_least("size", size, 1)
    market.require_an_escape()
    if market.model.encoder.terms_with(market.column):
        market.require_a_price_effect()
    free, most = market.own & ~market.repeat(market.captive), size or market.data.n_rows
    utilities = list(market.utilities(market.today))
    margins, (first, utility) = market.margins(market.today), utilities[0]

    def profit(offered: np.ndarray) -> np.ndarray:
        earned, absent = np.zeros(len(market.data)), ABSENT * ~offered
        for segment, v in utilities:
            earned += segment.share * market.total(margins * market.choose(segment, v + absent))
        return earned

    mean = sum(market.repeat(segment.share) * v for segment, v in utilities)
    pick, is_global = _by_worth(market, np.asarray(mean), free, most), len(utilities) == 1
    if is_global and size is None and free.all() and _has_plain_nests(first):
        pick = _by_margin_in_nests(market, first, utility)
    else:
        is_global &= isinstance(first.family, Multinomial)
    offered, earned = _raised(market, pick, profit)
    if not is_global:
        offered, is_global = _searched(market, profit, offered, earned, free, most)
    notes, encoder = [], market.model.encoder
    if encoder.outside and any(factor(f).has_gap for f in encoder.factors):
        notes.append("Each gap() stays as it is today, though withdrawing an offer would move it.")

    def advised(part: Market, rows: np.ndarray) -> np.ndarray:
        return part.profit(part.today, offered[rows])

    return advice(market, {"offered": offered}, advised, is_global, notes)


Pick = Callable[[np.ndarray], np.ndarray]
"""The best set for a seller who must pay this much, by request, for each customer won."""
Profit = Callable[[np.ndarray], np.ndarray]


def _raised(market: Market, pick: Pick, profit: Profit) -> tuple[np.ndarray, np.ndarray]:
    """Dinkelbach's method: the best set is that for a payment equal to its own profit."""
    earned = profit(offered := pick(np.zeros(len(market.data))))
    while True:
        found = profit(trial := pick(earned))
        if not (better := found > earned + 1e-12 * np.abs(earned)).any():
            return offered, earned
        offered, earned = np.where(market.repeat(better), trial, offered), np.maximum(found, earned)


def _by_worth(market: Market, utility: np.ndarray, free: np.ndarray, most: int) -> Pick:
    """Exact for an MNL. With no limit on the size, this is the top offers by margin."""
    request = market.repeat(np.arange(len(market.data)))
    odds = np.exp(utility - market.repeat(np.maximum.reduceat(utility, market.data.offsets[:-1])))

    def pick(payment: np.ndarray) -> np.ndarray:
        worth = pd.Series(free * odds * (market.margins(market.today) - market.repeat(payment)))
        offered = worth > 0
        if most < market.data.sizes.max():
            offered &= worth.groupby(request).rank("first", ascending=False) <= most
        return ~free | offered.to_numpy()

    return pick


def _has_plain_nests(segment: Class) -> bool:
    nests, codes = segment.family, segment.block.codes
    if not isinstance(nests, Nested) or codes is None:
        return False
    return bool((nests.parent == NONE).all() and len(codes) == 1 and (segment.shape <= 0).all())


def _by_margin_in_nests(market: Market, segment: Class, utility: np.ndarray) -> Pick:
    """With λ up to 1, each nest offers its top few by margin."""
    nests, margins = segment.family, market.margins(market.today)
    assert isinstance(nests, Nested) and segment.block.codes is not None
    member = np.delete(segment.block.codes[0], segment.block.offsets[1:] - 1)
    nest = np.where(member == NONE, -1 - np.arange(len(member)), nests.nest_of[member])
    log_lambda = np.append(segment.shape, 0)[nests.which[nests.nest_of[member]]]
    lam = np.where(member == NONE, 1, np.exp(log_lambda))
    request = market.repeat(np.arange(len(market.data)))
    rows = pd.DataFrame({"request": request, "nest": nest, "margin": margins, "v": utility / lam})
    rows = rows.sort_values("margin", ascending=False, kind="stable")
    keys = [rows["request"], rows["nest"]]
    odds = np.exp(np.maximum(rows["v"] - rows["v"].groupby(keys).transform("max"), -600))
    total, earning = odds.groupby(keys).cumsum(), (odds * rows["margin"]).groupby(keys).cumsum()

    def pick(payment: np.ndarray) -> np.ndarray:
        worth = total ** lam[rows.index] * (earning / total - payment[rows["request"]])
        best = worth.groupby(keys).transform("max")
        last = rows["margin"].where((worth == best) & (best > 0)).groupby(keys).transform("max")
        return (rows["margin"] >= last).sort_index().to_numpy()

    return pick


def _searched(
    market: Market,
    profit: Profit,
    offered: np.ndarray,
    earned: np.ndarray,
    free: np.ndarray,
    most: int,
) -> tuple[np.ndarray, bool]:
    """Every subset if there are few, and otherwise drops, additions and swaps until none helps."""
    earlier = np.cumsum(free) - free
    index = np.where(free, earlier - market.repeat(earlier[market.data.offsets[:-1]]), -1)
    count = int(index.max()) + 1
    everything = 2**count * len(market.classes) * (len(free) + 500) <= ENUMERATED

    def trials() -> Iterator[np.ndarray]:
        for size in range(min(most, count) + 1) if everything else (1, 2)[: 1 + (most < count)]:
            for chosen in combinations(range(count), size):
                yield np.isin(index, chosen) ^ (~free if everything else offered)

    while True:
        before = earned
        for trial in trials():
            found = np.where(market.total(trial & free) <= most, profit(trial), -np.inf)
            better = found > earned + 1e-12 * np.abs(earned)
            offered = np.where(market.repeat(better), trial, offered)
            earned = np.where(better, found, earned)
        if everything or (earned == before).all():
            return offered, everything
