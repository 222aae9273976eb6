"""Study files, the choices protocol, and what is recomputed when something changes."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import choices, finish, offers, own_study, start, table_of, unmatched, write_study

import ssldcm_pipeline as dcm
from ssldcm_pipeline.studies import run as runs
from ssldcm_pipeline.studies.ingest.offers import relabeled
from ssldcm_pipeline.studies.protocols.choices import Folds
from ssldcm_pipeline.studies.protocols.fitting import estimator, fit_all
from ssldcm_pipeline.studies.settings import OFFERED
from ssldcm_pipeline.studies.study import load_study

TABLE = offers(300, labeled=0.7).assign(customer=lambda t: t["search"] // 4)
COLUMNS = {"request": "search", "alternative": "offer", "choice": "booked"}


@pytest.fixture
def data(tmp_path):
    TABLE.to_csv(tmp_path / "offers.csv", index=False)
    return tmp_path / "offers.csv"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("folds", "fold", 'no setting "fold". Did you mean "folds"'),
        ("choice =", "choise =", 'no setting "columns.choise". Did you mean "choice"'),
        ('"em"', '"xcl"', 'no algorithm "xcl". Did you mean "xcl'),
        ("folds = 3", "folds = 1", '"folds" cannot be 1'),
        ("folds = 3", "penalty = -1", '"penalty" cannot be -1'),
        ("folds = 3", "folds 3", "line 4"),
        ('"own"', '"../up"', "cannot be used"),
        ('"booked"\n', '"booked"\nseed = 1', "Move it above"),
        ('"booked"', '"bookd"', 'offers.csv: there is no column "bookd". Did you mean "booked"'),
        ("offers.csv", "none/*.csv", "There is no data at"),
    ],
)
def test_mistakes_in_a_study_file(data, tmp_path, old, new, message):
    path = write_study(tmp_path)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(dcm.InputError, match=message):
        start(path, tmp_path / "out").get("offers")


def test_a_study_file_saved_by_notepad(tmp_path):
    expected = load_study(path := write_study(tmp_path))
    path.write_bytes(path.read_text().replace("\n", "\r\n").encode("utf-16"))
    assert load_study(path) == expected


def test_folds_keep_customers_together_and_percentages_nest(data, tmp_path):
    folds = start(
        own_study(data, columns=COLUMNS | {"customer": "customer"}), tmp_path / "out"
    ).value("folds")
    assert (
        pd.Series(folds.fold).groupby(folds.data.request_ids.astype(int) // 4).nunique().max() == 1
    )
    (test, few), (_, more) = folds.split(0, 10), folds.split(0, 50)
    training = (folds.data.labeled & ~test).sum()
    assert (more <= few).all() and not (test & few).any()
    assert (training - few.sum(), training - more.sum()) == (
        np.ceil(training / 10),
        np.ceil(training / 2),
    )


@pytest.mark.parametrize("algorithm", [name for name in OFFERED if name != "partial"])
def test_test_and_hidden_choices_do_not_leak(data, algorithm):
    """Simulated bookings and the ceiling are meant to know the hidden choices, and no more."""
    honest = choices(TABLE)
    folds, percent = Folds.deal(honest, 3, 0, False, None), 100 if algorithm == "ceiling" else 40
    test, hidden = folds.split(0, percent)
    secret = np.repeat(test if algorithm == "bookings" else test | hidden, honest.sizes)
    tampered = relabeled(
        honest, np.where(secret, TABLE["offer"] == 0, honest.table.rank), honest.depth
    )
    model, fits = (
        estimator(
            algorithm,
            own_study(data, random={"quality": "normal"}, draws=16),
            "price + quality",
            ["u", "v"],
            nests="I(offer > 1)",
        ),
        [],
    )
    for labels in (honest, tampered):
        job = Folds.deal(labels, 3, 0, False, None).jobs(algorithm, model, percent, None, "")[0]
        fits.append(list(fit_all(labels, [job])[0][0].coef))
    assert fits[0] == fits[1]


def test_a_folds_score_is_the_librarys(data, tmp_path):
    run = start(own_study(data, algorithms=["ceiling", "bookings"]), tmp_path / "out")
    metrics = pd.read_csv(finish(run) / "metrics.csv").query(
        "fold == 1 and metric == 'log_likelihood'"
    )
    tested = table_of(run.get("folds"), "folds").query("fold == 1")["request"].astype(int)
    held_out = TABLE["search"].isin(tested)
    model = dcm.Logit("price + quality", penalty="auto").fit(choices(TABLE[~held_out]))
    scores = metrics.set_index("algorithm")["value"]
    assert scores["ceiling"] == pytest.approx(model.score(choices(TABLE[held_out])))
    assert scores["bookings"] == pytest.approx(scores["ceiling"], abs=1e-3)
    assert "Bookings † simulated" in (run.inputs.folder / "report.html").read_text()


def test_a_table_of_bookings_serves_a_study_with_no_labels(tmp_path):
    table = offers(600, labeled=0)
    table.to_csv(tmp_path / "offers.csv", index=False)
    unmatched(table).to_csv(tmp_path / "bookings.csv", index=False)
    study = own_study(tmp_path / "offers.csv")
    with pytest.raises(dcm.InputError, match="none of the 600 requests has a label"):
        finish(start(study, tmp_path / "out"))
    folder = finish(
        start(study, tmp_path / "out", bookings={"path": str(tmp_path / "bookings.csv")})
    )
    np.testing.assert_allclose(dcm.load(folder / "model.json").coef_, [-1, 0.6], atol=0.2)


def test_rankings_weights_sgd_and_a_bootstrap(tmp_path):
    TABLE.assign(w=1 + TABLE["search"] % 2).to_csv(tmp_path / "offers.csv", index=False)
    columns = {"request": "search", "rank": "place", "weight": "w"}
    solver = {"solver": "sgd", "step_size": 1, "sampling_rate": 0.8, "algorithms": []}
    folder = finish(
        start(
            own_study(tmp_path / "offers.csv", columns=columns, bootstrap=4, **solver),
            tmp_path / "out",
        )
    )
    final = pd.read_csv(folder / "coefficients.csv").query("algorithm == 'auto'")
    np.testing.assert_allclose(final["estimate"], [-1, 0.6], atol=0.15)
    assert (final["std_error"] > 0).all()


def rebuilt(run):
    finish(run)
    return {name.rsplit("-", 1)[0] for name, entry in run.store.opened.items() if not entry.reused}


def test_only_what_depends_on_a_change_is_recomputed(data, tmp_path, monkeypatch):
    study, out = own_study(data), tmp_path / "out"
    assert {"files", "offers", "model"} < rebuilt(start(study, out))
    assert rebuilt(start(study, out)) == set()
    fits = {"folds", "choices-baseline-20", "choices-em-20", "metrics", "report", "sales-bookings"}
    assert rebuilt(start(study, out, folds=4)) == fits
    original = runs.code_hash
    monkeypatch.setattr(
        runs, "code_hash", lambda parts: original(parts) + "edited" * ("logit" in parts)
    )
    assert rebuilt(start(study, out)) == fits | {
        "model",
        "features",
        "bookings",
        "sales-bookings",
        "price_effects",
        "decisions",
        "price_plan",
    }


def test_a_step_cannot_read_what_it_does_not_declare(data, tmp_path):
    run = start(own_study(data), tmp_path / "out")
    run.steps["model"] = replace(run.steps["model"], needs=("features",))
    with pytest.raises(RuntimeError, match="model reads price_effects"):
        run.get("model")


def test_a_report_covers_the_percentages_that_match_its_inputs(data, tmp_path):
    def percents(wanted):
        folder = finish(start(own_study(data, label_percents=[wanted]), tmp_path / "out"))
        return set(pd.read_csv(folder / "metrics.csv")["label_percent"])

    assert (percents(20), percents(35)) == ({20}, {20, 35})
    before = dcm.load(tmp_path / "out/own/model.json").coef_
    TABLE.query("search < 250").to_csv(data, index=False)
    assert percents(35) == {35}
    assert list(dcm.load(tmp_path / "out/own/history/0001/model.json").coef_) == list(before)
    assert "How the coefficients moved" in (tmp_path / "out/own/report.html").read_text()


def test_metrics_asked_for_first_run_the_protocol(data, tmp_path):
    gathered = start(own_study(data), tmp_path / "out").get("metrics")
    assert set(table_of(gathered, "metrics")["algorithm"]) == {"baseline", "em"}


def test_a_slow_run_on_old_inputs_does_not_replace_newer_results(data, tmp_path):
    slow = start(own_study(data), tmp_path / "out")
    slow.get("offers")
    TABLE.query("search < 250").to_csv(data, index=False)
    finish(start(own_study(data), tmp_path / "out"))
    assert dcm.load(finish(slow) / "model.json").n_requests_ == 250


def test_two_waves_of_one_design_are_not_taken_for_one(tmp_path):
    wave = pd.DataFrame({"price_a": [1, 2, 3], "price_b": 2, "pick": ["a", "b", "a"]})
    for name, rows in (("one", wave), ("copy", wave), ("two", wave.assign(pick=["a", "b", "b"]))):
        rows.to_csv(tmp_path / f"{name}.csv", index=False)
    settings = {"columns": {"choice": "pick"}, "wide": {"alternatives": ["a", "b"]}}
    study = own_study(tmp_path / "*.csv", formula="price", **settings)
    assert start(study, tmp_path / "out").get("offers").info["requests"] == 6


def test_a_category_is_one_level_however_each_file_types_it(tmp_path):
    for n, (kinds, meals) in enumerate([("12", ["yes", "no"]), ("12ABC", ["Yes", "no", "maybe"])]):
        table = offers(40, n)
        table.assign(
            k=np.resize(list(kinds), len(table)), meal=np.resize(meals, len(table))
        ).to_csv(tmp_path / f"{n}.csv", index=False)
    run = start(own_study(tmp_path / "*.csv", formula="C(k) + C(meal)"), tmp_path / "out")
    assert len(run.get("features").info["terms"]) == 4 + 2


def test_decisions_with_a_column_that_the_formula_fills(tmp_path):
    table = offers(200)
    table.assign(quality=table["quality"].where(table.index % 9 > 0)).to_csv(tmp_path / "a.csv")
    study = own_study(tmp_path / "a.csv", formula="price + fill(quality, 0)")
    worth = table_of(start(study, tmp_path / "out").get("decisions"), "willingness_to_pay")
    assert worth["low"].item() < 0.6 < worth["high"].item()
