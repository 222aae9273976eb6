"""Batches, bundles and worker processes change the time, and nothing else."""

import pandas as pd
import pytest
from helpers import offers, own_study, start

import ssldcm_pipeline as dcm


def spread(table, by, folder, suffix="csv"):
    folder.mkdir()
    for number, (_, part) in enumerate(table.groupby(by)):
        getattr(part, f"to_{suffix}")(folder / f"{number:03}.{suffix}", index=False)
    return folder


def test_a_new_file_opens_only_its_own_bundle(tmp_path):
    logs = spread(offers(300), "search", tmp_path / "logs")
    (logs / "150.csv").rename(tmp_path / "late.csv")
    start(own_study(logs), tmp_path / "out").get("offers")
    (tmp_path / "late.csv").rename(logs / "150.csv")
    run = start(own_study(logs), tmp_path / "out")
    assert run.get("offers").info["requests"] == 300
    opened = [name for name in run.store.opened if name.startswith("files-")]
    assert len(opened) == len(run.inputs.bundles["150.csv"]) < 200


def offers_of(tmp_path, *parts):
    (logs := tmp_path / "logs").mkdir()
    for number, part in enumerate(parts):
        part.to_csv(logs / f"{number}.csv", index=False)
    run = start(own_study(logs), tmp_path / "out")
    return run.get("offers").info, run.value("offers")


@pytest.mark.parametrize("again", [0, 1])
def test_a_request_that_is_cut_at_a_files_end_is_joined(tmp_path, again):
    table = offers(60)
    cut = int(table.index[table["search"] == 30][1])
    info, data = offers_of(tmp_path, table[:cut], table[cut - again :])
    assert (len(data), data.n_labeled, data.n_rows) == (60, 60, len(table))
    assert "were joined (first: 30)" in " ".join(info["notes"])
    assert sum(file["used"] for file in info["files"]) == len(table)


def test_requests_that_are_scattered_over_files_are_refused_by_name(tmp_path):
    table = offers(60)
    late = (table["search"] == 17) & (table["offer"] == 1)
    with pytest.raises(
        dcm.InputError, match=r"split between files \(first: 17, in 0.csv and 1.csv"
    ):
        offers_of(
            tmp_path, table[(table["search"] < 30) & ~late], table[(table["search"] >= 30) | late]
        )


def test_files_that_number_their_requests_anew_stay_apart(tmp_path):
    table = offers(60)
    later = table[table["search"] >= 30].eval("search = search - 30")
    assert len(offers_of(tmp_path, table[table["search"] < 30], later)[1]) == 60


def test_shuffled_requests_are_refused_even_if_one_row_came_again_changed(tmp_path):
    table = offers(60).sample(frac=1, random_state=0)
    with pytest.raises(dcm.InputError, match="split between files"):
        offers_of(tmp_path, table[:130], pd.concat([table[130:], table[:1].assign(price=9.0)]))
