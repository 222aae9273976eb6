"""`ssldcm ui` for real: the daemon and the webserver on loopback, driven as a team would."""

import json
import os
import shutil
import signal
import urllib.request
from contextlib import suppress
from pathlib import Path

import duckdb
import pandas as pd
import psutil
import pytest
from helpers import browser, free_port, spawn, wait_for
from playwright.sync_api import sync_playwright

from ssldcm_pipeline.reading.sources import sha256
from ssldcm_pipeline.studies.domains import airline_sample
from ssldcm_pipeline.studies.results.store import Store

pytestmark = pytest.mark.slow
STUDY = 'kind = "airline"\nalgorithms = ["em"]\nfolds = 2\nchoices_rows = 10000\n'


class Service:
    def __init__(self, folder, port):
        self.out, self.url = folder / "out", f"http://127.0.0.1:{port}"
        self.manifest = self.out / "airline/manifest.json"

    def ask(self, query, **variables):
        body = json.dumps({"query": query, "variables": variables}).encode()
        request = urllib.request.Request(
            f"{self.url}/graphql", body, {"Content-Type": "application/json"}
        )
        try:
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
                request, timeout=60
            ) as reply:
                return json.load(reply)["data"]
        except OSError:
            return None

    def runs(self):
        reply = self.ask("{ runsOrError { ... on Runs { results { status } } } }")
        return [run["status"] for run in reply["runsOrError"]["results"]]

    def idle(self, at_least=0):
        runs = self.runs()
        assert "FAILURE" not in runs
        return runs.count("SUCCESS") == len(runs) >= at_least

    def published(self):
        manifest = self.manifest
        return manifest.exists() and [
            i["sha256"] for i in json.loads(manifest.read_text())["inputs"]
        ]


@pytest.fixture
def service(tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)
    port = free_port()
    with (tmp_path / "ui.log").open("w") as log:
        process = spawn("ui", "--port", port, cwd=tmp_path, stdout=log, start_new_session=True)
    service = Service(tmp_path, port)
    try:
        wait_for(lambda: service.ask("{ version }"), "the webserver")
        family = {child.pid for child in psutil.Process(process.pid).children(recursive=True)}
        sockets = [c for c in psutil.net_connections("inet") if c.pid in family]
        assert {address.ip for c in sockets for address in (c.laddr, c.raddr) if address} == {
            "127.0.0.1"
        }
        yield service
    finally:
        family = psutil.Process(process.pid).children(recursive=True)
        os.killpg(process.pid, signal.SIGKILL)
        for child in family:
            with suppress(psutil.NoSuchProcess):
                child.kill()
        process.wait()
        print((tmp_path / "ui.log").read_text()[-4000:])


def test_logs_backfill_and_a_click(service, tmp_path):
    inbox, metrics = service.out / "inbox/airline", []
    for seed in (0, 1):
        airline_sample.write(tmp_path / f"{seed}.parquet", 110, seed, booked=1)
    for seed in (0, 1, 0):
        shutil.copyfile(tmp_path / f"{seed}.parquet", inbox / "log.parquet")
        wait_for(lambda: service.published() == [sha256(inbox / "log.parquet")], "the study")
        metrics.append((service.out / "airline/metrics.csv").read_bytes())
    assert metrics[0] == metrics[2] != metrics[1]
    assert len(list((service.out / "airline/history").iterdir())) == 3
    wait_for(service.idle, "the sensor's runs")

    before = len(service.runs())
    store = Store(service.out / "airline/store")
    folds = Path(json.loads(service.manifest.read_text())["tables"]["folds"]).parent.name
    for entry in [store.root / folds, *store.root.glob("choices-*")]:
        shutil.rmtree(entry)
    assets = [{"path": ["airline", "choices", name]} for name in ("baseline", "em")]
    with duckdb.connect(service.out / "catalog.duckdb") as catalog:
        with store.lock(folds):  # all six runs need the folds, so they meet here
            service.ask(
                "mutation ($p: LaunchBackfillParams!) "
                "{ launchPartitionBackfill(backfillParams: $p) { __typename } }",
                p={"assetSelection": assets, "partitionNames": [str(p) for p in range(10, 70, 10)]},
            )
            wait_for(lambda: service.runs().count("STARTED") == 6, "six runs side by side")
        wait_for(lambda: service.idle(before + 6), "the backfill")
        assert catalog.sql("FROM airline_labels").fetchall()

        if not shutil.which("chromium"):
            pytest.skip("the rest needs Chromium")
        (service.out / "airline/metrics.csv").unlink()
        with sync_playwright() as playwright:
            page = browser(playwright).new_page()
            page.goto(f"{service.url}/assets/airline/report")
            page.locator("button", has_text="Materialize").click(timeout=120_000)
            wait_for(lambda: service.idle(before + 7), "the click's run")
    rebuilt = pd.read_csv(service.out / "airline/metrics.csv")
    assert set(rebuilt["label_percent"]) == {10, 20, 30, 40, 50, 60, 100}
    assert (service.out / "airline/metrics.csv").read_bytes() == metrics[0]
