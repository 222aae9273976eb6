"""Data with known tastes, and short ways to run a study."""

import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from click.testing import CliRunner
from threadpoolctl import threadpool_limits

import ssldcm_pipeline as dcm
from ssldcm_pipeline.cli import main
from ssldcm_pipeline.report import step
from ssldcm_pipeline.studies.study import load_study, parse_study

ROOT = Path(__file__).resolve().parent.parent
FORMULA = "price + quality"
TRUTH = np.array([-1.0, 0.6])
PAPER = ["baseline", "em", "cl", "xcl1", "xcl2"]
COMMAND = [sys.executable, "-m", "ssldcm_pipeline.cli"]


def offers(requests=400, seed=0, tastes=(TRUTH,), centres=((0, 0),), labeled=1.0):
    """Ragged choice sets. Segment k has tastes[k], and its (u, v) lie around centres[k]."""
    random = np.random.default_rng(seed)
    request = np.repeat(np.arange(requests), random.integers(2, 8, requests))
    segment = random.integers(len(tastes), size=requests)
    place = np.array(centres)[segment] + random.normal(size=(requests, 2))
    x = random.normal(size=(len(request), 2))
    table = pd.DataFrame({"search": request, "price": x[:, 0] + 5, "quality": x[:, 1]})
    table["offer"] = table.groupby("search").cumcount()
    table[["u", "v"]], table["segment"] = place[request], segment[request]
    felt = (x * np.array(tastes)[segment[request]]).sum(axis=1) + random.gumbel(size=len(x))
    table["place"] = pd.Series(-felt).groupby(request).rank()
    table["wanted"] = table["place"] == 1
    table["booked"] = table["wanted"] & (random.random(requests) < labeled)[request]
    return table


def nested(requests=2500, lam=0.5):
    table = offers(requests).assign(kind=lambda t: t["offer"] % 2)
    by_nest, y = (
        [table["search"], table["kind"]],
        np.exp((0.6 * table["quality"] - table["price"]) / lam),
    )
    p = y * y.groupby(by_nest).transform("sum") ** (lam - 1)
    felt = np.log(p) + np.random.default_rng(1).gumbel(size=len(p))
    return table.assign(booked=felt == felt.groupby(table["search"]).transform("max"))


def panel(draw, people=300):
    """Ten choices each, scattered through the table. `draw` gives each person's two tastes."""
    table, random = (
        offers(10 * people).assign(person=lambda t: t["search"] % people),
        np.random.default_rng(2),
    )
    own = draw(random, people)
    felt = (table[["price", "quality"]] * own[table["person"]]).sum(axis=1) + random.gumbel(
        size=len(table)
    )
    table["booked"] = felt == felt.groupby(table["search"]).transform("max")
    return table, own


def choices(table, **roles):
    return dcm.ChoiceData.from_long(table, "search", **(roles or {"choice": "booked"}))


def unmatched(table):
    """The real choices of the unlabeled requests, without their ids."""
    return table.loc[table["wanted"] & ~table["booked"], ["price", "quality", "u", "v"]]


def own_study(data, **settings):
    columns = {"request": "search", "alternative": "offer", "choice": "booked"}
    defaults = {"name": "own", "formula": FORMULA, "label_percents": [20], "folds": 3}
    defaults |= {"algorithms": ["em"], "columns": columns, "data": [str(data)]}
    return parse_study(defaults | settings, "study.toml")


def write_study(folder, data="offers.csv", more='algorithms = ["em"]\nlabel_percents = [20, 40]'):
    (folder / "study.toml").write_text(
        f'name = "own"\ndata = "{data}"\nformula = "{FORMULA}"\nfolds = 3\n{more}\n'
        '[columns]\nrequest = "search"\nalternative = "offer"\nchoice = "booked"\n'
    )
    return folder / "study.toml"


def start(study, out, data=None, **settings):
    study = load_study(study) if isinstance(study, str | Path) else study
    return step.start(study.changed(data=data and [str(data)], **settings), Path(out))


def finish(run):
    """Every step of a run, without Dagster. Returns the study's folder."""
    with threadpool_limits(1):
        for name, each in run.steps.items():
            if each.partitions and each.partitions.by == "percent":
                for percent in run.study.label_percents:
                    run.get(name, str(percent))
        return step.publish(run).parent


def table_of(entry, name):
    return pd.read_parquet(entry.path / f"{name}.parquet")


def cli(*arguments):
    """In this process. An exception that the command line lets through fails the test."""
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def spawn(*arguments, **options):
    return subprocess.Popen(
        [*COMMAND, *map(str, arguments)],
        **{"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True} | options,
    )


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def wait_for(condition, what, seconds=240):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.5)
    return found


def browser(playwright):
    """Debian's Chromium, which can resolve no name and so reaches nothing but loopback."""
    flags = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--no-proxy-server"]
    return playwright.chromium.launch(executable_path=shutil.which("chromium"), args=flags)


def shop(days=150, seed=0):
    """A log of 40 searches a day for four flights, and its bookings. A dollar costs 0.01."""
    random = np.random.default_rng(seed)
    search, place = np.divmod(np.arange(days * 160), 4)
    prices = random.uniform(150, 300, (days, 1)) * random.lognormal(0, 0.1, (days, 4))
    log = pd.DataFrame({"search": search, "shopper": 1 + search})
    log["flight"] = np.array(["XY6", "XY41", "XY318", "U22077"])[place]
    log["date"] = pd.date_range("2026-01-13", periods=days).strftime("%Y-%m-%d")[search // 40]
    log["price"] = prices.round()[search // 40, place]
    felt = (-0.5 - 0.01 * log["price"] + random.gumbel(size=len(log))).to_numpy()
    best = np.maximum(felt.reshape(-1, 4).max(axis=1), random.gumbel(size=days * 40))
    return log, log.loc[felt == best[search], ["date", "flight"]].reset_index(drop=True)
