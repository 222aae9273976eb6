"""A user's program that touches every public name, argument, flag and asset key of release 1.

It uses nothing else, so it runs on any release. `numbers.json` is what it gave on commit 8f23f31:
`python program.py numbers.json`. Neither is edited again; a later release adds its own pair.
"""

import json
import os
import runpy
import sys
import tempfile
import warnings
from contextlib import chdir
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
from click.testing import CliRunner

import ssldcm_pipeline as dcm
from ssldcm_pipeline.cli import main

FORMULA = "gap(price) + quality + C(room, ref='b') + u:price"
READING = {"encoding": "cp1252", "delimiter": ";", "decimal": ",", "date_order": "dmy"}
SHARED = "coef_ std_errors_ covariance_ log_likelihood_ null_log_likelihood_ penalty_ converged_"
SEGMENTS = "n_clusters_ centroids_ labels_ segments_ segment_coef_"
STUDY = """format_version = 1
name = "own"
kind = "own"
data = ["none.csv"]
formula = "price + quality"
paper_formula = "price"
request_features = ["u"]
protocols = ["choices"]
algorithms = ["em", "cl", "xcl1", "xcl2", "partial", "latent_class", "bookings", "auto", "ceiling"]
label_percents = [10, 50]
folds = 2
seed = 1
penalty = 0.5
pseudo_labels = "hard"
solver = "newton"
step_size = 1
sampling_rate = 0.5
bootstrap = 2
choices_rows = 1000
skip_broken_files = false
[columns]
request = "search"
alternative = "room"
choice = "booked"
rank = "top"
candidates = "maybe"
weight = "w"
available = "shown"
customer = "person"
[bookings]
coverage = "all"
count = "n"
[reading]
decimal = "."
"""


def offers():
    """Synthetic, and from arithmetic alone, so that no library's generator can change it."""
    row = np.arange(360)
    search = row // 3

    def noise(salt, of=row):
        return np.modf(np.abs(np.sin(of * 12.9898 + salt)) * 437.585)[0].round(4) + 1e-5

    table = pd.DataFrame({"search": search, "room": np.tile(list("abc"), 120)}).assign(
        price=1 + 3 * noise(1), quality=noise(2), u=search % 2 * 4 + noise(3, search),
        person=search // 4, w=1 + search % 2, shown=1,
    )  # fmt: skip
    felt = -table["price"] + 2 * table["quality"] - np.log(-np.log(0.999 * noise(4)))
    place = felt.groupby(search).rank(ascending=False)
    return table.assign(
        wanted=(place == 1).astype(int),
        booked=((place == 1) & (search % 5 < 3)).astype(int),
        top=place.where((place < 3) & (search % 10 == 0)),
        maybe=((place != 2) & (search % 10 == 4)).astype(int),
    )


def sold(table):
    return table.query("wanted == 1 and booked == 0")[["price", "quality", "room", "u"]].assign(n=1)


def plain(value):
    if isinstance(value, pd.DataFrame):
        return {str(name): plain(column) for name, column in value.items()}
    if isinstance(value, pd.Series):
        return {"index": [str(key) for key in value.index], "values": plain(value.tolist())}
    if isinstance(value, dict):
        return {name: plain(item) for name, item in value.items()}
    if isinstance(value, np.ndarray | np.generic | pd.Index):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return float(f"{value:.9g}") if isinstance(value, float) else value


def read_data(folder):
    table = offers()
    table.to_csv(folder / "offers.csv", index=False, sep=";", decimal=",", encoding="cp1252")
    table.to_excel(folder / "offers.xlsx", sheet_name="log", index=False)
    wide = table.pivot(index=["search", "w", "u"], columns="room")
    wide = wide[["price", "quality", "booked", "top", "maybe", "shown"]]
    wide = wide.set_axis(wide.columns.map("_".join), axis=1).drop(columns="quality_c")
    roles = {"rank": "top", "candidates": "maybe", "weight": "w", "available": "shown"}
    long, from_wide = dcm.ChoiceData.from_long, dcm.ChoiceData.from_wide
    found = {
        "frame": long(source=table, request="search", choice="booked", alternative="room", **roles),
        "csv": long(folder / "offers.csv", "search", "booked", memory="1kB", **READING),
        "xlsx": long(folder / "offers.xlsx", "search", "booked", sheet="log", header_line=1),
        "wide": from_wide(
            source=wide.reset_index(),
            choice="booked",
            alternatives=list("abc"),
            request="search",
            alternative="room",
            fill_value=0,
            **roles,
        ),
    }
    found["subset"] = found["frame"].subset(requests=np.arange(120) < 60)
    found["hidden"] = found["frame"].hide_labels(requests=np.arange(120) < 60)
    syntax = (
        "log(price) + log1p(`quality`) + exp(quality):sqrt(price) + cut(price, [2, 3])"
        "+ (abs(gap(price)) + minimum(price, 2)):sin(u, 7) + maximum(price, 3)*cos(quality, 2)"
        "+ I(price / 2 > quality) + I((room == 'a') & ~(price < 2) | (quality > 0.9))"
    )
    return {
        name: [
            *(data.n_requests, data.n_labeled, data.n_rows, data.request_ids[:3], data.notes),
            *(data.labeled[:10], data.to_frame()["price"].sum(), len(data)),
            dcm.Logit(syntax, penalty=1).fit(data).coef_,
        ]
        for name, data in found.items()
    }


def fit_models(folder):
    table = offers()
    data = dcm.ChoiceData.from_long(table, "search", "booked", alternative="room")
    features, hard = {"request_features": ["u"]}, {"pseudo_labels": "hard"}
    tree = {"max_clusters": 3, "max_tries": 2, "min_labels": 8, **features}
    sgd = {"solver": "sgd", "step_size": 1, "sampling_rate": 0.5, "random_state": 3}
    models = {
        "logit": (dcm.Logit(formula=FORMULA), "n_iter_ notes_"),
        "robust": (dcm.Logit(FORMULA, covariance="robust", penalty="auto"), ""),
        "clustered": (dcm.Logit(FORMULA, cluster="person"), ""),
        "sgd": (dcm.Logit(FORMULA, **sgd), "step_size_ sampling_rate_"),
        "em": (
            dcm.EM(FORMULA, beta=[0.1, 0.5], tol=0.05, max_iter=9, **hard),
            "beta_ variant_coef_",
        ),
        "cl": (dcm.ClusterLabel(FORMULA, n_clusters=[2, 3], min_labels=8, **features), SEGMENTS),
        "xcl1": (dcm.XCL1(FORMULA, **tree, **hard), f"{SEGMENTS} splits_"),
        "xcl2": (dcm.XCL2(FORMULA, **tree), f"{SEGMENTS} splits_"),
        "classes": (
            dcm.LatentClass(FORMULA, n_classes=2, max_classes=3, **features),
            "n_classes_ shrinkage_ evidence_ segments_ segment_coef_",
        ),
        "all": (
            dcm.BookingsLogit(FORMULA, coverage="all", count="n"),
            "informed_terms_ agreement_",
        ),
        "sample": (dcm.BookingsLogit(FORMULA, coverage="sample"), "agreement_"),
        "auto": (dcm.Auto(FORMULA, folds=3, **features), "chosen_ explanation_ validation_"),
        "informed": (dcm.Auto(FORMULA, coverage="sample", count="n"), "chosen_ validation_"),
    }
    found, few = {}, data.subset(data.request_ids < 2)
    for name, (model, own) in models.items():
        more = {"bookings": sold(table)} if name in ("all", "sample", "informed") else {}
        with dcm.cluster(address=None, timeout=1):
            model.set_params(**model.get_params(deep=True)).fit(data=data, **more)
        model.save(path=folder / "model.json")
        loaded = dcm.load(path=folder / "model.json")
        found[name] = {key: getattr(model, key) for key in f"{SHARED} {own}".split()} | {
            "loaded": [type(loaded).__name__, loaded.formula, loaded.predict(data=few)],
            "members": {
                n: [type(m).__name__, m.coef_] for n, m in getattr(loaded, "members_", {}).items()
            },
            "summary": [
                model.summary().statistics,
                model.summary().table,
                model.conf_int(level=0.9),
            ],
            "answers": [
                model.predict_proba(data=few),
                model.score(data=data),
                model.shares(data=data),
            ],
        }
    model = models["logit"][0]
    found["effects"] = [
        str(model.summary()).split("\n\n")[:2],
        model.willingness_to_pay(price="price", attributes=["quality"], data=data, level=0.9),
        model.elasticities(data=data, column="price", by="room"),
        model.what_if(data=data, change=lambda rows: rows.query("room != 'a'"), by="room"),
        model.bootstrap(data=data, draws=5, cluster="person", random_state=2).conf_int(),
        models["sample"][0].bootstrap(data, 3, bookings=sold(table)).std_errors_,
        issubclass(dcm.InputError, ValueError) and issubclass(dcm.ModelWarning, UserWarning),
    ]
    return found


def run_commands(folder):
    def command(line):
        result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.output

    table = offers()
    table.to_csv(folder / "log.csv", index=False, sep=";", decimal=",")
    sold(table).to_csv(folder / "sold.csv", index=False, sep=";", decimal=",")
    (folder / "own.toml").write_text(STUDY)
    reading = "--encoding cp1252 --delimiter ; --decimal , --date-order dmy --header-line 1"
    with chdir(folder):
        command(f"init log.csv --out guessed.toml {reading}")
        command(
            "run own.toml --data log.csv --out results --seed 2 --label-percent 50 "
            f"--bookings sold.csv --coverage sample {reading}"
        )
        command(f"predict results/own/model.json log.csv --out p.csv {reading}")
        command("sample hotel h.csv --requests 5 --seed 1")
        command("sample airline a.csv --requests 8 --seed 1 --booked 0.5 --bookings b.csv")
        found = {name: pd.read_csv(f"results/own/{name}.csv") for name in ("metrics", "variants")}
        found["coefficients"] = pd.read_csv("results/own/coefficients.csv")
        return {name: table.to_numpy() for name, table in found.items()} | {
            "predicted": pd.read_csv("p.csv").head(6),
            "samples": [pd.read_csv(f"{name}.csv").select_dtypes("number").sum() for name in "hab"],
            "reproduced": "results match" in command("reproduce results/own/manifest.json"),
        }


def list_names(folder):
    """Later releases may add to each of these lists."""
    with chdir(folder), patch.dict(os.environ, SSLDCM_OUT="out"):
        defs = runpy.run_module("ssldcm_pipeline.assets.workspace")["defs"]
    graph = defs.resolve_asset_graph()
    found = {
        "library": dcm.__all__,
        "assets": [key.to_user_string() for key in graph.get_all_asset_keys()],
        "groups": [
            f"{k.to_user_string()} {graph.get(k).group_name}" for k in graph.get_all_asset_keys()
        ],
        "checks": [key.to_user_string() for key in graph.asset_check_keys],
        "automation": [each.name for each in (*defs.jobs, *defs.sensors, *defs.schedules)],
        "resources": [
            f"{key} {name}" for key, r in defs.resources.items() for name in type(r).model_fields
        ],
        "flags": [
            f"{n} {flag}" for n, c in main.commands.items() for p in c.params for flag in p.opts
        ],
    }
    return {name: sorted(names) for name, names in found.items()}


PARTS = [read_data, fit_models, run_commands, list_names]


def run(part):
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        return json.loads(json.dumps(plain(part(Path(folder)))))


if __name__ == "__main__":
    Path(sys.argv[1]).write_text(json.dumps({part.__name__: run(part) for part in PARTS}) + "\n")
