"""What must be true of the table of offers before anything is fitted on it."""

from collections.abc import Callable

from ssldcm_pipeline.storage.database import connect, identifier, parquet
from ssldcm_pipeline.studies.results.store import Entry


def _count(offers: Entry, select: str) -> int:
    with connect() as db:
        for table in ("offers", "set_aside"):
            db.execute(f"CREATE VIEW {table} AS FROM {parquet(offers.path / f'{table}.parquet')}")
        return db.sql(select).fetchall()[0][0]


def rows_accounted_for(offers: Entry) -> int:
    """Every input row is among the offers, or set aside with a reason."""
    kept = _count(
        offers, "SELECT (SELECT count(*) FROM offers) + (SELECT count(reason) FROM set_aside)"
    )
    return abs(sum(file["rows"] for file in offers.info["files"]) - kept)


def requests_well_formed(offers: Entry) -> int:
    """A request comes from one file and has at most one choice."""
    return _count(
        offers,
        """SELECT count(*) FROM (SELECT 1 FROM offers GROUP BY _request
        HAVING min(_file) <> max(_file) OR count(*) FILTER (_choice) > 1)""",
    )


def numbers_finite(offers: Entry) -> int:
    """No number is NaN or infinite."""
    numbers = [name for name, kind in offers.info["schema"].items() if kind == "DOUBLE"]
    bad = " OR ".join(f"NOT isfinite({identifier(name)})" for name in numbers)
    return _count(offers, f"SELECT count(*) FROM offers WHERE {bad}")


BLOCKING: tuple[Callable[[Entry], int], ...] = (
    rows_accounted_for,
    requests_well_formed,
    numbers_finite,
)
"""Each returns its number of violations."""
