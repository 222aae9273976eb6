"""What must hold for every algorithm of the registry."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import choices, offers, unmatched
from sklearn.base import clone

import ssldcm_pipeline as dcm
from ssldcm_pipeline.estimators.registry import ALGORITHMS

pytestmark = pytest.mark.filterwarnings("ignore::ssldcm_pipeline.ModelWarning")
FORMULA = "price + quality + C(room) + u:gap(price)"
SETTINGS = {"formula": FORMULA, "request_features": ["u", "v"]}
OWN = {"nests": {"nests": "room"}, "random": {"random": {"quality": "normal"}, "draws": 256}}
MODELS = {key: a.build(**SETTINGS, **OWN.get(a.needs, {})) for key, a in ALGORITHMS.items()}
MODELS |= {
    f"nested {key}": ALGORITHMS[key].build(**SETTINGS, nests="room")
    for key in ("em", "cl", "xcl2", "auto")
}
MODELS |= {
    f"hard {key}": ALGORITHMS[key].build(**SETTINGS, pseudo_labels="hard") for key in ("em", "xcl1")
}
TABLE = offers(400, tastes=[[-2, 0], [0, 2]], centres=[[-4, -4], [4, 4]], labeled=0.5)
TABLE["room"] = np.array(["King", "Queen", "Suite"])[TABLE["offer"] % 3]


def fit(model, table, **roles):
    more = [unmatched(table)] if isinstance(model, dcm.BookingsLogit) else []
    return clone(model).fit(choices(table, choice="booked", **roles), *more)


@pytest.fixture(scope="module", params=MODELS.values(), ids=MODELS)
def fitted(request):
    return fit(request.param, TABLE)


def test_shuffled_rows_change_nothing_and_predictions_follow_the_input(fitted):
    shuffled = TABLE.sample(frac=1, random_state=1)
    predicted = fit(fitted, shuffled).predict_proba(choices(shuffled))
    assert predicted.index.equals(shuffled.index)
    np.testing.assert_allclose(
        predicted.sort_index(), fitted.predict_proba(choices(TABLE)), atol=1e-7
    )


def test_renamed_ids_and_respelled_categories_change_nothing(fitted):
    renamed = TABLE.assign(search=[f"s-{7 * n:05}" for n in TABLE["search"]])
    renamed.loc[::5, "room"] = " " + renamed["room"].str.upper()
    pd.testing.assert_series_equal(fit(fitted, renamed).coef_, fitted.coef_)


def test_rescaled_columns_change_only_their_coefficients(fitted):
    rescaled = TABLE.assign(price=TABLE["price"] * 1000, v=TABLE["v"] / 50)
    units = np.where(fitted.coef_.index.str.contains("price"), 1000, 1)
    np.testing.assert_allclose(fit(fitted, rescaled).coef_ * units, fitted.coef_, atol=1e-6)


def test_predictions_rebuild_the_log_likelihood(fitted):
    probabilities = fitted.predict_proba(data := choices(TABLE))
    np.testing.assert_allclose(probabilities.groupby(TABLE["search"]).sum(), 1)
    logs = np.log(probabilities[TABLE["booked"]])
    close = 1e-3 if isinstance(fitted, dcm.MixedLogit) else None  # it predicts with other draws
    assert fitted.log_likelihood_ == pytest.approx(logs.sum(), close)
    assert fitted.score(data) == pytest.approx(logs.mean(), close)


def test_a_saved_model_predicts_identically(fitted, tmp_path):
    fitted.save(tmp_path / "model.json")
    loaded, new = (
        dcm.load(tmp_path / "model.json"),
        choices(TABLE.iloc[::-1].query("room != 'Suite'")),
    )
    pd.testing.assert_frame_equal(loaded.predict(new), fitted.predict(new), check_exact=True)
    assert loaded.summary() == fitted.summary()


def test_a_design_on_disk_and_other_threads_change_no_bit(fitted, monkeypatch):
    monkeypatch.setenv("SSLDCM_THREADS", "3")
    assert list(fit(fitted, TABLE, memory="1kB").coef_) == list(fitted.coef_)


def test_weights_of_one_are_no_weights(fitted):
    weighted = fit(fitted, TABLE.assign(w=1.0), weight="w")
    pd.testing.assert_series_equal(weighted.coef_, fitted.coef_)


def test_an_outside_option_is_fitted_saved_and_predicted(fitted, tmp_path):
    known = TABLE.assign(booked=TABLE["wanted"].where(TABLE["search"] % 2 == 0)).query("offer > 0")
    sold = known.loc[known["wanted"] & known["booked"].isna(), ["price", "quality"]]
    data = choices(known, choice="booked", outside_option=True)
    clone(fitted).fit(data, *[sold] * isinstance(fitted, dcm.BookingsLogit)).save(
        tmp_path / "m.json"
    )
    model = dcm.load(tmp_path / "m.json")
    by_request = model.predict_proba(data).groupby(known["search"]).sum()
    np.testing.assert_allclose(model.purchase_probability(data), by_request)
    assert by_request.mean() == pytest.approx(known["wanted"].sum() / 400, abs=0.1)


def test_the_model_is_a_value_that_needs_no_estimator(fitted):
    model, data = replace(fitted.model_, estimator="", settings={}, details={}), choices(TABLE)
    pd.testing.assert_frame_equal(model.predict(data), fitted.predict(data))
    assert pickle.loads(pickle.dumps(fitted)).score(data) == model.score(data)


def test_coefficients_set_by_hand_are_used():
    model = dcm.Logit("price").fit(data := choices(TABLE))
    model.coef_ = 0 * model.coef_
    assert model.score(data) == pytest.approx(model.null_log_likelihood_ / data.n_labeled)


def test_a_model_file_runs_no_code(tmp_path):
    dcm.Logit("price").fit(choices(TABLE)).save(path := tmp_path / "model.json")
    stored, marker = json.loads(path.read_text()), tmp_path / "ran"
    stored["fitted"]["encoder_"]["encoder"]["terms"]["price"] = [
        [f"open({str(marker)!r}, 'w')", None]
    ]
    path.write_text(json.dumps(stored))
    with pytest.raises(dcm.InputError, match="not a transform"):
        dcm.load(path)
    assert not marker.exists()


def test_progress_is_shown_on_request_and_changes_nothing(capsys):
    data = choices(offers(80))
    quiet = dcm.Logit("price").fit(data).bootstrap(data, 12)
    assert "Bootstrap" not in capsys.readouterr().err
    with dcm.progress():
        shown = dcm.Logit("price").fit(data).bootstrap(data, 12)
    assert "12/12" in capsys.readouterr().err and shown.std_errors_.equals(quiet.std_errors_)
