"""From a log whose prices follow demand, through `init`, to what the report says of the price."""

import html
import json
import logging
import tomllib

import numpy as np
import pandas as pd
import pytest
from helpers import cli, finish, start

import ssldcm_pipeline as dcm
from ssldcm_pipeline.studies.domains import airline_managed
from ssldcm_pipeline.studies.domains.seller import Seller, World
from ssldcm_pipeline.terminal import tracking

MATCH = ["flight", "departs", "searched"]
WORLD = World(markets=3, dates=24, days=12, seats=50, searches=24, appeal=-0.6, noise=0.06)
FEW = {"protocols": ["sales"], "folds": 2}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, log = tmp_path_factory.mktemp("managed"), Seller(WORLD).log()
    log["stops"] = log["flight"] % 2
    log[["search", *MATCH, "price", "stops", "seats_left"]].to_csv(folder / "log.csv", index=False)
    log.loc[log["booked"], MATCH].to_csv(folder / "sold.csv", index=False)
    cli("init", folder / "log.csv", "--bookings", folder / "sold.csv", "--out", folder / "s.toml")
    return folder


def proposed(table, folder):
    table.to_csv(folder / "table.csv", index=False)
    assert cli("init", folder / "table.csv", "--out", folder / "s.toml").exit_code == 0
    return tomllib.loads((folder / "s.toml").read_text())


def page_of(published):
    return html.unescape((published / "report.html").read_text())


def test_init_proposes_the_roles_and_controls_and_the_study_finds_the_truth(folder):
    study = tomllib.loads((folder / "s.toml").read_text())
    assert (study["formula"], study["history"]) == ("price | flight + days_left", "price")
    roles = [study["columns"][role] for role in ("product", "time", "deadline")]
    assert roles == [["flight", "departs"], "searched", "departs"]
    published = finish(start(folder / "s.toml", folder / "out", **FEW))
    table = pd.read_csv(published / "price_effects.csv", index_col="controls")
    assert list(table.index) == ["none", "fixed effects", "history", "effects per product"]
    assert (
        table.index[table["used"]] == ["history"] and table["price_effect"].is_monotonic_decreasing
    )
    assert table["low"]["history"] < WORLD.price_effect < table["high"]["history"] < 0
    model = dcm.load(published / "model.json")
    assert model.coef_["price"] == pytest.approx(table["price_effect"]["history"])
    assert "corrected for prices that follow demand" in page_of(published)

    for command in ("predict", "prices"):
        cli(
            command,
            published / "model.json",
            folder / "log.csv",
            "--out",
            folder / f"{command}.csv",
        )
    data = dcm.ChoiceData.from_long(
        folder / "log.csv", "search", time="searched", deadline="departs"
    )
    found = pd.read_csv(folder / "predict.csv")["probability"]
    np.testing.assert_allclose(found, model.predict_proba(data))
    assert pd.read_csv(folder / "prices.csv")["best_price"].notna().all()


def test_a_study_that_corrects_nothing_says_so_first_and_gives_no_gain(folder):
    text = 'data = "log.csv"\nformula = "price + seats_left"\noutside_option = true\n'
    text += '[columns]\nrequest = "search"\n[bookings]\npath = "sold.csv"\n'
    (folder / "naive.toml").write_text(text)
    published = finish(start(folder / "naive.toml", folder / "out", **FEW))
    first_screen = page_of(published).partition("<nav>")[0]
    assert "Do not price by it: prices follow demand" in first_screen
    assert "expected gain" not in page_of(published) and not (published / "prices.csv").exists()
    findings = json.loads((published / "manifest.json").read_text())["findings"]
    assert "set history to the price, product to flight, departs" in findings[1]


def test_random_prices_need_no_correction(tmp_path):
    log = Seller(
        World(markets=2, dates=12, days=8, knows=0, reacts=0, noise=0.3, rises=(0, 0))
    ).log()
    log[["search", *MATCH, "price"]].to_csv(tmp_path / "log.csv", index=False)
    log.loc[log["booked"], MATCH].to_csv(tmp_path / "sold.csv", index=False)
    text = 'data = "log.csv"\nformula = "price"\noutside_option = true\n'
    text += '[columns]\nrequest = "search"\n[bookings]\npath = "sold.csv"\n'
    (tmp_path / "plain.toml").write_text(text)
    page = page_of(finish(start(tmp_path / "plain.toml", tmp_path / "out", **FEW)))
    assert "holds under stricter controls" in page and "expected gain" in page


def test_the_airline_study_takes_a_thousand_markets(tmp_path):
    airline_managed.write(log := tmp_path / "log.csv", 8000, bookings=tmp_path / "sold.csv")
    for path in (log, tmp_path / "sold.csv"):
        table = pd.read_csv(path)
        copies = [table.assign(origin=table["departure_1"].str[:10] + f"/{k}") for k in range(12)]
        if path == log:
            copies = [t.assign(request_id=t["request_id"] + f"/{k}") for k, t in enumerate(copies)]
        pd.concat(copies).to_parquet(path.with_suffix(".parquet"))
    bookings = {"path": str(tmp_path / "sold.parquet")}
    run = start(
        "airline", tmp_path, log.with_suffix(".parquet"), outside_option=True, bookings=bookings
    )
    features = run.value("features")
    assert run.value("offers").coded("market").nunique() > 1000 and features.history == "fare"
    assert features.full_formula.endswith("| market:carrier:flight:departure_hour + advance_days")


def test_init_recognises_sales_and_takes_no_seats_for_an_attribute(tmp_path):
    days = Seller(WORLD).log().groupby(MATCH, as_index=False)
    days = days.agg(fare=("price", "first"), seats=("seats_left", "first"), sales=("booked", "sum"))
    study = proposed(days, tmp_path)
    assert (study["formula"], study["history"]) == ("log(fare) | flight + days_left", "fare")
    assert (study["columns"]["counts"], study["columns"]["market_size"]) == ("sales", 1e6)
    page = page_of(finish(start(tmp_path / "s.toml", tmp_path / "out")))
    assert f"{days['sales'].sum():,} were sold" in page and "corrected for prices" in page


def test_init_recognises_shares(tmp_path):
    price = np.random.default_rng(0).uniform(1, 3, (50, 4))
    share = np.exp(-price) / (1 + np.exp(-price).sum(axis=1, keepdims=True))
    table = pd.DataFrame({"market": np.arange(200) // 4, "brand": list("abcd") * 50})
    columns = proposed(table.assign(price=price.ravel(), share=share.ravel()), tmp_path)["columns"]
    roles = [columns[role] for role in ("request", "alternative", "counts", "market_size")]
    assert roles == ["market", "brand", "share", 1]


def test_worth_is_at_typical_values_and_nobody_leaving_gives_no_revenue(hotel_file, tmp_path):
    run = start("hotel", tmp_path, hotel_file)
    entry, model = run.get("decisions"), run.value("model")
    requests = run.value("offers").to_frame().drop_duplicates("_request")

    def ratio(values):
        coef = pd.Series(values, model.coef.index)
        suite, money = (
            sum(coef[t] * requests[t.split(":")[0]].mean() for t in coef.index if part in t)
            for part in (":suite", ":gap")
        )
        return -(coef["C(room)[T.Suite]"] + suite) / (coef["gap(price)"] + money)

    def mean(part):
        if part.has_classes:
            return part.sizes @ [*map(ratio, part.coefs)]
        return ratio(part.coefs.mean(axis=0))

    expected = sum(part.weight * mean(part) for part in model.components)
    worth = pd.read_csv(entry.path / "willingness_to_pay.csv", index_col="term")["value"]
    assert worth["C(room)[T.Suite]"] == pytest.approx(expected)
    assert pd.read_csv(entry.path / "price_curve.csv")["revenue"].isna().all()


def test_progress_names_only_the_steps_that_run(capsys):
    with tracking(verbose=True) as tracker:
        tracker.expect(
            {("s", "folds"): (), ("s", "choices/em", "10"): ("folds",), ("s", "model"): ()}
        )
        for task, ran in ((("s", "folds"), False), (("s", "model"), True)):
            facts = {"task": task, "seconds": 1, "ran": ran}
            logging.getLogger("ssldcm").info(f"{task[1]} (1 s)", extra=facts)
    assert capsys.readouterr().err == "model (1 s)\n" and not tracker.waiting
