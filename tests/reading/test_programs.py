"""Files of Stata, SPSS, R and polars mean what they do in those programs."""

import pickle
import sqlite3
from types import SimpleNamespace as Vector

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
import rdata
from helpers import cli
from scipy.io import savemat

import ssldcm_pipeline as dcm

RANDOM = np.random.default_rng(0)
LONG = pd.DataFrame({"req": np.arange(600) // 3 + 1, "stops": RANDOM.integers(0, 3, 600)})
LONG = LONG.assign(price=RANDOM.uniform(1, 5, 600), place=np.arange(600) % 3 + 1)
FELT = RANDOM.gumbel(size=600) - LONG["price"] - LONG["stops"]
LONG["chosen"] = (FELT.groupby(LONG["req"]).transform("max") == FELT).astype(int)
STOPS = {0: "Direct", 1: "1 stop", 2: "2 stops", -99: "Refused"}


@pytest.fixture(params=["dta", "sav"])
def save(request, tmp_path):
    def write(frame, name="a", **labels):
        path = tmp_path / f"{name}.{request.param}"
        if request.param == "dta":
            frame.to_stata(path, write_index=False, value_labels=labels, version=118)
        else:
            pyreadstat.write_sav(frame, str(path), variable_value_labels=labels)
        return path

    return write


def read(source, **more):
    return dcm.ChoiceData.from_long(source, "req", "chosen", **more)


def fitted(formula, source):
    return dcm.Logit(formula).fit(read(source))


@pytest.mark.parametrize("held", [[0, 1, 2], [0, 1], [1], [2, 7]])
def test_labels_do_not_depend_on_the_codes_that_a_file_holds(save, held):
    frame = LONG.assign(stops=np.resize(held, 600), liking=np.resize(held, 600))
    labels = {"stops": STOPS, "liking": {1: "Not at all", 7: "Very"}, "chosen": {0: "a", 1: "b"}}
    found = read(save(frame, **labels)).to_frame()
    assert set(found["stops"]) == {STOPS.get(code, "7") for code in held}
    assert set(found["liking"]) == set(held)


def test_codes_with_gaps_a_labelled_unknown_and_a_yes_of_1_beside_a_no_of_2(save):
    frame = LONG.assign(mode=10 * LONG["place"], wait=LONG.index % 29, chosen=2 - LONG["chosen"])
    modes, waits = {10: "bus", 20: "car", 30: "rail"}, {0: "none", 1: "a minute", 99: "DK"}
    data = read(save(frame, mode=modes, wait=waits, chosen={1: "Yes", 2: "No"}))
    found = dcm.Logit("mode + wait").fit(data).coef_
    np.testing.assert_allclose(
        found, fitted("C(mode) + wait", frame.assign(chosen=LONG["chosen"])).coef_
    )
    assert '"wait" was read as numbers' in str(data.notes)


@pytest.mark.parametrize("term", ["stops", "I(2 * stops)", "I(stops == 1)", "log1p(stops)"])
def test_a_labelled_column_is_a_category_whose_codes_serve_as_numbers(save, term):
    plain = fitted("price + " + ("C(stops)" if term == "stops" else term), LONG)
    found = fitted(f"price + {term}", save(LONG, stops=STOPS))
    assert found.log_likelihood_ == pytest.approx(plain.log_likelihood_)


def test_codes_serve_in_a_study_and_for_ranks_and_can_be_missing(save, tmp_path):
    frame = LONG.assign(stops=LONG["stops"].mask(LONG.index == 4, -99))
    path = save(frame, stops=STOPS, place={1: "Best", 2: "Second", 3: "Worst"})
    ranked = [
        dcm.ChoiceData.from_long(s, "req", rank="place", missing=[-99]) for s in (path, frame)
    ]
    fits = [dcm.Logit("price + fill(stops, 5)").fit(data) for data in ranked]
    np.testing.assert_allclose(fits[0].coef_, fits[1].coef_)
    study = f'data = ["{path.name}"]\nformula = "I(stops / 2)"\n'
    study += '[columns]\nrequest = "req"\nrank = "place"'
    (tmp_path / "s.toml").write_text(study)
    assert "(coefficients: 1)" in cli("check", tmp_path / "s.toml").output


@pytest.mark.parametrize("suffixes", [["1", "2", "3"], ["_car", "_bus", "_rail"]])
def test_a_wide_choice_names_its_alternative_by_code_or_label(save, suffixes):
    wide = LONG.pivot(index="req", columns="place", values="price").set_axis(suffixes, axis=1)
    wide = wide.add_prefix("price").assign(mode=LONG.query("chosen == 1")["place"].to_numpy())
    wide.loc[201] = [1, 2, 3, 9]
    path = save(wide.astype({"mode": int}), mode={1: "car", 2: "bus", 3: "rail", 9: "unsure"})
    found = dcm.Logit("price").fit(dcm.ChoiceData.from_wide(path, "mode", unanswered=9))
    np.testing.assert_allclose(found.coef_, fitted("price", LONG).coef_)


def write_rds(path, **columns):
    """Each column is its values and their attributes."""

    def with_attributes(pair, convert):
        values = convert.convert_to_r_object(pair.values)
        values.attributes = convert.convert_to_r_attributes(
            {name: np.array(value) for name, value in pair.said.items()}
        )
        values.info.attributes = values.info.object = True
        return values

    plain = {name: cells.to_numpy(float) for name, cells in LONG.items()}
    columns = plain | {name: Vector(values=v, said=said) for name, (v, said) in columns.items()}
    about = {
        "names": list(columns),
        "class": ["data.frame"],
        "row.names": np.int32([-(2**31), -600]),
    }
    frame = Vector(values=list(columns.values()), said=about)
    rdata.write_rds(path, frame, constructor_dict={Vector: with_attributes})
    return path


def test_r_keeps_its_clocks_units_and_factors(tmp_path):
    moment = np.full(600, pd.Timestamp("2026-05-04 21:00", tz="America/New_York").timestamp())
    path = write_rds(
        tmp_path / "a.rds",
        leaves=(moment, {"class": ["POSIXct", "POSIXt"], "tzone": ["America/New_York"]}),
        wait_minutes=(np.full(600, 1.5), {"class": ["difftime"], "units": ["hours"]}),
        kind=(LONG["stops"].to_numpy("i4") + 1, {"levels": ["5", "10", "40"], "class": ["factor"]}),
    )
    first = read(path).to_frame().iloc[0]
    assert (first["leaves"], first["wait_minutes"]) == (pd.Timestamp("2026-05-04 21:00"), 90)
    expected = fitted("price + C(stops)", LONG).coef_
    for data in (read(path), read(path, memory="1kB")):
        np.testing.assert_allclose(dcm.Logit("price + kind").fit(data).coef_, expected)


@pytest.mark.parametrize("kind", [pl.Categorical, pl.Enum(["a", "b", "c"]), pl.String])
@pytest.mark.parametrize("route", ["write_ipc", "write_parquet", "lazy"])
def test_polars_categories(tmp_path, kind, route):
    frame = pl.from_pandas(LONG).with_columns(
        stops=pl.Series(["abc"[k] for k in LONG["stops"]], dtype=kind)
    )
    source = (
        frame.lazy() if route == "lazy" else getattr(frame, route)(tmp_path / "a") or tmp_path / "a"
    )
    np.testing.assert_allclose(fitted("stops", source).coef_, fitted("C(stops)", LONG).coef_)


@pytest.mark.parametrize(
    ("write", "words"),
    [
        (lambda path: savemat(path, {"a": 1}, appendmat=False), "MATLAB"),
        (lambda path: path.write_bytes(pickle.dumps(1)), "pickle"),
        (
            lambda path: sqlite3.connect(path).execute("CREATE TABLE a (b)").connection.close(),
            "SQLite",
        ),
        (lambda path: LONG.to_orc(path), "ORC"),
        (lambda path: pyreadstat.write_xport(LONG, str(path)), "SAS"),
        (lambda path: path.write_text(LONG.to_xml(parser="etree")), "XML"),
    ],
)
def test_a_sound_file_in_another_format_is_named(tmp_path, write, words):
    write(tmp_path / "a")
    with pytest.raises(dcm.InputError, match=f"a is an? .*{words}.*Save it as"):
        read(tmp_path / "a")
