"""Kills `ssldcm run` at random moments, runs it again, and compares the bytes.

Even trials begin with no output folder, and odd ones with a study published on older data. Each
process is forked with the libraries loaded, so that the kills fall where files are written.
"""

import argparse
import contextlib
import hashlib
import json
import multiprocessing
import os
import shutil
import signal
import sqlite3
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks import synthetic

STUDY = f"""name = "own"
data = "../offers.csv"
formula = "{synthetic.formula(2)}"
algorithms = []
label_percents = [50]
folds = 2
[columns]
request = "request"
choice = "chosen"
"""
LOADED = ["cli", "assets.executing", "report.page", "studies.worker_pool"]


def _command(folder: Path) -> None:
    from ssldcm_pipeline.cli import main

    os.setpgrp()
    quiet = os.open(os.devnull, os.O_WRONLY)
    os.dup2(quiet, 1), os.dup2(quiet, 2)
    main(["run", str(folder / "study.toml"), "--out", str(folder / "out")])


def run(folder: Path, kill_after: float | None = None) -> int | None:
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([f"ssldcm_pipeline.{name}" for name in LOADED])
    process = context.Process(target=_command, args=(folder,))
    process.start()
    process.join(kill_after)
    process.kill()
    process.join()
    with contextlib.suppress(ProcessLookupError):  # Dagster's copiers of its log
        os.killpg(process.pid, signal.SIGKILL)
    return process.exitcode


def published(folder: Path) -> dict[str, str] | None:
    """The digests of the results, which must be those that the manifest lists."""
    study = folder / "out/own"
    if not (study / "manifest.json").exists():
        assert not (study / "metrics.csv").exists(), "results without a manifest"
        return None
    listed = json.loads((study / "manifest.json").read_text())["results"]
    found = {name: hashlib.sha256((study / name).read_bytes()).hexdigest() for name in listed}
    assert found == listed, "files of two studies"
    return found


class Scene:
    def __init__(self, root: Path) -> None:
        self.root, self.seconds = root, {}
        for seed, name, before in ((0, "old", None), (1, "fresh", None), (1, "renewed", "old")):
            table = synthetic.choices(120, 4, 2, seed).drop(columns="rank")
            table.to_csv(root / "offers.csv", index=False)
            folder, start = self._folder(name, before), time.perf_counter()
            assert run(folder) == 0
            self.seconds[before] = time.perf_counter() - start
        self.old, self.new = published(root / "old"), published(root / "fresh")
        assert self.old != self.new == published(root / "renewed")

    def _folder(self, name: str, like: str | None) -> Path:
        if like:
            return shutil.copytree(self.root / like, self.root / name)
        (self.root / name).mkdir()
        (self.root / name / "study.toml").write_text(STUDY)
        return self.root / name

    def trial(self, seed: int) -> str:
        """Says what the kill left. Any fault raises."""
        before = "old" if seed % 2 else None
        folder = self._folder(f"trial-{seed}", before)
        ended = run(folder, np.random.default_rng(seed).random() * self.seconds[before])
        left = published(folder)
        assert left in (self.new, before and self.old), f"trial {seed} left another study"
        assert run(folder) == 0, f"trial {seed} could not be run again"
        assert published(folder) == self.new, f"trial {seed} gave other bytes"
        with contextlib.closing(sqlite3.connect(folder / "out/.dagster/history/runs.db")) as db:
            states = {state for (state,) in db.execute("SELECT status FROM runs")}
        assert states <= {"SUCCESS", "FAILURE"}, f"trial {seed} left a run {states}"
        shutil.rmtree(folder)
        if ended == 0:
            return "finished first"
        return "the new study" if left == self.new else "the old study" if left else "no study"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--at-once", type=int, default=1)
    given, left, seed = parser.parse_args(), Counter[str](), 0
    with tempfile.TemporaryDirectory() as root, ThreadPoolExecutor(given.at_once) as pool:
        scene = Scene(Path(root))
        while (wanted := given.kills - left.total() + left["finished first"]) > 0:
            left.update(pool.map(scene.trial, range(seed, seed := seed + wanted)))
    print(f"Every re-run gave the same bytes. The kills left: {dict(left)}")


if __name__ == "__main__":
    main()
