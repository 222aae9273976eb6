"""A user's program that touches every public name, argument, flag and asset key new in release 2.

It uses nothing else, so it runs on any later release. `numbers_2.json` is what it gave on commit
c1d3bb3: `python -m released.program_2 numbers_2.json`. Neither is edited again.
"""

import json
import sys
from contextlib import chdir
from pathlib import Path

import numpy as np
import pandas as pd
from click.testing import CliRunner
from released import program
from released.program import run

import ssldcm_pipeline as dcm
from ssldcm_pipeline.assets import study_definitions
from ssldcm_pipeline.cli import main

FORMULA = "price + quality"
MATCH = ["day", "room"]
STUDY = """format_version = 1
name = "demand"
data = ["log.csv"]
formula = "price + quality"
outside_option = true
nests = "wing"
random = {quality = "normal"}
draws = 32
algorithms = ["baseline"]
label_percents = [50]
folds = 2
[columns]
request = "search"
alternative = "room"
choice = "known"
customer = "person"
price = "price"
cost = "cost"
own = "mine"
[bookings]
path = "sold.csv"
match = ["day", "room"]
log_share = 1.0
cluster = "day"
[reading]
missing = [-99]
"""
WIDE = """name = "wide"
data = ["wide.csv"]
formula = "price + quality"
instruments = {price = ["cost"]}
[columns]
choice = "took"
[wide]
alternatives = ["a", "b", "c", "d"]
fill_value = 0
unanswered = "skipped"
"""


def offers():
    """Synthetic, from arithmetic alone: 30 searches a day see four rooms, and some buy none."""
    row = np.arange(7200)
    search, place = np.divmod(row, 4)
    cell = search // 30 * 4 + place

    def noise(salt, of):
        return np.modf(np.abs(np.sin(of * 12.9898 + salt)) * 437.585)[0].round(4) + 1e-5

    def gumbel(salt, of):
        return -np.log(-np.log(0.999 * noise(salt, of)))

    table = pd.DataFrame({"search": search, "room": np.array(list("abcd"))[place]}).assign(
        day=search // 30, person=search // 6, wing=place // 2, mine=(place < 3) * 1,
        cost=noise(1, cell).round(2), quality=(2 * noise(2, cell)).round(2), u=noise(7, search),
    )  # fmt: skip
    table["price"] = (1 + 2 * table["cost"] + noise(3, cell)).round(2)
    felt = (3 * noise(8, table["person"]) - 0.5) * table["quality"] - table["price"]
    felt += 0.7 * gumbel(4, row) + 0.7 * gumbel(5, row // 2)
    took = (felt == felt.groupby(search).transform("max")) * 1
    bought = took * (felt > gumbel(6, search))
    return table.assign(took=took, bought=bought, known=bought.where(search % 3 == 0))


def sold(table):
    return table.loc[(table["bought"] == 1) & table["known"].isna(), MATCH]


def long(table, choice=None, **more):
    return dcm.ChoiceData.from_long(table, "search", choice, alternative="room", **more)


def wide(table):
    spread = table.pivot(index="search", columns="room", values=["price", "quality", "cost"])
    took = table.query("took == 1").set_index("search")["room"].mask(spread.index % 9 == 0)
    return spread.set_axis(spread.columns.map("_".join), axis=1).assign(took=took.fillna("skipped"))


def read_data(folder):
    table = offers()
    (folder / "parts").mkdir()
    coded = table.assign(quality=table["quality"].mask(table.index % 50 == 0, -99))
    for half, part in coded.groupby(table["day"] % 2):
        part.to_csv(folder / "parts" / f"{half}.csv", index=False)
    days = table.groupby([*MATCH, "price", "quality"], as_index=False)["took"].sum()
    none = table.query("room == 'a'").assign(room="none", price=0, quality=0)
    none["bought"] = 1 - table.groupby("search")["bought"].sum().to_numpy()
    named = table["room"].where(table["took"] == 1).groupby(table["search"]).transform("first")
    found = {
        "outside": long(table, "known", outside_option=True, customer="person"),
        "none rows": long(pd.concat([table, none]), "bought", outside_option="none"),
        "counts": dcm.ChoiceData.from_long(days, "day", counts="took"),
        "two ids": dcm.ChoiceData.from_long(table, ["day", "search"], "took"),
        "named": long(table.assign(named=named), "named"),
        "folder": long(folder / "parts", "took", missing=[-99]),
        "dict": long(table.to_dict("list"), "took"),
        "units": long(table.assign(price=table["price"].map("{} €".format)), "took"),
        "wide": dcm.ChoiceData.from_wide(
            wide(table), "took", alternative="room", unanswered="skipped"
        ),
    }
    syntax = "price + fill(quality, 1) + C(room, coding='sum') + offset(price / 10)"
    return {
        name: [data.n_requests, data.n_labeled, data.n_rows, dcm.Logit(syntax).fit(data).coef_]
        for name, data in found.items()
    }


def fit_models(folder):
    table = offers()
    buyers = long(table, "took", customer="person")
    log = long(table, "known", outside_option=True)
    nested = "lambda_ lambda_std_errors_ allocations_ test_against_mnl_"
    mixed = "sd_ sd_std_errors_ correlation_ tastes_"
    matched = {"match": MATCH, "log_share": 1.0, "cluster": "day"}
    both = {"price": "-lognormal", "quality": "normal"}
    models = {
        "nested": (dcm.NestedLogit(FORMULA, nests="wing"), nested),
        "levels": (dcm.NestedLogit(FORMULA, nests="wing / room"), "lambda_"),
        "crossed": (dcm.NestedLogit(FORMULA, nests="wing + mine"), "lambda_"),
        "window": (dcm.NestedLogit(FORMULA, nests="window(room, 2)"), "lambda_"),
        "named": (dcm.NestedLogit(FORMULA, nests={"x": ["a", "b"], "y": ["c", "d"]}), nested),
        "mixed": (dcm.MixedLogit(FORMULA, random={"quality": "normal"}, draws=64), mixed),
        "halton": (
            dcm.MixedLogit(FORMULA, random=both, correlated=True, draws=64, sampler="halton"),
            mixed,
        ),
        "classes": (
            dcm.LatentClass(FORMULA, n_classes=2, n_starts=3),
            "n_classes_ segment_coef_ segment_std_errors_",
        ),
        "em": (dcm.EM(FORMULA, nests="wing"), "lambda_"),
        "instruments": (dcm.Logit(FORMULA, instruments={"price": ["cost"]}), ""),
        "bookings": (dcm.BookingsLogit(FORMULA, **matched), "matches_ dispersion_ n_links_"),
        "auto": (dcm.Auto(FORMULA, folds=2, nests="wing", **matched), "chosen_"),
        "random": (dcm.Auto(FORMULA, folds=2, random={"quality": "normal"}, draws=32), "chosen_"),
    }
    found = {}
    for name, (model, results) in models.items():
        data, more = (log, [sold(table)]) if name in ("bookings", "auto") else (buyers, [])
        with dcm.progress():
            model.fit(data, *more).save(folder / "model.json")
        few = data.subset(data.request_ids < 2)
        found[name] = {key: getattr(model, key) for key in f"coef_ {results}".split()}
        found[name]["loaded"] = dcm.load(folder / "model.json").predict(few, unseen="reference")
    few = buyers.subset(buyers.request_ids < 12)
    found["more"] = [
        list(models["instruments"][0].first_stage_f_.index),
        models["mixed"][0].conditional_means(data=few),
        models["mixed"][0].willingness_to_pay("price"),
        models["nested"][0].bootstrap(buyers, 3, progress=True).std_errors_,
    ]
    return found


def decide(folder):
    table = offers()
    log, buyers = long(table, "bought", outside_option=True), long(table, "took")
    few, model = log.subset(log.request_ids % 600 == 0), dcm.Logit(FORMULA).fit(log)
    seller = {"price": "price", "cost": "cost", "own": "mine"}
    prices = model.best_prices(few, **seller, by="room", max_change=0.5)
    assumed = dcm.Logit(FORMULA).fit(buyers).with_purchase_share(share=0.7, data=buyers)
    return [
        model.purchase_probability(data=few, unseen="error"),
        model.revenue(data=few, **seller),
        model.price_curve(data=few, price="price", changes=[-0.1, 0.1], own="mine"),
        [prices, *(prices.attrs[name] for name in ("today", "gain", "low", "high"))],
        model.price_advice(few, **seller).table,
        model.best_assortment(data=few, **seller, size=2),
        assumed.coef_,
    ]


def run_commands(folder):
    def command(line):
        result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
        assert result.exit_code == 0, result.output

    table = offers()
    table.drop(columns=["took", "bought"]).to_csv(folder / "log.csv", index=False)
    table.head(8).to_csv(folder / "few.csv", index=False)
    sold(table).to_csv(folder / "sold.csv", index=False)
    wide(table).to_csv(folder / "wide.csv", index=False)
    (folder / "demand.toml").write_text(STUDY)
    (folder / "wide.toml").write_text(WIDE)
    matching = "--bookings sold.csv --match day,room --log-share 1 --outside-option --missing -99"
    with chdir(folder):
        command("init log.csv --bookings sold.csv --out guessed.toml")
        command(f"check demand.toml {matching} --out offers.csv")
        command("check wide.toml --out long.parquet")
        command(f"run demand.toml {matching} --verbose")
        command("predict out/demand/model.json few.csv --unseen reference --out p.csv")
        command(
            "prices out/demand/model.json few.csv --out best.csv --price price --cost cost "
            "--own mine --by room --max-change 0.1"
        )
        command("sample airline a.csv --requests 8 --outside-option --bookings b.csv")
        defs = study_definitions("demand.toml", out="out", scheduler=None)
        published = "coefficients willingness_to_pay price_curve"
        return {
            "published": [pd.read_csv(f"out/demand/{n}.csv").head(3) for n in published.split()],
            "written": [pd.read_csv(f"{name}.csv").head(4) for name in ("offers", "p", "best")],
            "long": pd.read_parquet("long.parquet")[["price", "quality", "cost"]].sum(),
            "sample": list(pd.read_csv("a.csv"))[:3],
            "assets": {
                key.to_user_string(): True
                for key in defs.resolve_asset_graph().get_all_asset_keys()
            },
        }


def list_names(folder):
    """Later releases may add to each of these lists. Groups only arrange the UI."""
    return {kind: names for kind, names in program.list_names(folder).items() if kind != "groups"}


PARTS = [read_data, fit_models, decide, run_commands, list_names]


if __name__ == "__main__":
    Path(sys.argv[1]).write_text(json.dumps({part.__name__: run(part) for part in PARTS}) + "\n")
