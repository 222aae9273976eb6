"""The public data sets, as long tables with the columns `request` and `chosen`."""

import os
import tempfile
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

import ssldcm_pipeline as dcm
from ssldcm_pipeline.report.step import start
from ssldcm_pipeline.studies.study import load_study


@dataclass(frozen=True)
class DataSet:
    name: str
    table: pd.DataFrame
    formula: str
    product: list[str]
    """What a reservation system knows of a booking without knowing the customer's request."""
    request_features: list[str]
    customer: str = "request"
    outside: bool = False


def folder() -> Path:
    return Path(os.environ.get("SSLDCM_TEST_DATA", "../shared/data")).resolve()


def hotels() -> DataSet:
    with tempfile.TemporaryDirectory() as out:
        run = start(load_study("hotel").changed(data=[str(folder() / "hotel")]), Path(out))
        table = pd.read_parquet(run.get("offers").path / "offers.parquet")
        features = run.value("features")
    table = table.rename(columns={"_request": "request", "_choice": "chosen"})
    table = table[table.groupby("request")["chosen"].transform("any")]
    product = ["price", "room", "rate", "suite", "discount"]
    return DataSet("Hotels", table, features.formula, product, features.request_features)


def boeing() -> DataSet:
    survey = pd.read_csv(folder() / "airline" / "boeing_survey.csv")
    table = dcm.ChoiceData.from_wide(survey, "BestAlternative", request="SubjectId").to_frame()
    early = (table["q12_IdealDepTime"] - table["DepartureTimeMins"]).where(
        table["q12_IdealDepTime"] >= 0
    )
    early = early.fillna(
        (table["q13_IdealArrTime"] - table["ArrivalTimeMins"]).where(table["q13_IdealArrTime"] >= 0)
    )
    table = table.assign(
        early=early.fillna(0).clip(lower=0) / 60,
        late=(-early.fillna(0)).clip(lower=0) / 60,
        business=table["q02_TripPurpose"].isin([1, 3]).astype(float),
        employer_pays=(table["q03_WhoPays"] == 2).astype(float),
        income=table["Cont_Income"].clip(lower=0) / 100,
    ).rename(columns={"SubjectId": "request", "BestAlternative": "chosen"})
    formula = (
        "Fare + TripTimeHours + Legroom + C(alternative) + early + late"
        " + business:Fare + employer_pays:Fare + income:Fare + business:TripTimeHours"
    )
    product = ["Fare", "TripTimeHours", "Legroom", "alternative"]
    return DataSet(
        "Boeing", table, formula, product, ["business", "employer_pays", "income", "q14_PartySize"]
    )


def mode_canada() -> DataSet:
    table = pd.read_csv(folder() / "reference" / "mode_canada.csv")
    table = table.rename(columns={"case": "request", "choice": "chosen"})
    mode = "C(alt, ref='car')"
    formula = f"cost + freq + ivt + ovt + {mode} + {mode}:income + {mode}:urban"
    product = ["cost", "freq", "ivt", "ovt", "alt"]
    return DataSet("ModeCanada", table, formula, product, ["income", "urban", "dist"])


def electricity() -> DataSet:
    wide = pd.read_csv(folder() / "reference" / "electricity.csv").reset_index(names="request")
    table = dcm.ChoiceData.from_wide(wide, "choice", request="request").to_frame()
    product = ["pf", "cl", "loc", "wk", "tod", "seas"]
    table = table.rename(columns={"choice": "chosen"})
    return DataSet("Electricity", table, " + ".join(product), product, [], "id")


def camera() -> DataSet:
    table = pd.read_csv(folder() / "demand" / "camera.csv").query("alt != 5")
    table = table.assign(request=100 * table["person"] + table["task"])
    product = ["sony", "nikon", "panasonic", "pixels", "zoom", "video", "swivel", "wifi", "price"]
    return DataSet("Camera", table, " + ".join(product), product, [], "person", outside=True)


def expedia() -> DataSet:
    table = pd.read_csv(folder() / "demand" / "expedia_searches.csv.gz").dropna(
        subset="booking_bool"
    )
    table = table.rename(columns={"srch_id": "request", "booking_bool": "chosen"})
    product = [*table.filter(like="prop_"), "promotion_flag", "price_usd"]
    search = list(table.filter(like="srch_"))
    formula = " + ".join([*product[:-1], "log1p(price_usd)", *search])
    return DataSet("Expedia", table, formula, product, search, outside=True)


ALL = (hotels, boeing, mode_canada, electricity)
