"""Requests whose rows are in several files. Daily files can also number their requests anew, and
then one id is several requests."""

from typing import Any

from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.storage.database import Connection, query, records

CLEAR = 8
"""By so many times fewer misfits than chance would give, ids show that they are split."""


def join_pieces(db: Connection) -> list[str]:
    """Make the table `homes`: the one file that stands for each request that was cut at a file's
    end. Returns a note on those, and refuses requests that are split in any other way."""
    db.execute("CREATE TABLE homes (_request VARCHAR, _home VARCHAR)")
    if not db.sql("SELECT 1 FROM requests GROUP BY _request HAVING count(*) > 1").fetchall():
        return []
    db.execute(f"CREATE TABLE shared AS {query('shared_ids')}")
    [rest] = records(
        db,
        """SELECT count(*) AS ids, count(*) FILTER (NOT fits) AS misfits, avg(usual) AS usual,
            sum(repeats_expected) AS repeats, avg(is_scattered::INTEGER) AS scattered,
            sum(labels) / sum(len(files)) AS labeled, min(_request) AS id,
            arg_min(files, _request) AS files
        FROM shared WHERE NOT (is_cut AND fits)""",
    )
    if rest["ids"] and _are_split(rest):
        raise InputError(
            f"{rest['ids']:,} requests are split between files (first: {rest['id']}, in "
            f"{' and '.join(rest['files'][:3])}). Write each request's rows to one file. If they "
            "are different requests, add a column such as the day to the request's id."
        )
    db.execute("INSERT INTO homes SELECT _request, files[1] FROM shared WHERE is_cut AND fits")
    [cut] = records(db, "SELECT count(*) AS ids, min(_request) AS id FROM homes")
    note = f"{cut['ids']:,} requests go on from one file to another, and were joined"
    return [f"{note} (first: {cut['id']})."] if cut["ids"] else []


def _are_split(shared: dict[str, Any]) -> bool:
    """Different requests under one id would often have an alternative twice, or two bookings.
    And their rows would seldom be scattered within the files too."""
    by_chance = max(shared["repeats"], shared["ids"] * shared["labeled"] ** 2)
    if min(by_chance, shared["ids"]) > CLEAR * (shared["misfits"] + 1):
        return True
    return bool(not shared["misfits"] and max(shared["usual"], shared["scattered"]) > 0.5)
