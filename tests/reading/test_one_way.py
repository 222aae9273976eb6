"""A file reads the same by either splitter, in batches of any size, and wherever it goes next."""

import csv
import io
import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from helpers import offers, own_study, start

import ssldcm_pipeline as dcm
from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.reading import files, plain_text, raw_rows, spellings

KINDS = [
    ["1", "22", "-3", "0"], ["1.5", "5.201", "1e3", "2"], ["1,5", "1.234,5", "7"], ["5.201", "7"],
    ["007", "7", "12"], ["yes", "no"], ["2026-03-04", "2026-03-25 10:00"], ["03/04/26", "25/03/26"],
    ["a", "b c", "é", "x,y", 'say "hi"'], ["10 kg", "2,5 kg"], ["$5", "$1,000.50"],
]  # fmt: skip
SURPRISES = ["", " ", "NA", "007", "1,5", " 8 ", "ask", "two\nlines", '"', "c0", "\r"]


def generated(seed):
    random = np.random.default_rng(seed)
    kinds = [KINDS[k] for k in random.integers(len(KINDS), size=random.integers(2, 6))]
    rows = [[str(random.choice(kind)) for kind in kinds] for _ in range(random.integers(5, 80))]
    for _ in range(random.poisson(1)):
        rows[random.integers(len(rows))][random.integers(len(kinds))] = random.choice(SURPRISES)
    header = [f"c{k}" for k in range(len(kinds))]
    if random.random() < 0.2:
        rows.insert(random.integers(1, len(rows)), [[], header, [""] * len(kinds)][seed % 3])
    form = {"delimiter": ",;\t"[seed % 3], "lineterminator": ("\n", "\r\n")[seed % 2]}
    csv.writer(text := io.StringIO(), **form).writerows([header, *rows])
    return text.getvalue().encode()


def outcome(path):
    try:
        done = files.convert(path, target := path.with_suffix(".parquet"), others=True)
    except InputError as error:
        return str(error)
    return pd.read_parquet(target).to_csv(), done.kinds, done.notes, done.problems


def test_splitter_and_batch_size_change_nothing(tmp_path, monkeypatch):
    path, plainly, split = tmp_path / "log.csv", [], files._split_plainly
    monkeypatch.setattr(
        files, "_split_plainly", lambda *a: plainly.append(split(*a)) or plainly[-1]
    )
    for seed in range(120):
        path.write_bytes(generated(seed))
        expected = outcome(path)
        with monkeypatch.context() as patch:
            patch.setattr(plain_text, "SLAB_BYTES", 200)
            patch.setattr(raw_rows, "BATCH_CELLS", 400)
            assert outcome(path) == expected, seed
            patch.setattr(files, "_split_plainly", lambda *a: False)
            assert outcome(path) == expected, seed
    assert 0.3 < np.mean(plainly) < 0.9


def test_plain_spellings_read_as_the_general_rules_read_them():
    random = np.random.default_rng(0)
    values = random.normal(size=500) * 10.0 ** random.integers(-2, 6, 500)
    cells = pa.array([f"{value:.{random.integers(5)}f}" for value in values])
    general = {mark: np.full(500, np.nan) for mark in ".,"}
    spellings._read_into(general, np.arange(500), cells)
    np.testing.assert_equal(spellings.numbers(cells).by_mark, general)
    moments = pd.to_datetime(random.integers(0, 2 * 10**9, 200), unit="s")
    for pattern in ("%Y-%m-%d", "%Y-%m-%dT%H:%M", "%Y-%m-%d %H:%M:%S"):
        written = list(moments.strftime(pattern))
        expected = [spellings._time(cell)[0] for cell in written]
        np.testing.assert_equal(spellings.times(pa.array(written))["dmy"], expected)


def test_ids_that_differ_only_late_stay_apart(tmp_path):
    table = pd.DataFrame(
        {"search": np.arange(6000) // 2, "hotel": ["1", "2"] * 2999 + ["007", "7"]}
    )
    table.to_csv(tmp_path / "log.csv", index=False)
    data = dcm.ChoiceData.from_long(tmp_path / "log.csv", "search")
    assert list(data.to_frame()["hotel"][-2:]) == ["007", "7"]


@pytest.mark.parametrize("count", [1, 5, 6, 30])
def test_a_doubtful_price_is_refused_among_any_number_of_files(tmp_path, count):
    (logs := tmp_path / "logs").mkdir()
    table = offers(count * 3).round(2)
    for number, part in table.groupby(table["search"] % count):
        part.assign(price="5.201" if number == 0 else part["price"], quality=part["offer"])[
            ["search", "offer", "price", "quality", "booked"]
        ].to_csv(logs / f"{number}.csv", sep=";", index=False)
    with pytest.raises(InputError, match="two ways"):
        start(own_study(logs), tmp_path / "out").get("features")


@pytest.mark.parametrize("unit", ["", " THB"])
@pytest.mark.parametrize("source", ["file", "frame", "pickle", "study"])
def test_a_decimal_comma_holds_wherever_the_number_is_used(tmp_path, source, unit):
    table = offers(200).assign(price=lambda t: t["price"].round(3))
    clean = dcm.ChoiceData.from_long(table, "search", choice="booked")
    expected = dcm.Logit("price + quality").fit(clean)
    written = table.assign(price=[f"{p:.3f}{unit}".replace(".", ",") for p in table["price"]])
    written.to_csv(path := tmp_path / "log.csv", index=False, decimal=",")
    if source == "study":
        data = start(own_study(path, reading={"decimal": ","}), tmp_path / "out").value("offers")
    else:
        given = written if source == "frame" else path
        data = dcm.ChoiceData.from_long(given, "search", choice="booked", decimal=",")
        data = pickle.loads(pickle.dumps(data.in_memory())) if source == "pickle" else data
    model = dcm.Logit("price + quality").fit(data)
    np.testing.assert_allclose(model.coef_, expected.coef_, rtol=1e-7)
    assert model.revenue(data, "price").sum() == pytest.approx(
        expected.revenue(clean, "price").sum()
    )
    if source != "study":
        after = [
            fit.what_if(own, lambda frame: frame[frame["offer"] != 1], by="offer")["after"]
            for fit, own in ((model, data), (expected, clean))
        ]
        np.testing.assert_allclose(*after, rtol=1e-7)
