"""A first formula: the columns that may serve, less those that a fit shows to be at fault."""

import re

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.categories import Categories
from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.encoder import PURCHASE
from ssldcm_pipeline.choices.grammar import columns_of, quoted
from ssldcm_pipeline.choices.timing import DAYS_LEFT
from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.estimators.controls.ledger import Ledger
from ssldcm_pipeline.estimators.fitting.training import Settings, Training
from ssldcm_pipeline.estimators.logit import Logit
from ssldcm_pipeline.logit.inference import collinear_groups
from ssldcm_pipeline.reading import spellings
from ssldcm_pipeline.studies.starter.guessing import ID, MOST_LEVELS, Guess, is_counter
from ssldcm_pipeline.studies.starter.outcomes import outcome

SUPPLY = "what is left to sell, which follows demand and does not cause it"
_CODED = re.compile(
    r"carrier|airline|airplane|equipment|brand|type|period|code|mode|class|region", re.I
)
_PRICE = re.compile(r"^(price|fare|cost|co)(_[a-z]{3})?$", re.I)
_LEFT = re.compile(
    r"(seats?|rooms?|units?|tickets?|cabins?|cars?)[\W_]*(left|remain|avail|open|unsold|sold)"
    r"|(remaining|available|unsold|open)[\W_]*(seat|room|unit|ticket|cap)"
    r"|inventory|load.?factor|^(availability|remaining|stock|on.?the.?books)$",
    re.I,
)
_TIME = re.compile(r"days?|hours?|advance|lead", re.I)


def add_terms(found: Guess, data: ChoiceData, problems: dict[str, str]) -> None:
    frame, whole = data.to_frame().reset_index(drop=True), data.table.chunk(0, len(data))
    named = {role: name for role, name in found.columns.items() if role != "product"}
    roles = {part: role for role, name in named.items() for part in np.atleast_1d(name)}
    timing, sales = data.table.timing, "market_size" in found.columns
    for name, column in frame.items():
        if roles.get(name, "alternative") != "alternative" or name in (
            data.table.roles.request,
            *timing.columns,
            *[DAYS_LEFT] * bool(timing.deadline),
            *found.left_out,
        ):
            continue
        varies = bool(whole.varying_rows(pd.factorize(column)[0]).any())
        if (
            reason := problems.get(name)
            or _supply(name, data)
            or (name not in roles and _why_not(name, frame, data, varies))
            or _unusable(name, column, data)
        ):
            found.left_out |= {} if name in roles else {name: reason}
            continue
        values = whole.values(f"`{name}`")
        coded = (
            _CODED.search(name)
            and 2 < column.nunique() <= MOST_LEVELS
            and not isinstance(values, Categories)
            and (values % 1 == 0).all()
        )
        term = (
            f"C({quoted(name)})"
            if name in roles or coded or isinstance(values, Categories)
            else quoted(name)
        )
        if sales and _PRICE.match(name) and term == quoted(name) and column.min() > 0:
            term = f"log({term})"
        # A table of sales has one offer a row, and what describes it moves its sales.
        (
            found.terms if varies or sales or _is_price(name, data) else found.request_features
        ).append(term)
        if varies and term == quoted(name):
            _remark_on_zeros(found, name, np.asarray(values), data)
    if found.terms:
        _drop_faulty(found, data)
    used = columns_of(" + ".join(found.terms)) if found.terms else []
    if len(priced := list(dict.fromkeys(filter(_PRICE.match, used)))) == 1:
        found.columns["price"] = priced[0]


def _why_not(name: str, frame: pd.DataFrame, data: ChoiceData, varies: bool) -> str | None:
    column = frame[name]
    if column.dtype.kind == "M" or ID.search(name):
        return None
    if not varies and is_counter(column):
        return "numbers each customer's requests"
    firsts = column.iloc[data.offsets[:-1]]
    if not varies and firsts.dtype.kind in "fiu" and not _TIME.search(name):
        ordered = firsts.is_monotonic_increasing and (firsts % 1 == 0).all()
        if ordered and firsts.nunique() > max(MOST_LEVELS, len(firsts) / 50):
            return "rises from request to request, as an id does"
    return outcome(name, frame, data, varies, bool(_PRICE.match(name)))


def _is_price(name: str, data: ChoiceData) -> bool:
    """Where a search can buy nothing, even the price of its only offer counts."""
    return data.outside and bool(_PRICE.match(name))


def _supply(name: str, data: ChoiceData) -> str | None:
    """Seats left fall because a product is in demand, and would pass for a reason to buy it."""
    reason, timing = SUPPLY, data.table.timing
    if _LEFT.search(name):
        return reason
    if not (timing.product and timing.time) or _PRICE.match(name):
        return None
    if (column := data.coded(name)).dtype.kind not in "fiu" or column.isna().any():
        return None
    ledger = Ledger(data)
    [means] = ledger.means(lambda c: c.rows.read(str(column.name), *c.span).to_numpy(float)[None])
    changes = np.diff(means)[np.diff(ledger.keys >> 32) == 0]
    changes = changes[~np.isclose(changes, 0)]
    one_way = len(changes) > 20 and abs(np.sign(changes).mean()) > 0.5
    return (
        reason
        if one_way and len(np.unique(changes.round(6))) > 1 and not _TIME.search(name)
        else None
    )


def _unusable(name: str, column: pd.Series, data: ChoiceData) -> str | None:
    if column.dtype.kind == "M":
        return "dates; add a column with the weekday, the hour or the days ahead"
    if column.isna().any():
        return f"empty in {column.isna().sum():,} rows; fill({quoted(name)}, 0) would use it"
    try:
        values = data.table.chunk(0, len(data)).values(f"`{name}`")
    except InputError as error:
        return str(error)
    if ID.search(name) or (isinstance(values, Categories) and len(values.labels) > MOST_LEVELS):
        return "looks like an id"
    if column.nunique() == 1:
        return "has one value"
    if isinstance(values, Categories):
        return None
    if (
        len(distinct := np.unique(values)) in (len(values), len(data))
        and len(distinct) > MOST_LEVELS
        and (np.diff(distinct) == 1).all()
    ):
        return "numbers the rows"
    if (code := spellings.missing_code(values)) is not None:
        return f"has {code:g}, which may mean unknown; see missing under [reading]"
    return None


def _remark_on_zeros(found: Guess, name: str, values: np.ndarray, data: ChoiceData) -> None:
    zero, by_chance = values == 0, np.repeat((data.depth > 0) / data.sizes, data.sizes)
    if len(np.unique(values)) > 3 and by_chance[zero].sum() > 10 and not data.chosen()[zero].any():
        found.terms.append(f"I({quoted(name)} == 0)")
        found.remarks.append(
            f'Nobody takes an offer whose "{name}" is 0, so 0 may mean not offered. A term holds '
            "those rows apart; better, flag the others in a column and name it as available."
        )


def _drop_faulty(found: Guess, data: ChoiceData) -> None:
    """Fit without a penalty, and drop a term at a time until nothing stands in the way."""
    found.terms.sort(key=lambda term: term == f"C({quoted(found.columns.get('alternative', ''))})")
    while found.terms and (fault := _fault(found, data)):
        term = next(
            t
            for t in reversed(found.terms)
            if fault[0] == t.strip("`")
            or fault[0].startswith(t.replace("`", "") + "[")
            or fault[0] == t.replace("`", "")
        )
        found.terms.remove(term)
        found.left_out[term] = fault[1]


def _fault(found: Guess, data: ChoiceData) -> tuple[str, str] | None:
    formula = " + ".join(found.terms)
    linked = data.outside and not data.left.any()  # then the labels alone give no model
    settings = Settings(formula, 0, "newton", None, None, 0)
    training = Training(data, settings, linked or not data.n_labeled)
    for term in np.flatnonzero(np.diag(training.within) == 0):
        return training.names[term], "does not vary within the labeled requests"
    for group in collinear_groups(training.within):
        return training.names[group[-1]], f"follows from {training.named(group[:-1])}"
    if data.table.market_size or linked or data.n_labeled < 10 * len(training.names):
        return None
    model = Logit(formula, penalty=1e-3).estimate(data)
    if (model.log_likelihood or 0) > 0.02 * model.null_log_likelihood:
        effects = (model.coef.abs() * training.scaling.scale).drop(PURCHASE, errors="ignore")
        return effects.idxmax(), "gives the choice away, so it is probably an outcome"
    return None
