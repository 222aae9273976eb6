"""`ssldcm check`: what a study understands of its data, with nothing fitted."""

import shutil
from collections.abc import Iterator
from pathlib import Path

from ssldcm_pipeline.choices.grammar import columns_of
from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.estimators.bookings.matching import described
from ssldcm_pipeline.reading.names import find_column
from ssldcm_pipeline.storage.writing import read_table, replacing, write_csv
from ssldcm_pipeline.studies.domains.registry import domain_of
from ssldcm_pipeline.studies.ingest.traffic import totals
from ssldcm_pipeline.studies.run import Run

SHOWN_FILES, SHOWN_DAYS = 20, 7
ENVELOPE = ("request", "response", "data", "meta")
"""Of a vendor's log: these are opened, and their contents listed."""


def findings(run: Run) -> Iterator[str]:
    """Lines of text. Unusable data raises, after the lines that could be had."""
    offers, data = run.get("offers").info, run.value("offers")
    yield from _columns(run)
    yield f"\nFiles: {len(offers['files']):,}. Requests: {len(data):,}. Offers: {data.n_rows:,}."
    labels = f"{(data.depth > 0).sum():,} have a known choice"
    labels += f" ({(data.left == 1).sum():,} bought nothing)" * data.outside
    labels += f", {(data.depth < 0).sum():,} have only candidates"
    yield f"{labels}, and {(data.depth == 0).sum():,} are unlabeled."
    booked = run.get("bookings").info
    if booked:
        yield (
            described(booked)
            if "matched" in booked
            else f"{booked['bookings']:,.0f} bookings, which enter by their totals."
        )
    if booked.get("traffic"):
        yield from _traffic(run)
    for part in offers["set_aside"][:SHOWN_FILES]:
        yield "Set aside in {file}: {rows:,} rows, {reason} (first: line {line}).".format_map(part)
    notes = [*run.inputs.notes, *offers["notes"], *data.notes, *booked.get("notes", [])]
    notes += booked.get("warnings", [])
    try:
        features = run.get("features").info
        yield f"Formula: {features['full_formula']} (coefficients: {len(features['terms'])})"
        if features["history"]:
            yield f"Each product's history of {features['history']} and of sales is controlled for."
        notes += features["notes"]
    except InputError as error:
        if len(data) > 1 and not domain_of(run.study).defaults:
            raise
        notes.append(f"No model could be fitted to just this: {error}")
    yield from (f"Warning: {note}" for note in notes)
    if len(data) > 1 and not (data.n_labeled or booked or domain_of(run.study).steps):
        raise InputError(
            "No request has a label, so there is nothing to learn from. Name the column of "
            "choices under [columns], or give a table of bookings."
        )


def _traffic(run: Run) -> Iterator[str]:
    """The latest days, and the largest markets."""
    entry = run.get("bookings")
    table, named = read_table(entry.path / "traffic.parquet"), entry.info["traffic"]
    for by in (by for by in ("day", "market") if named[by]):
        each = totals(table, by)
        shown = each.tail(SHOWN_DAYS) if by == "day" else each.nlargest(SHOWN_DAYS, "searches")
        names = [str(name).removesuffix(" 00:00:00") for name in shown.index]
        title = f"{by.capitalize()} ({len(shown):,} of {len(each):,})"
        width = max(map(len, [title, *names]))
        yield f"\n{title:{width}}  {'Searches':>10}  Conversion"
        for name, row in zip(names, shown.itertuples(), strict=True):
            yield f"{name:{width}}  {row.searches:10,.0f}  {row.conversion:10.1%}"
    yield ""


def _columns(run: Run) -> Iterator[str]:
    study, kinds, names = run.study, dict[str, str](), dict[str, None]()
    for name in list(run.inputs.by_name)[:SHOWN_FILES]:
        info = run.get("files", name).info
        kinds, names = info.get("kinds", {}) | kinds, names | dict.fromkeys(info.get("names", []))
    roles = {
        part: role
        for role, name in study.columns.model_dump().items()
        if isinstance(name, str | list)
        for part in ([name] if isinstance(name, str) else name)
    }
    roles |= {name: "term" for name in columns_of(study.formula) if not find_column(name, roles)}
    roles |= {name: "match" for name in study.bookings.match or () if not find_column(name, roles)}
    roles = dict(domain_of(study).roles) or roles
    shown = {name: kind for name, kind in kinds.items() if kind != "clock"}
    width = max(map(len, ["Column", *shown]))
    yield f"{'Column':{width}}  {'Type':8}Role"
    for name, kind in shown.items():
        stem = next((role for role in roles if study.wide and role.lower() in name.lower()), "")
        role = roles.get(find_column(name, roles) or stem, "describes the request or offer")
        yield f"{name:{width}}  {kind:8}{role}"
    unused = [name for name in names if not find_column(name, [*shown, *ENVELOPE])]
    if unused:
        yield f"Not used: {', '.join(unused[:40])}{' ...' * (len(unused) > 40)}"


def write_offers(run: Run, target: Path) -> None:
    offers = run.get("offers").path / "offers.parquet"
    if target.suffix.lower() != ".parquet":
        return write_csv(target, read_table(offers), float_format=None)
    with replacing(target) as draft:
        shutil.copyfile(offers, draft)
