"""Studies of a log and its bookings, from `init` to predictions."""

import json
import shutil
import tomllib
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, choices, cli, finish, offers, own_study, start, table_of
from scipy.special import xlogy

import ssldcm_pipeline as dcm
from benchmarks.synthetic import DEMAND, searches
from ssldcm_pipeline.studies.domains import airline_demand, hotel_sample

LOG = searches(1, markets=10)
SOLD = LOG.loc[LOG["bought"] == 1, ["market", "day", "flight"]]


def test_a_log_and_a_folder_of_bookings_with_no_labels(tmp_path):
    LOG.drop(columns="bought").to_csv(log := tmp_path / "log.csv", index=False)
    (sold := tmp_path / "sold").mkdir()
    for n in (0, 1):
        SOLD.assign(price=LOG["price"] * 1.2)[n::2].to_csv(sold / f"{n}.csv", index=False)
    shutil.copy(sold / "0.csv", sold / "again.csv")
    cli("init", log, "--bookings", sold, "--out", path := tmp_path / "study.toml")
    guessed = tomllib.loads(path.read_text())
    assert guessed["outside_option"] and guessed["bookings"]["match"] == list(SOLD)

    run = start(path, tmp_path / "out", formula=DEMAND, request_features=[], history=False)
    model = dcm.load((folder := finish(run)) / "model.json")
    data = dcm.ChoiceData.from_long(LOG, "search", outside_option=True)
    np.testing.assert_allclose(
        model.coef_, dcm.BookingsLogit(DEMAND).fit(data, SOLD).coef_, rtol=1e-5
    )
    assert "the same bookings" in json.loads((folder / "manifest.json").read_text())["warnings"][-1]
    assert "Every offer shown sells equally" in (folder / "report.html").read_text()
    assert cli("reproduce", folder / "manifest.json").exit_code == 0

    metrics = pd.read_csv(folder / "metrics.csv").pivot_table("value", "algorithm", "metric", "sum")
    cells = table_of(run.get("sales/bookings"), "cells")
    assert list(metrics["deviance"].sort_values().index) == ["bookings", "without_price", "equal"]
    n, mean = cells["sold"], cells["bookings"]
    assert metrics.loc["bookings", "deviance"] == pytest.approx(
        2 * (xlogy(n, n / mean) - n + mean).sum()
    )

    cli("predict", folder / "model.json", log, "--out", tmp_path / "p.csv")
    predicted = pd.read_csv(tmp_path / "p.csv").groupby("search")["purchase_probability"].first()
    np.testing.assert_allclose(predicted, model.purchase_probability(data))


def test_a_held_out_cell_does_not_leak():
    data, model = (
        dcm.ChoiceData.from_long(LOG, "search", outside_option=True),
        dcm.BookingsLogit(DEMAND),
    )
    demand, full = model.prepared(data, SOLD)[1], model.estimate(data, SOLD)
    held = np.arange(len(demand.matches.counts)) % 5 == 0
    fits = [
        model.estimate(
            data,
            replace(demand, held_out=held, matches=replace(demand.matches, counts=counts)),
            full,
        ).coef
        for counts in (demand.matches.counts, demand.matches.counts + 9 * held)
    ]
    assert list(fits[0]) == list(fits[1]) != list(full.coef)


def test_the_flags_and_known_outcomes(tmp_path):
    known = LOG["search"] % 3 == 0
    LOG.assign(booked=LOG["bought"].where(known))[LOG["search"] % 2 == 0].to_csv(
        tmp_path / "log.csv", index=False
    )
    SOLD[LOG["search"][SOLD.index] % 6 > 0].to_csv(tmp_path / "sold.csv", index=False)
    (tmp_path / "own.toml").write_text(
        f'data = "log.csv"\nformula = "{DEMAND}"\nalgorithms = ["bookings"]\nfolds = 2\n'
        '[columns]\nrequest = "search"\nchoice = "booked"\n'
    )
    flags = [
        "--outside-option",
        "--match",
        "day,flight",
        "--log-share",
        "0.5",
        "--label-percent",
        "30",
    ]
    assert not cli(
        "run",
        tmp_path / "own.toml",
        "--bookings",
        tmp_path / "sold.csv",
        "--out",
        tmp_path / "out",
        *flags,
    ).exit_code
    model = dcm.load(tmp_path / "out/own/model.json")
    assert (model.match, model.log_share, model.n_labeled_) == (["day", "flight"], 0.5, 1000)
    assert abs(model.coef_["price"] + 0.012) < 3 * model.std_errors_["price"]
    assert set(pd.read_csv(tmp_path / "out/own/metrics.csv")["protocol"]) == {"choices", "sales"}


def test_a_survey_with_a_none_row_and_counts(tmp_path):
    table = offers(150).assign(
        n=lambda t: t.index % 3, price=lambda t: t["price"].where(t["offer"] > 0)
    )
    table.to_csv(tmp_path / "survey.csv", index=False)
    columns = {"request": "search", "alternative": "offer", "counts": "n"}
    study = own_study(
        tmp_path / "survey.csv",
        columns=columns,
        outside_option=0,
        algorithms=["bookings"],
        label_percents=[50],
    )
    model = dcm.load(finish(start(study, tmp_path / "out")) / "model.json")
    data = choices(table, alternative="offer", counts="n", outside_option=0)
    np.testing.assert_allclose(
        model.members_["baseline"].coef_, dcm.Logit(FORMULA, penalty="auto").fit(data).coef_
    )
    cli(
        "predict",
        tmp_path / "out/own/model.json",
        tmp_path / "survey.csv",
        "--out",
        tmp_path / "p.csv",
    )
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "p.csv")["probability"], model.predict_proba(data)
    )


def test_the_airline_study_recovers_the_samples_demand(tmp_path):
    airline_demand.write(
        tmp_path / "log.parquet", 5000, booked=0.05, bookings=tmp_path / "sold.csv"
    )
    settings = {"bookings": {"path": str(tmp_path / "sold.csv")}, "outside_option": True}
    run = start("airline", tmp_path / "out", tmp_path / "log.parquet", **settings)
    model, truth = run.value("model"), pd.Series(airline_demand.TRUTH)
    assert {"departure_1", "booking_date"} < set(run.get("bookings").info["match"])
    assert 0.07 < run.get("bookings").info["matched"] / 5000 < 0.14
    assert (abs((model.coef - truth) / model.std_errors)[truth.index] < 3).all()


def test_the_hotel_study_matches_bookings_that_have_no_price(tmp_path):
    table = hotel_sample.generate(400)
    columns = ["Hotel_ID", "Room_Type", "Rate_Description", "Check_In_Date"]
    table.loc[table["Purchased_Product"] == 1, columns].to_csv(tmp_path / "sold.csv", index=False)
    table.assign(Purchased_Product=0).drop(columns="Purchased_Room_Type").to_csv(
        tmp_path / "log.csv", index=False
    )
    run = start(
        "hotel",
        tmp_path / "out",
        tmp_path / "log.csv",
        bookings={"path": str(tmp_path / "sold.csv")},
    )
    assert run.get("bookings").info["match"] == ["hotel", "room", "rate", "check_in"]
    assert dcm.load(finish(run) / "model.json").coef_["gap(price)"] < 0
