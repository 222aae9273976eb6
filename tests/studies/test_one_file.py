"""The table of offers does not depend on the order of rows, or on how files divide them."""

import pandas as pd
import pytest
from helpers import cli, offers, start, write_study

CHANGES = {
    "nothing": lambda table: table,
    "requests swapped": lambda table: pd.concat([table[table["search"] > 0], table[:1]]),
    "offers swapped": lambda table: table.iloc[[1, 0, *range(2, len(table))]],
    "as text sorts": lambda table: table.sort_values("search", key=lambda c: c.astype(str)),
}


def checked(folder, data):
    target = folder / "checked.parquet"
    assert cli("check", write_study(folder, data), "--out", target).exit_code == 0
    return pd.read_parquet(target).drop(columns=["_file", "_line"])


@pytest.mark.parametrize("change", CHANGES)
def test_one_file_gives_what_its_halves_give(tmp_path, change):
    table = CHANGES[change](offers(120))
    table.to_csv(tmp_path / "offers.csv", index=False)
    (tmp_path / "halves").mkdir()
    for half, part in table.groupby(table["search"] % 2):
        part.to_csv(tmp_path / "halves" / f"{half}.csv", index=False)
    pd.testing.assert_frame_equal(checked(tmp_path, "offers.csv"), checked(tmp_path, "halves"))


def test_a_refused_request_is_left_out(airline_file, tmp_path):
    log = pd.read_csv(airline_file)
    log.loc[1, "currency"] = "EUR"
    log.to_csv(tmp_path / "log.csv", index=False)
    run = start("airline", tmp_path / "out", tmp_path / "log.csv")
    assert list(run.value("offers").request_ids) == list(log["request_id"].unique()[1:])


def test_a_row_that_repeats_its_neighbour_counts_once(airline_file, tmp_path):
    log = pd.read_csv(airline_file)
    log.iloc[[0, *range(len(log))]].to_csv(tmp_path / "log.csv", index=False)
    assert start("airline", tmp_path / "out", tmp_path / "log.csv").value("offers").n_rows == len(
        log
    )
