"""Batches, bundles and worker processes change the time, and nothing else."""

from helpers import offers, own_study, start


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
