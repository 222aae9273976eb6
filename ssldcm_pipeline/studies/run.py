"""One run of a study: its steps, each stored under a fingerprint of what it depends on.

A step takes what it needs from earlier ones and makes whatever is missing, so steps can be asked
for in any order, and by several processes at once.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from ssldcm_pipeline.choices.data import ChoiceData
from ssldcm_pipeline.estimators.bookings_table import Bookings
from ssldcm_pipeline.estimators.designs import encoder_for
from ssldcm_pipeline.estimators.persistence import load
from ssldcm_pipeline.storage.store import Entry, Store, fingerprint
from ssldcm_pipeline.studies import dominance, final_model, ingestion, ranked, value_of_time
from ssldcm_pipeline.studies.bookings import read_bookings
from ssldcm_pipeline.studies.fitting import Results, Skipped, estimator
from ssldcm_pipeline.studies.hidden_labels import Folds, testable
from ssldcm_pipeline.studies.inputs import Inputs
from ssldcm_pipeline.studies.offers import Features, load_offers, usable_features
from ssldcm_pipeline.studies.sources import Source
from ssldcm_pipeline.studies.spec import Study
from ssldcm_pipeline.studies.versions import ESTIMATION, INGESTION, code_hash, versions

ENOUGH_BOOKINGS = 100
"""With this many real bookings, an airline study tests on them and its model drops the rule."""
_MODEL = (
    "formula", "paper_formula", "request_features", "seed", "penalty", "solver", "step_size",
    "sampling_rate",
)  # fmt: skip
_FOLDS = ("folds", "choices_rows", "seed")


@dataclass
class Run:
    inputs: Inputs

    def __post_init__(self) -> None:
        self.study: Study = self.inputs.study
        self.store = Store(self.inputs.folder / "store")

    def ingested(self, source: Source) -> Entry:
        build = partial(ingestion.ingest, self.study, source)
        return self.store.get(self.file_key(source), build, f"ingested {source.name}")

    def offers(self) -> Entry:
        def build(folder: Path) -> dict[str, Any]:
            files = {source.name: self.ingested(source) for source in self.inputs.files}
            return ingestion.combine(self.study, files, folder)

        return self.store.get(self._offers_key, build, "built the table of offers")

    def terms(self) -> Entry:
        def build(_: Path) -> dict[str, Any]:
            names = encoder_for(self.data, self.features.formula).names
            return vars(self.features) | {"terms": names}

        return self.store.get(self._key("terms", *_MODEL), build, "expanded the formula")

    def ranks(self) -> Entry:
        def build(folder: Path) -> dict[str, Any]:
            info, study = self.offers().info, self.study
            ranked.check_size(info["requests"], info["labeled"], self.inputs.named)
            settings = self.features.paper_formula, study.penalty, study.seed
            return {"notes": ranked.write_ranks(self.data, *settings, folder / "ranks.parquet")}

        return self.store.get(self._key("ranks", *_MODEL), build, "ranked six batches")

    def rule(self) -> Entry:
        def build(folder: Path) -> dict[str, Any]:
            offers = self.offers()
            return dominance.apply_rule(
                offers.path / "offers.parquet", offers.info["requests"], folder
            )

        return self.store.get(self._key("rule"), build, "applied the dominance rule")

    def folds(self) -> Entry:
        def build(folder: Path) -> dict[str, Any]:
            try:
                table = self._folds.table()
            except Skipped as reason:
                return {"skipped": str(reason)}
            table.to_parquet(folder / "folds.parquet")
            return {"requests": len(table), "choices": int(table["has_choice"].sum())}

        return self.store.get(self._key("folds", *_FOLDS), build, "dealt the folds")

    def fit(self, protocol: str, algorithm: str, percent: int) -> Entry:
        def build(folder: Path) -> dict[str, Any]:
            try:
                return self._evaluate(protocol, algorithm, percent, folder).write(folder)
            except Skipped as reason:
                return {"skipped": str(reason)}

        if protocol == "choices" and (folds := self.folds()).info.get("skipped"):
            return folds
        doing = f"{protocol} protocol, {algorithm} at {percent}%"
        return self.store.get(self.fit_key(protocol, algorithm, percent), build, doing)

    def model(self) -> Entry:
        def build(folder: Path) -> dict[str, Any]:
            study, data, (bookings, notes) = self.study, self.data, self._bookings_read
            notes = notes + ["This model was fitted on synthetic data."] * self.synthetic
            if study.kind == "airline" and self._has_real_evidence:
                # Among real choices, the rule's labels would only pull every trade-off its way.
                data = self._ruled.data.hide_labels(self._ruled.by_rule)
            elif study.kind == "airline":
                data, notes = self._ruled.data, [*notes, final_model.rule_warning(self._ruled)]
                # The bookings cannot be those of the unlabeled requests once the rule labels some.
                study = study.changed(bookings=study.bookings.model_dump() | {"coverage": "sample"})
            return final_model.write(study, data, self.features, bookings, notes, folder)

        return self.store.get(self.model_key, build, "fitted the model on all the data")

    def value_of_time(self) -> Entry:
        def build(folder: Path) -> dict[str, Any]:
            entries = {
                name: self.fit("dominance", name, 100)
                for name in self.study.algorithms_of("dominance")
            }
            paper = {
                n: load(e.path / "model.json")
                for n, e in entries.items()
                if "skipped" not in e.info
            }
            members = load(self.model().path / "model.json").members_
            real = {
                n: members[n]
                for n in ("baseline", "bookings")
                if n in members and self._has_real_evidence
            }
            table = value_of_time.table(self._ruled, self.features, paper, real)
            table.to_parquet(folder / "value_of_time.parquet")
            return {}

        key = self._key("value_of_time", "algorithms", also=self.model_key)
        return self.store.get(key, build, "valued the departure times")

    def fit_all(self, protocol: str) -> None:
        for algorithm in self.study.algorithms_of(protocol):
            for percent in [100] if protocol == "dominance" else self.study.label_percents:
                self.fit(protocol, algorithm, percent)

    def fits_present(self) -> Iterator[tuple[str, str, int, Entry]]:
        """The stored fits for exactly these inputs and settings, whichever run made them."""
        for protocol in self.study.active_protocols:
            algorithms = self.study.algorithms_of(protocol)
            for percent in [100] if protocol == "dominance" else range(1, 101):
                # Everything is shown against the baseline, and the ceiling has no percentage.
                if self.store.find(self.fit_key(protocol, "baseline", percent)):
                    for algorithm in algorithms:
                        if entry := self.store.find(self.fit_key(protocol, algorithm, percent)):
                            yield protocol, algorithm, percent, entry

    # Fingerprints.

    def file_key(self, source: Source) -> str:
        own = {"formula", "request_features"} if self.study.kind == "own" else set()
        settings = self.study.model_dump(include={"kind", "columns", "wide", "reading", *own})
        return "file-" + fingerprint(
            source.name, source.sha256, settings, code_hash(INGESTION), versions()
        )

    @cached_property
    def _offers_key(self) -> str:
        # Whether broken files are skipped matters only if there is one.
        broken = any(self.ingested(source).info["error"] for source in self.inputs.files)
        keys = [self.file_key(source) for source in self.inputs.files]
        return "offers-" + fingerprint(keys, broken and self.study.skip_broken_files)

    def fit_key(self, protocol: str, algorithm: str, percent: int) -> str:
        name = f"{protocol}-{algorithm}-{100 if algorithm == 'ceiling' else percent}"
        if protocol != "choices":
            return self._key(name, *_MODEL)
        bookings = self._bookings_key if algorithm in ("bookings", "auto") else None
        return self._key(name, *_MODEL, *_FOLDS, "pseudo_labels", also=bookings)

    @cached_property
    def _bookings_key(self) -> list[Any] | None:
        table, given = self.inputs.bookings, self.study.bookings
        return table and [table.sha256, given.coverage, given.count]  # type: ignore[return-value]

    @cached_property
    def model_key(self) -> str:
        return self._key("model", *_MODEL, "bootstrap", also=self._bookings_key)

    def _key(self, name: str, *settings: str, also: Any = None) -> str:
        values = [getattr(self.study, setting) for setting in settings]
        return f"{name}-{fingerprint(self._offers_key, values, also, code_hash(ESTIMATION))}"

    # What the steps work on, loaded only if one of them has to run.

    @property
    def synthetic(self) -> bool:
        return bool(self.offers().info["synthetic"])

    @cached_property
    def features(self) -> Features:
        return usable_features(self.study, self.offers().info["unusable"])

    @cached_property
    def data(self) -> ChoiceData:
        offers = self.offers()
        return load_offers(self.study, offers.path / "offers.parquet", offers.info["problems"])

    @cached_property
    def _ranked(self) -> ranked.Ranked:
        return ranked.Ranked.read(self.data, self.ranks().path / "ranks.parquet")

    @cached_property
    def _ruled(self) -> dominance.Ruled:
        return dominance.Ruled.read(self.data, self.rule().path)

    @cached_property
    def _bookings_read(self) -> tuple[Bookings | None, list[str]]:
        if self.inputs.bookings is None:
            return None, []
        model = estimator("bookings", self.study, self.features.formula, [])
        rows, notes = read_bookings(self.study, self.inputs.bookings.path)
        return Bookings.of(rows, replace(model, count=self.study.bookings.count)), notes

    @property
    def _has_real_evidence(self) -> bool:
        table = self._bookings_read[0]
        unmatched = table.counts.sum() if table else 0
        return self.offers().info["labeled"] + unmatched >= ENOUGH_BOOKINGS

    @cached_property
    def _folds(self) -> Folds:
        study, data = self.study, self.data
        least = max(2 * study.folds, ENOUGH_BOOKINGS if study.kind == "airline" else 0)
        if (count := int(testable(data).sum())) < least:
            raise Skipped(f"it needs {least} requests with a real choice, and there are {count}")
        if study.kind == "airline":  # tied itineraries stay, as candidates
            data = self._ruled.data.hide_labels(self._ruled.by_rule & (self._ruled.data.depth > 0))
        by_customer = study.columns.customer is not None
        return Folds.deal(data, study.folds, study.seed, by_customer, study.choices_rows)

    def _evaluate(self, protocol: str, algorithm: str, percent: int, folder: Path) -> Results:
        study, features = self.study, self.features
        if protocol == "choices":
            model = estimator(
                algorithm, study, features.formula, features.request_features, study.pseudo_labels
            )
            bookings = self._bookings_read[0] if algorithm in ("bookings", "auto") else None
            percent = 100 if algorithm == "ceiling" else percent
            jobs = self._folds.jobs(algorithm, model, percent, bookings, study.bookings.coverage)
            results = self._folds.evaluate(jobs)
            if jobs[0].bookings:
                results.info["bookings"] = "real" if bookings else "simulated"
            return results
        model = estimator(algorithm, study, features.paper_formula, features.request_features)
        if protocol == "ranked":
            return self._ranked.evaluate(model, percent, study.seed)
        results, fitted = self._ruled.evaluate(model)
        fitted.save(folder / "model.json")
        return results
