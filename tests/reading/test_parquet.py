"""Parquet is read where it lies, and only as far as it is used."""

import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from helpers import offers

import ssldcm_pipeline as dcm
from ssldcm_pipeline.choices import grouping
from ssldcm_pipeline.reading.tables import columns, opening
from ssldcm_pipeline.reading.typed import as_decimals

TABLE = offers(300).assign(agent="a browser", seen=lambda t: t["price"] * 2)
TERMS = "price + quality"
EXPECTED = dcm.Logit(TERMS).fit(dcm.ChoiceData.from_long(TABLE, "search", "booked"))


def read(path, **more):
    return dcm.ChoiceData.from_long(path, "search", "booked", **more)


def assert_fits(data):
    np.testing.assert_allclose(dcm.Logit(TERMS).fit(data).coef_, EXPECTED.coef_, rtol=1e-9)


def test_unused_columns_are_not_read_and_used_ones_once(tmp_path, monkeypatch):
    TABLE.to_parquet(tmp_path / "log.parquet")
    raw, asked = columns.StoredFile.raw, []
    monkeypatch.setattr(columns.StoredFile, "raw", lambda *a: asked.append(a[1]) or raw(*a))
    assert_fits(data := read(tmp_path / "log.parquet"))
    assert sorted(asked) == ["booked", "price", "quality", "search"]
    assert list(data.to_frame()) == list(TABLE) and data.request_ids[0] == "0"


@pytest.mark.parametrize("memory", [None, "1kB"])
@pytest.mark.parametrize("order", ["grouped", "shuffled"])
def test_only_rows_that_are_not_grouped_are_sorted(tmp_path, monkeypatch, memory, order):
    table = TABLE.assign(search=TABLE["search"].map(lambda n: f"{n * 7919 % 1009:x}"))
    table = table.sample(frac=1, random_state=0) if order == "shuffled" else table
    for number, part in enumerate((table[:501], table[501:])):
        part.to_parquet(tmp_path / f"{number}.parquet", row_group_size=200)
    sort, sorts = grouping._sorted, []
    monkeypatch.setattr(grouping, "_sorted", lambda *a: sorts.append(1) or sort(*a))
    assert_fits(data := read(tmp_path, memory=memory))
    assert bool(sorts) == bool(memory and order == "shuffled")
    expected = EXPECTED.predict_proba(read(table)).to_numpy()
    for own in (data, pickle.loads(pickle.dumps(data))):
        np.testing.assert_allclose(EXPECTED.predict_proba(own), expected)


def test_files_that_differ_in_names_types_and_statistics_are_one_table(tmp_path):
    TABLE[:400].to_parquet(tmp_path / "a.parquet", write_statistics=False)
    TABLE[400:800].astype(str).rename(columns=str.upper).to_parquet(tmp_path / "b.parquet")
    TABLE[800:].drop(columns="agent").to_parquet(tmp_path / "c.parquet")
    TABLE[:0].to_parquet(tmp_path / "empty.parquet")
    assert_fits(data := read(tmp_path))
    assert data.to_frame()["agent"].count() == 800


def test_a_file_that_changes_after_it_was_opened_never_gives_other_rows(tmp_path, monkeypatch):
    TABLE.to_parquet(path := tmp_path / "log.parquet")
    small = read(path)
    monkeypatch.setattr(opening, "SMALL_BYTES", 0)
    large = read(path)
    TABLE[::-1].assign(more=1).to_parquet(path)
    assert_fits(small)
    with pytest.raises(dcm.InputError, match="changed or gone"):
        dcm.Logit(TERMS).fit(large)
    removed = read(path)
    path.unlink()
    assert_fits(removed)


def test_one_columns_dates_settle_anothers_whichever_is_used_first(tmp_path):
    TABLE.assign(asked="03/04/2026", leaves="25/04/2026").to_parquet(tmp_path / "log.parquet")
    assert read(tmp_path / "log.parquet").column("asked")[0] == pd.Timestamp("2026-04-03")


def test_single_precision_gives_back_the_decimals_that_were_stored():
    random = np.random.default_rng(0)
    digits, places = random.integers(-999_999, 999_999, 50_000), random.integers(0, 9, 50_000)
    decimals = np.r_[digits / 10.0**places, np.nan, np.inf, 0]
    np.testing.assert_equal(as_decimals(pa.array(decimals.astype("f4"))).to_numpy(), decimals)
