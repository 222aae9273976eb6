"""Fits that share work give what they would alone, and are charged for it."""

import itertools

import pandas as pd
from helpers import FORMULA, choices, offers

import ssldcm_pipeline as dcm
from ssldcm_pipeline.estimators.fitting import sharing

TABLE = offers(600, tastes=[[-2, 2], [2, -1]], centres=[[-4, 0], [4, 0]], labeled=0.3)
SETTINGS = {"request_features": ["u", "v"], "pseudo_labels": "hard"}


def test_shared_fits_equal_separate_ones():
    data = choices(TABLE.assign(high=TABLE["offer"] > 2, sure=TABLE["booked"] * 1))
    models = [
        dcm.XCL1(FORMULA, **SETTINGS),
        dcm.XCL2(FORMULA, **SETTINGS),
        dcm.XCL2(FORMULA, **SETTINGS, random_state=1, penalty=3.0),
        dcm.XCL1(FORMULA, **SETTINGS | {"pseudo_labels": "soft"}, nests="high"),
        dcm.ClusterLabel(FORMULA, **SETTINGS),
        dcm.Auto(FORMULA, request_features=["u", "v"], nests="high"),
        *[dcm.Logit("price + sure")] * 2,  # separation, which is noted each time
    ]
    for view in (data, data.hide_labels(data.request_ids < 99)):
        alone = [model.estimate(view) for model in models]
        with sharing.sharing():
            together = [model.estimate(view) for model in models]
        for one, other in zip(alone, together, strict=True):
            pd.testing.assert_series_equal(one.coef, other.coef, check_exact=True)
            assert one.notes == other.notes
        assert "Separation" in together[-1].notes[0]


def test_reused_work_counts_on_the_clock(monkeypatch):
    now, calls, data = [0.0], itertools.count(), choices(TABLE)
    monkeypatch.setattr(sharing.time, "perf_counter", lambda: now[0])

    def slow():
        now[0] += 5
        return next(calls)

    for _ in range(2):
        with sharing.sharing() as clock:
            assert sharing.Shared(data, "settings").once(slow, "task") == 0
            assert clock.seconds() == 5
    assert sharing.Shared(data, "settings").once(slow, "task") == 1
