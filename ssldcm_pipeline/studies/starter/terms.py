"""A first formula: the columns that may serve, less those that a fit shows to be at fault."""

import re

import numpy as np
import pandas as pd

from ssldcm_pipeline.choices.categories import Categories
from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.choices.encoder import PURCHASE
from ssldcm_pipeline.choices.grammar import quoted
from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.estimators.fitting.training import Settings, Training
from ssldcm_pipeline.estimators.logit import Logit
from ssldcm_pipeline.logit.inference import collinear_groups
from ssldcm_pipeline.reading import spellings
from ssldcm_pipeline.studies.starter.guessing import ID, MOST_LEVELS, Guess

_OUTCOME = re.compile(r"bought|purchased|booked|chosen|paid|revenue|click|gross|selected", re.I)
_CODED = re.compile(
    r"carrier|airline|airplane|equipment|brand|type|period|code|mode|class|region", re.I
)
_PRICE = re.compile(r"^(price|fare|cost|co)(_[a-z]{3})?$", re.I)


def add_terms(found: Guess, data: ChoiceData, problems: dict[str, str]) -> None:
    frame, whole = data.to_frame().reset_index(drop=True), data.table.chunk(0, len(data))
    roles = {part: role for role, name in found.columns.items() for part in np.atleast_1d(name)}
    for name, column in frame.items():
        if roles.get(name, "alternative") != "alternative" or name in (
            data.table.roles.request,
            *found.left_out,
        ):
            continue
        varies = bool(whole.varying_rows(pd.factorize(column)[0]).any())
        if (
            reason := problems.get(name)
            or _unusable(name, column, data)
            or (name not in roles and _outcome(name, frame, data, varies))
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
        (found.terms if varies else found.request_features).append(term)
        if varies and term == quoted(name):
            _remark_on_zeros(found, name, np.asarray(values), data)
    if found.terms:
        _drop_faulty(found, data)
    if len(priced := [term for term in found.terms if _PRICE.match(term)]) == 1:
        found.columns["price"] = priced[0]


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


def _outcome(name: str, frame: pd.DataFrame, data: ChoiceData, varies: bool) -> str | None:
    """A column that was filled in after the choice would predict it, and mean nothing."""
    column, chosen = frame[name], data.chosen() > 0
    if _OUTCOME.search(name):
        return "is named like an outcome"
    if not chosen.any():
        return None
    if varies:
        among = np.repeat(data.depth > 0, data.sizes)
        return (
            "is set only on the chosen rows"
            if ((column != 0) == chosen)[among].mean() > 0.995
            else None
        )
    for other in frame.columns.drop(name):
        taken, own = frame.loc[chosen, other], column[chosen]
        if (
            taken.nunique() > 1
            and (
                frame[other] != frame[other].iloc[data.offsets[:-1]].repeat(data.sizes).to_numpy()
            ).any()
        ):
            same = (taken.astype(str) == own.astype(str)).mean() > 0.98
            if same or (
                own.nunique() < len(own) / 20
                and taken.groupby(own, observed=True).nunique().max() == 1
            ):
                return f'repeats the chosen row\'s "{other}", so it is an outcome'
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
    training = Training(data, Settings(formula, 0, "newton", None, None, 0), not data.n_labeled)
    for term in np.flatnonzero(np.diag(training.within) == 0):
        return training.names[term], "does not vary within the labeled requests"
    for group in collinear_groups(training.within):
        return training.names[group[-1]], f"follows from {training.named(group[:-1])}"
    if not data.n_labeled or data.n_labeled < 10 * len(training.names):
        return None
    model = Logit(formula, penalty=1e-3).estimate(data)
    if (model.log_likelihood or 0) > 0.02 * model.null_log_likelihood:
        effects = (model.coef.abs() * training.scaling.scale).drop(PURCHASE, errors="ignore")
        return effects.idxmax(), "gives the choice away, so it is probably an outcome"
    return None
