"""Hotel files, and the paper's ranked protocol."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import PAPER, finish, start, table_of

import ssldcm_pipeline as dcm
from ssldcm_pipeline.studies.domains import hotel_sample
from ssldcm_pipeline.studies.ingest.offers import relabeled
from ssldcm_pipeline.studies.protocols.fitting import estimator, fit_all


@pytest.fixture(scope="module")
def run(hotel_file, tmp_path_factory):
    return start("hotel", tmp_path_factory.mktemp("out"), hotel_file)


def test_the_public_files_are_accounted_for(real_data, tmp_path, hotel_file):
    entry = start("hotel", tmp_path, real_data / "hotel").get("offers")
    assert [(f["rows"], f["rows"] - f["used"]) for f in entry.info["files"]] == [
        (8246, 0),
        (12856, 92),
        (11242, 46),
    ]
    assert (entry.info["labeled"], entry.info["requests"]) == (211 + 288 + 1292, 1791 + 300 + 39)
    table = table_of(entry, "offers")
    assert "Other" not in {*table["room"], *table["rate"]} and not entry.info["synthetic"]
    unmatched = table.groupby("_request")[["_choice", "_candidate"]].any().query("not _choice")
    assert unmatched["_candidate"].mean() == pytest.approx(0.88, abs=0.005)
    assert list(pd.read_csv(hotel_file)) == list(pd.read_csv(real_data / "hotel/hotel2.csv"))


def test_new_wordings_are_aligned_by_rule(tmp_path):
    wordings = [
        ("KING SUITE with balcony", "Accommodation Combined with Spa Treatments", "Suite", "Rate4"),
        ("2 Double Beds Smoking", "Advance Purchase - Requires 21 days", "Double", "Rate1"),
        (
            "Regular room, parking",
            "Discount Rate Less Restricted Than Advance Purchase",
            "Regular",
            "Rate5",
        ),
        ("queen", "Rack Rate Combined with Breakfast", "Queen", "Rate3"),
        ("Yurt", "rack rate", "Other", "Rate2"),
    ]
    rooms, rates, *expected = zip(*wordings, strict=True)
    table = hotel_sample.generate(1)[:5].assign(Room_Type=rooms, Rate_Description=rates)
    table.assign(Check_In_Date=20070408, Income_Level=range(5)).to_csv(
        tmp_path / "h.csv", index=False
    )
    run = start("hotel", tmp_path / "out", tmp_path / "h.csv")
    found = table_of(run.get("offers"), "offers")
    assert [tuple(found["room"]), tuple(found["rate"])] == expected
    assert set(found["check_in_day"]) == {7} and "Yurt" in run.get("offers").info["notes"][0]
    assert "income:suite" in run.value("features").formula


def test_the_sample_has_its_planted_tastes(tmp_path):
    hotel_sample.write(tmp_path / "h.parquet", 2500)
    table = table_of(
        start("hotel", tmp_path / "out", tmp_path / "h.parquet").get("offers"), "offers"
    )
    for name, rows in zip(
        hotel_sample.TASTES, (table.query(q) for q in ("party == 1", "party > 1")), strict=True
    ):
        model = dcm.Logit("price + C(room, ref='Standard') + C(rate)")
        model.fit(dcm.ChoiceData.from_long(rows, "_request", "_choice"))
        terms = model.coef_.index.str.replace(r".*\[T\.|\]", "", regex=True)
        assert (
            abs(model.coef_ - hotel_sample.TASTES[name][terms].to_numpy()) < 3.5 * model.std_errors_
        ).all()


def test_batches_ranks_and_nesting(run):
    ranked, ranks = run.value("ranks"), table_of(run.get("ranks"), "ranks")
    assert list(np.bincount(ranked.batch)[1:]) == [20] * 10
    assert ranks.query("batch > 6")["rank"].isna().all()
    own = run.value("offers").without_partial_labels().subset(ranked.batch == 2)
    model = dcm.Logit(run.value("features").formula, penalty="auto").estimate(own)
    second = (
        ranks.assign(p=model.predict_proba(run.value("offers")))
        .query("batch == 2")
        .sort_values(["request", "rank"])
    )
    assert (second.groupby("request")["p"].diff().dropna() <= 1e-12).all()
    known = [
        job.seen & ~job.hidden for percent in (10, 20, 60) for job in ranked.jobs(None, percent)[:1]
    ]
    assert [flags.sum() for flags in known] == [18, 36, 108]
    assert (known[0] <= known[1]).all() and (known[1] <= known[2]).all()


@pytest.mark.parametrize("algorithm", PAPER)
def test_test_and_hidden_ranks_do_not_leak(run, algorithm):
    ranked = run.value("ranks")
    model = estimator(
        algorithm, run.study, run.value("features").formula, run.value("features").request_features
    )
    job, data = ranked.jobs(model, 30)[4], ranked.data
    secret = np.repeat((job.hidden | ~job.seen) & data.labeled, data.sizes)
    upside_down = np.where(
        secret, np.repeat(data.sizes, data.sizes) + 1 - data.table.rank, data.table.rank
    )
    assert (upside_down != data.table.rank).any()
    [(honest, _)], [(tampered, _)] = (
        fit_all(labels, [replace(job)])
        for labels in (data, relabeled(data, upside_down, data.depth))
    )
    assert list(honest.coef) == list(tampered.coef)


def test_threads_and_row_order_change_no_byte(hotel_file, tmp_path, monkeypatch):
    pd.read_csv(hotel_file).sample(frac=1, random_state=0).to_csv(
        tmp_path / "other.csv", index=False
    )
    written = []
    for threads, data in (("1", hotel_file), ("3", tmp_path / "other.csv")):
        monkeypatch.setenv("SSLDCM_THREADS", threads)
        folder = finish(start("hotel", tmp_path / threads, data, label_percents=[30]))
        written.append((folder / "metrics.csv").read_bytes())
    assert written[0] == written[1]
    metrics = pd.read_csv(folder / "metrics.csv")
    assert list(metrics) == ["protocol", "algorithm", "label_percent", "fold", "metric", "value"]
    assert len(metrics.query("protocol == 'ranked'")) == 5 * 10 * 5
    assert metrics.query("metric == 'random_rank_difference'")["value"].mean() == pytest.approx(
        0.5, abs=0.05
    )
    assert len(set(pd.read_csv(folder / "variants.csv")["variant"])) == 5 + 2
