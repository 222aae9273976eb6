"""Equal searches, fitted as one, give what they give one by one."""

import numpy as np
import pandas as pd
import pytest

import ssldcm_pipeline as dcm
from benchmarks.synthetic import DEMAND, repeated
from ssldcm_pipeline.estimators.fitting import condensing, training

pytestmark = pytest.mark.filterwarnings("ignore::ssldcm_pipeline.ModelWarning")
LOG = (
    repeated(12, markets=4, per_day=5)
    .assign(
        person=lambda t: t["search"] % 300,
        weight=lambda t: (t["search"] % 4) / 3,
        cabin=lambda t: np.where(t["flight"] % 3, "Y", "J"),
        known=lambda t: t["bought"].where(t["search"] % 5 == 0),
        linked=lambda t: t["bought"].where(
            t.groupby("search")["bought"].transform("max") > t["search"] % 3
        ),
        place=lambda t: (
            (t["delay"] + t["search"] % 2 * t["price"] / 30)
            .groupby(t["search"])
            .rank(method="first")
        ),
        when=lambda t: (
            pd.Timestamp("2026-03-01") + pd.to_timedelta(t["day"] * 86400 + t["search"], "s")
        ),
    )
    .sample(frac=1, random_state=0)
)
SOLD = LOG.query("bought == 1").assign(when=lambda t: t["when"].dt.normalize())
ALL, REST = SOLD[["when", "flight"]], SOLD.query("known != 1")[["when", "flight"]]
TIMED = {"product": "flight", "time": "when"}


@pytest.mark.parametrize(
    "model, roles, bookings",
    [
        (dcm.Logit(f"{DEMAND} + cabin"), {}, None),
        (dcm.Logit(DEMAND, covariance="robust", penalty="auto"), {"weight": "weight"}, None),
        (dcm.Logit(DEMAND), {"customer": "person", "choice": "known"}, None),
        (dcm.Logit(DEMAND), {"choice": None, "rank": "place", "outside_option": False}, None),
        (dcm.Logit("price + delay | flight"), TIMED, None),
        (dcm.NestedLogit(DEMAND, nests="cabin"), {}, None),
        (dcm.BookingsLogit(DEMAND), {"choice": None}, ALL),
        (dcm.BookingsLogit(DEMAND, cluster="market"), {"choice": "known"}, REST),
        (dcm.BookingsLogit(DEMAND, cluster="flight"), {"choice": "known"}, REST),
        (dcm.BookingsLogit(DEMAND, log_share=0.5), {"choice": "linked"}, ALL),
        (dcm.BookingsLogit("price + delay | flight"), TIMED | {"choice": "known"}, REST),
        (dcm.BookingsLogit(DEMAND, history="price"), TIMED | {"choice": None}, ALL),
    ],
)
def test_estimates_and_errors_are_the_same(model, roles, bookings, monkeypatch):
    def fit():
        data = dcm.ChoiceData.from_long(
            LOG, "search", **{"choice": "bought", "outside_option": True} | roles
        )
        return model.estimate(data, *() if bookings is None else (bookings,))

    def counted(data, encoder):
        fitted.append(len(data))
        return design(data, encoder)

    one_by_one, design, fitted = fit(), training._level_design, []
    monkeypatch.setattr(condensing, "LEAST_ROWS", 0)
    monkeypatch.setattr(training, "_level_design", counted)
    together = fit()
    assert max(fitted) <= one_by_one.n_requests / 4
    for name in ("coef", "std_errors", "log_likelihood", "null_log_likelihood", "n_labeled"):
        np.testing.assert_allclose(getattr(together, name), getattr(one_by_one, name), rtol=1e-5)
    assert (together.notes, together.remarks) == (one_by_one.notes, one_by_one.remarks)


def test_searches_that_differ_in_one_cell_stay_apart(monkeypatch):
    monkeypatch.setattr(condensing, "LEAST_ROWS", 0)
    table = LOG.assign(stops=LOG["stops"] + (LOG.index == 77), unused=LOG.index)
    data = dcm.ChoiceData.from_long(table, "search")
    small = condensing.condensed(data, condensing.Alike(frozenset(["delay", "stops"])))
    assert len(small) == 4 * 10 * 5 + 1 and small.weight.sum() == len(data)
