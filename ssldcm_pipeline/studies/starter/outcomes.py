"""Columns that were filled in after the choice. They would predict it, and mean nothing."""

import re

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.data import ChoiceData

_NAMED = re.compile(
    r"bought|purchased|booked|chosen|(?<!pre)(?<!un)paid$|revenue|click|gross|selected", re.I
)
NEARLY, ENOUGH = 0.95, 20
"""A column gives a choice away if it tells this share of it, from this many requests or more."""


def outcome(
    name: str, frame: pd.DataFrame, data: ChoiceData, varies: bool, is_price: bool
) -> str | None:
    """Why this column is taken for one."""
    chosen, reason = data.chosen() > 0, None
    if chosen.any() and data.table.share is None and varies:
        reason = _marks_the_row(frame[name], data, chosen, is_price)
    elif chosen.any() and data.table.share is None:
        reason = _repeats(name, frame, data, chosen) or _tells_the_choice(frame[name], data, chosen)
    return reason or ("is named like an outcome" if _NAMED.search(name) else None)


def _marks_the_row(
    column: pd.Series, data: ChoiceData, chosen: np.ndarray, is_price: bool
) -> str | None:
    among = np.repeat(data.depth > 0, data.sizes)
    usual = column[~chosen].value_counts(dropna=False).index[:1]
    is_set = (column.notna() & ~column.isin(usual)).to_numpy()
    if is_set[among].any() and chosen[among & is_set].mean() > NEARLY:
        often = is_set[chosen].sum() >= min(ENOUGH, chosen.sum())
        if often and chosen[among].mean() < NEARLY:
            return "is set only on the chosen rows, so it is an outcome"
    if is_price or chosen.sum() < ENOUGH or column.isna().any():
        return None
    numeric = column.dtype.kind in "fiub"
    if not numeric and column.nunique() > 30:
        return None
    scores = (
        column.to_numpy(float) if numeric else pd.Series(chosen).groupby(column).transform("mean")
    )
    for values in [np.asarray(scores), -np.asarray(scores)][: 1 + numeric]:
        best = values == np.repeat(np.maximum.reduceat(values, data.offsets[:-1]), data.sizes)
        alone = best & np.repeat((data.totals(best) == 1) & (data.sizes > 1), data.sizes)
        if alone[chosen].mean() > NEARLY:
            return f"singles out the chosen row in {alone[chosen].mean():.0%} of the requests"
    return None


def _repeats(name: str, frame: pd.DataFrame, data: ChoiceData, chosen: np.ndarray) -> str | None:
    for other in frame.columns.drop(name):
        taken, own = frame.loc[chosen, other], frame.loc[chosen, name]
        firsts = frame[other].iloc[data.offsets[:-1]].repeat(data.sizes).to_numpy()
        if taken.nunique() > 1 and (frame[other] != firsts).any():
            same = (taken.astype(str) == own.astype(str)).mean() > 0.98
            same = same or _follows(frame[name], frame[other], data, chosen)
            if same or (
                own.nunique() < len(own) / 20
                and taken.groupby(own, observed=True).nunique().max() == 1
            ):
                return f'repeats the chosen row\'s "{other}", so it is an outcome'
    return None


def _follows(own: pd.Series, other: pd.Series, data: ChoiceData, chosen: np.ndarray) -> bool:
    """As a price with fees does, beyond what the request's mean of the `other` column explains."""
    if any(c.dtype.kind not in "fi" for c in (own, other)) or chosen.sum() < ENOUGH:
        return False
    level = np.repeat(data.totals(other.to_numpy(float)) / data.sizes, data.sizes)
    both = np.column_stack([own, other])[chosen]
    if not np.isfinite(both).all() or not np.isfinite(level).all():
        return False
    known = np.column_stack([np.ones(len(both)), level[chosen]])
    rest = both - known @ np.linalg.lstsq(known, both)[0]
    varied = (rest.std(axis=0) > 1e-6 * np.abs(both).max(axis=0)).all()
    return bool(varied and abs(np.corrcoef(rest.T)[0, 1]) > NEARLY)


def _tells_the_choice(column: pd.Series, data: ChoiceData, chosen: np.ndarray) -> str | None:
    """A request's own column, such as a vehicle's occupancy, can say whether one alternative was
    taken, among the requests that had it."""
    labeled = np.repeat(data.depth > 0, data.sizes)
    events = {}
    if data.outside:
        first = np.isin(np.arange(data.n_rows), data.offsets[:-1]) & labeled
        events["anything was bought"] = first, np.repeat(data.totals(chosen) > 0, data.sizes)
    if data.table.roles.alternative:
        codes, names = pd.factorize(data.column(data.table.roles.alternative))
        for code in np.argsort(-np.bincount(codes, chosen))[:12]:
            events[f"{names[code]} was chosen"] = (codes == code) & labeled, chosen
    for what, (rows, happened) in events.items():
        cells, taken = column[rows], pd.Series(happened, column.index)[rows]
        if (rarer := min(taken.sum(), (~taken).sum())) < ENOUGH:
            continue
        if cells.nunique() > len(cells) / ENOUGH:
            if cells.dtype.kind not in "fiu":
                continue
            cells = np.ceil(cells.rank(method="min", pct=True) * min(len(cells) // ENOUGH, 100))
        groups = taken.groupby(cells, dropna=False, observed=True).agg(["sum", "size"])
        if (
            np.minimum(groups["sum"], groups["size"] - groups["sum"]).sum()
            < 2 * (1 - NEARLY) * rarer
        ):
            return f"all but tells whether {what}, so it is probably an outcome"
    return None
