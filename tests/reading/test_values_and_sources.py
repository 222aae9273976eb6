"""Cells and containers as people have them: each must give the table that a clean file gives."""

import io
import lzma
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import FORMULA, choices, offers

import ssldcm_pipeline as dcm

TABLE = offers(200)[["search", "offer", "price", "quality", "booked"]].round(2)


def fit(source, formula=FORMULA, **options):
    data = dcm.ChoiceData.from_long(source, "search", "booked", **options)
    return dcm.Logit(formula, penalty=0).fit(data)


CLEAN = fit(TABLE).coef_.to_numpy()


def is_clean(source, **options):
    return fit(source, **options).coef_.to_numpy() == pytest.approx(CLEAN, abs=1e-8)


@pytest.mark.parametrize("form", ["€{}", "{} kg", "{}%", "CHF {}", "{}\u00a0h"])
def test_units_do_not_make_categories(form, tmp_path):
    written = TABLE.assign(price=TABLE["price"].map(form.format))
    written.to_csv(tmp_path / "a.csv", index=False)
    assert is_clean(written) and is_clean(tmp_path / "a.csv")


def test_c_keeps_units_as_categories(tmp_path):
    written = TABLE.assign(bag=(TABLE["offer"] % 3 * 10).map("{} kg".format))
    model = fit(written, "price + C(bag)")
    model.save(tmp_path / "model.json")
    assert len(model.coef_) == 3 and "10 kg" in " ".join(model.coef_.index)
    again = dcm.load(tmp_path / "model.json").predict_proba(choices(written))
    pd.testing.assert_series_equal(again, model.predict_proba(choices(written)))


@pytest.mark.parametrize("code", [-99, -999, 9999])
def test_a_code_for_unknown(code):
    coded = TABLE.assign(price=TABLE["price"].mask(TABLE.index % 30 == 0, code))
    with pytest.warns(UserWarning, match=str(code)):
        fit(coded)
    declared = fit(coded, "fill(price, 5) + quality", missing=code)
    by_hand = fit(coded.replace({"price": {code: 5}}))
    assert declared.log_likelihood_ == pytest.approx(by_hand.log_likelihood_)


@pytest.mark.parametrize("ending", ["Grand Total,,4210.5,3.2,200", "\n\nExported 2026-03-01"])
def test_what_follows_the_table_is_left_out_with_a_note(ending, tmp_path):
    (path := tmp_path / "a.csv").write_text(TABLE.to_csv(index=False) + ending + "\n")
    data = choices(path)
    assert len(data) == 200 and "left out" in " ".join(data.notes) and is_clean(path)


def test_rounded_ids_are_refused(tmp_path):
    rounded = TABLE.assign(search=(TABLE["search"] * 1e8 + 4e11).map("{:.2E}".format))
    rounded.to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(dcm.InputError, match="spreadsheet rounded"):
        choices(tmp_path / "a.csv")


def test_survey_weights_have_no_scale():
    weight = 0.3 + TABLE["search"] % 4 * 0.41
    one, other = (
        dcm.Logit(FORMULA).fit(choices(TABLE.assign(w=weight * k), choice="booked", weight="w"))
        for k in (1, 0.013)
    )
    assert one.coef_.to_numpy() == pytest.approx(other.coef_.to_numpy())
    assert one.std_errors_.to_numpy() == pytest.approx(other.std_errors_.to_numpy())
    assert other.log_likelihood_ == pytest.approx(0.013 * one.log_likelihood_)


def test_whole_weights_are_repeats_and_say_so():
    with pytest.warns(UserWarning, match="weight"):
        repeated = fit(TABLE.assign(w=400), weight="w")
    assert 20 * repeated.std_errors_.to_numpy() == pytest.approx(fit(TABLE).std_errors_.to_numpy())


class Streamed:
    """What polars, DuckDB and others offer: the Arrow stream interface, and nothing else."""

    def __arrow_c_stream__(self, requested_schema=None):
        return pa.table(TABLE).__arrow_c_stream__(requested_schema)


@pytest.mark.parametrize(
    "source",
    [
        Streamed,
        lambda: pa.RecordBatch.from_pandas(TABLE),
        lambda: {name: column.to_numpy() for name, column in TABLE.items()},
        lambda: io.BytesIO(TABLE.to_parquet()),
        lambda: TABLE.set_index("search"),
    ],
    ids=["stream", "arrow", "dict", "open file", "index"],
)
def test_containers(source):
    assert is_clean(source())


@pytest.mark.parametrize(
    "write",
    [
        lambda path: path.write_bytes(lzma.compress(TABLE.to_csv(index=False).encode())),
        lambda path: path.write_bytes(pa.compress(TABLE.to_csv().encode(), "zstd", asbytes=True)),
        lambda path: TABLE.to_stata(path, write_index=False),
        lambda path: path.write_text(TABLE.to_string(index=False)),
        lambda path: TABLE.to_csv(path, sep=" ", index_label=False, quoting=2),
        lambda path: TABLE.assign(offer=TABLE["offer"] % 2).to_parquet(
            path, partition_cols="offer"
        ),
    ],
    ids=["xz", "zstd", "stata", "aligned", "write.table", "partitioned"],
)
def test_files_are_known_by_their_content(write, tmp_path):
    write(tmp_path / "data")
    assert is_clean(tmp_path / "data")


def test_a_term_from_the_names_of_folders(tmp_path):
    table = TABLE.assign(quality=TABLE["quality"].round().astype(int))
    table.to_parquet(tmp_path / "set", partition_cols=["quality"])
    assert fit(tmp_path / "set").log_likelihood_ == pytest.approx(fit(table).log_likelihood_)


def test_parquet_types(tmp_path):
    ids = [uuid.UUID(int=int(k)).bytes for k in TABLE["search"]]
    typed = {
        "search": pa.array(ids, pa.uuid()),
        "booked": pa.array(map(Decimal, map(int, TABLE["booked"])), pa.decimal128(1, 0)),
        "price": pa.array(pd.to_timedelta(TABLE["price"], "min").dt.round("ms")),
        "quality": TABLE["quality"],
        "legs": [[1, 2]] * len(TABLE),
    }
    pq.write_table(pa.table(typed), path := tmp_path / "a.parquet")
    assert is_clean(path)
    with pytest.raises(dcm.InputError, match="legs"):
        fit(path, "price + legs")


def test_thousands_of_unused_columns(tmp_path):
    noise = pd.DataFrame(np.ones((len(TABLE), 2000), int)).add_prefix("q")
    TABLE.join(noise).to_csv(tmp_path / "a.csv", index=False)
    assert is_clean(tmp_path / "a.csv")
