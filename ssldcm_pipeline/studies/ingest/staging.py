"""From files to one table of offers, with every input row either in it or set aside."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

import pyarrow.parquet as pq

from ssldcm_pipeline.choices.outside import is_implied
from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.reading.files import Opened, opening
from ssldcm_pipeline.reading.options import Converted
from ssldcm_pipeline.reading.sources import Source
from ssldcm_pipeline.storage.database import (
    Connection,
    connect,
    identifier,
    literal,
    parquet,
    query,
    records,
    write_parquet,
)
from ssldcm_pipeline.storage.scratch import Scratch
from ssldcm_pipeline.studies.ingest.pieces import join_pieces
from ssldcm_pipeline.studies.results.store import Entry
from ssldcm_pipeline.studies.settings import Study

ROWS = "rows.parquet"
MOST_LEVELS = 100
"""A built-in study leaves out a category that has more."""
ROUTINE = ("delivered twice", "not available", "no offers were recorded for this booking")
"""Reasons to set rows aside that need no warning."""


class Layout(Protocol):
    """Brings a kind of file to the one staged form.

    A staged table has the model's columns, and these: `_line`, `_request`, `_alternative`,
    `_choice`, `_candidate`, `_set_aside` (why the row is not used), `_problem` (why the file is
    not), `_remark`, `_currency` and `_synthetic`. It may add `_rank`, `_counts`, `_weight` and
    `_customer`.
    """

    def wanted(self, study: Study) -> list[str]:
        """Names that help the reader to find the header."""

    def stage(
        self, study: Study, file: Opened, db: Connection, labeled: bool
    ) -> tuple[str, Converted]:
        """The query for a file's staged table, and what the reader found.

        A file to predict on is not `labeled`, and needs no column of choices.
        """


def stage_file(
    layout: Layout,
    study: Study,
    path: Path,
    name: str,
    target: Path,
    labeled: bool = True,
) -> tuple[Converted, list[str]]:
    """Write a file's staged table. Returns what the reader found, and further remarks."""
    with opening(path, layout.wanted(study), study.reading.options, name) as file, connect() as db:
        select, converted = layout.stage(study, file, db, labeled)
        converted.names = file.names
        columns = db.sql(select).columns
        content = [
            identifier(column)
            for column in columns
            if not column.startswith("_") or column in ("_customer", "_weight")
        ]
        added = "".join(f", NULL::DOUBLE AS {c}" for c in ("_rank", "_counts") if c not in columns)
        currency = literal(converted.currency) if converted.currency else "NULL"
        # Only with an outside option does an empty cell differ from a no.
        choice = "_choice" if is_implied(study.outside_option) else "coalesce(_choice, false)"
        write_parquet(
            db,
            f"""SELECT _request,
                * EXCLUDE (_request)
                REPLACE ({choice} AS _choice, coalesce(_currency, {currency}) AS _currency),
                {literal(name)} AS _file,
                hash(_alternative, {", ".join(content)}) AS _content {added} FROM ({select})""",
            target,
        )
        found = {kind: _findings(db, target, kind) for kind in ("_problem", "_remark")}
    for text, count, line in found["_problem"]:
        raise InputError(
            f"{name}: {text} in {count:,} rows (first: line {line}). Correct or remove those rows."
        )
    return converted, [
        f"{name}: {text} ({n:,} rows, first: line {line})." for text, n, line in found["_remark"]
    ]


def _findings(db: Connection, staged: Path, column: str) -> list[tuple[str, int, int]]:
    with staged.open("rb") as file:
        cells = pq.ParquetFile(file).read([column], use_threads=False)[0]
    if cells.null_count == len(cells):
        return []
    return db.sql(
        f"""SELECT {column}, count(*), min(_line) AS line FROM {parquet(staged)}
        WHERE {column} IS NOT NULL AND _set_aside IS NULL GROUP BY ALL ORDER BY line LIMIT 10"""
    ).fetchall()


def ingest(layout: Layout, study: Study, source: Source, folder: Path) -> dict[str, Any]:
    """Fill `folder` with one file's staged rows. A broken file leaves only its error."""
    try:
        converted, remarks = stage_file(layout, study, source.path, source.name, folder / ROWS)
    except InputError as error:
        (folder / ROWS).unlink(missing_ok=True)
        info: dict[str, Any] = {"rows": 0, "error": str(error), "notes": [], "problems": {}}
    else:
        info = {name: getattr(converted, name) for name in ("rows", "problems", "kinds", "names")}
        info |= {"error": None, "notes": converted.notes + remarks}
    if source.has_changed():
        raise InputError(f"{source.path} changed while it was read. Run again once it is whole.")
    return info


def bundle(ingested: Mapping[str, Entry], folder: Path) -> dict[str, Any]:
    """Fill `folder` with several files' rows, and return what is known of each."""
    if sound := [entry.path / ROWS for entry in ingested.values() if not entry.info["error"]]:
        with connect() as db:
            write_parquet(db, f"FROM {parquet(*sound)}", folder / ROWS)
    return {name: entry.info for name, entry in ingested.items()}


def combine(
    study: Study, ingested: Mapping[str, dict[str, Any]], parts: Sequence[Path], folder: Path
) -> dict[str, Any]:
    """Fill `folder` with `offers.parquet` and `set_aside.parquet`, and account for the rows.

    `ingested` has the facts about each file, and `parts` are the folders of files or bundles.
    """
    errors = [file["error"] for file in ingested.values() if file["error"]]
    sound = [file for file in ingested.values() if not file["error"]]
    if errors and not (sound and study.skip_broken_files):
        raise InputError("\n".join(errors[:10]))
    offers, set_aside = folder / "offers.parquet", folder / "set_aside.parquet"
    staged = [part / ROWS for part in parts if (part / ROWS).exists()]
    with Scratch() as scratch, connect() as db:
        given = f"(SELECT *, _file AS _source FROM {parquet(*staged)})"
        db.execute(f"CREATE VIEW staged AS FROM {given}")
        db.execute(f"CREATE TABLE requests AS {query('requests')}")
        if joined := join_pieces(db):
            db.execute(
                f"""CREATE OR REPLACE VIEW staged AS
                SELECT * EXCLUDE (_home) REPLACE (coalesce(_home, _file) AS _file)
                FROM {given} LEFT JOIN homes USING (_request)"""
            )
            db.execute(f"CREATE OR REPLACE TABLE requests AS {query('requests')}")
        if db.sql("FROM requests WHERE repeats LIMIT 1").fetchall():
            write_parquet(db, query("repeats"), scratch / ROWS)
            db.execute(f"CREATE OR REPLACE VIEW staged AS FROM {parquet(scratch / ROWS)}")
            db.execute(f"CREATE OR REPLACE TABLE requests AS {query('requests')}")
        db.execute(f"CREATE TABLE deliveries AS {query('deliveries')}")
        write_parquet(db, query("offers"), offers)
        write_parquet(db, query("set_aside"), set_aside)
        db.execute(f"CREATE VIEW offers AS FROM {parquet(offers)}")
        reasons = records(
            db,
            f"""SELECT file, reason, count(*) AS rows, count(DISTINCT request) AS requests,
                min(line) AS line, arg_min(request, line) AS request
            FROM {parquet(set_aside)} GROUP BY ALL ORDER BY ALL""",
        )
        used = dict(db.sql("SELECT _file, count(*) FROM offers GROUP BY ALL").fetchall())
        info = _describe(db)
    refusals = [
        f"{r['file']}: {r['rows']:,} rows of {r['requests']:,} requests were set aside: "
        f"{r['reason']} (first: request {r['request']}, line {r['line']})."
        for r in reasons
        if r["reason"] not in ROUTINE or not used
    ]
    if not used:
        raise InputError(" ".join(["No request is usable.", *refusals[:5], "Correct the files."]))
    files = [
        {"file": name, "rows": e["rows"], "used": used.get(name, 0), "error": e["error"]}
        for name, e in ingested.items()
    ]
    notes = [f"Set aside as broken: {error}" for error in errors] + refusals + info.pop("notes")
    notes += joined + [note for file in sound for note in file["notes"]]
    problems = {c: text for file in sound for c, text in file["problems"].items()}
    return info | {"files": files, "set_aside": reasons, "notes": notes, "problems": problems}


def _describe(db: Connection) -> dict[str, Any]:
    [info] = records(
        db,
        """SELECT count(*) AS requests, sum(size)::BIGINT AS rows,
            count(label) AS labeled, bool_or(synthetic) AS synthetic,
            count(*) FILTER (shares_id) AS sharing, min(_request) FILTER (shares_id) AS shared,
            list(DISTINCT currency ORDER BY currency) FILTER (currency IS NOT NULL) AS currencies
        FROM deliveries WHERE reason IS NULL""",
    )
    offers = db.sql("FROM offers")
    info["schema"] = dict(zip(offers.columns, map(str, offers.types), strict=True))
    names = [name for name in offers.columns if not name.startswith("_")]
    tests = ", ".join(_usable_and_empty(identifier(n), info["schema"][n]) for n in names)
    found = dict(zip(names, db.sql(f"SELECT {tests} FROM offers").fetchall()[0], strict=True))
    info["unusable"] = [name for name, (usable, _) in found.items() if not usable]
    info["filled"] = [name for name, (_, empty) in found.items() if not empty]
    info["notes"], info["currencies"] = [], info["currencies"] or []
    if info["sharing"]:
        info["notes"].append(
            f"{info['sharing']:,} different requests share ids across files (first: "
            f"{info['shared']}). They were kept apart, with the file's name added to the id. "
            "If they are pieces of the same requests, write each one's rows to one file."
        )
    if len(info["currencies"]) > 1:
        info["notes"].append(
            f"The requests are priced in {' and '.join(info['currencies'])}, and one price "
            "coefficient serves them all. Convert the prices, or run one study per currency."
        )
    return info


def _usable_and_empty(column: str, kind: str) -> str:
    varied = f"min({column}) < max({column})"
    if kind == "VARCHAR":
        varied = f"count(DISTINCT {column}) BETWEEN 2 AND {MOST_LEVELS}"
    return f"[count({column}) = count(*) AND {varied}, count({column}) = 0]"
