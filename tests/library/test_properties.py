"""What must hold for every estimator."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import choices, offers, unmatched
from sklearn.base import clone

import ssldcm_pipeline as dcm

pytestmark = pytest.mark.filterwarnings("ignore::ssldcm_pipeline.ModelWarning")
FORMULA = "price + quality + C(room) + u:gap(price)"
FEATURES = {"request_features": ["u", "v"]}
MODELS = [
    dcm.Logit(FORMULA),
    dcm.EM(FORMULA, pseudo_labels="hard"),
    dcm.ClusterLabel(FORMULA, **FEATURES),
    dcm.XCL1(FORMULA, pseudo_labels="hard", **FEATURES),
    dcm.XCL2(FORMULA, **FEATURES),
    dcm.LatentClass(FORMULA, **FEATURES),
    dcm.BookingsLogit(FORMULA),
    dcm.Auto(FORMULA, **FEATURES),
]
TABLE = offers(400, tastes=[[-2, 0], [0, 2]], centres=[[-4, -4], [4, 4]], labeled=0.5)
TABLE["room"] = np.array(["King", "Queen", "Suite"])[TABLE["offer"] % 3]


def fit(model, table):
    more = [unmatched(table)] if isinstance(model, dcm.BookingsLogit) else []
    return clone(model).fit(choices(table), *more)


@pytest.fixture(scope="module", params=MODELS, ids=lambda model: type(model).__name__)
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
    assert fitted.log_likelihood_ == pytest.approx(logs.sum())
    assert fitted.score(data) == pytest.approx(logs.mean())


def test_a_saved_model_predicts_identically(fitted, tmp_path):
    fitted.save(tmp_path / "model.json")
    loaded, new = (
        dcm.load(tmp_path / "model.json"),
        choices(TABLE.iloc[::-1].query("room != 'Suite'")),
    )
    pd.testing.assert_frame_equal(loaded.predict(new), fitted.predict(new), check_exact=True)
    assert loaded.summary() == fitted.summary()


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
