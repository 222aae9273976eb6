"""`ssldcm init`: a commented study file for a data file."""

import json
import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from ssldcm_pipeline.choices.loading import load_rows
from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.reading.files import opening
from ssldcm_pipeline.reading.names import LINE, is_ours
from ssldcm_pipeline.reading.options import ReadOptions
from ssldcm_pipeline.reading.sources import require_files
from ssldcm_pipeline.studies.domains.fixed import BuiltIn
from ssldcm_pipeline.studies.domains.registry import BUILT_IN
from ssldcm_pipeline.studies.settings import FORMAT_VERSION, OFFERED, PERCENTS
from ssldcm_pipeline.studies.starter.bookings import Proposal, propose
from ssldcm_pipeline.studies.starter.controls import add_controls, add_timing
from ssldcm_pipeline.studies.starter.guessing import Guess, guess_roles
from ssldcm_pipeline.studies.starter.terms import SUPPLY, add_terms
from ssldcm_pipeline.studies.study import name_for

_ROLES = {
    "request": "the rows with one value here were shown together",
    "alternative": "tells the rows of a request apart",
    "choice": "flags the chosen row; a request with none is unlabeled",
    "rank": "1 is best; empty cells rank below the rest",
    "candidates": "flags rows of which one was chosen",
    "weight": "one weight per request",
    "available": "rows that are not flagged were not on offer",
    "counts": "how many chose each row, in place of choice",
    "customer": "keeps each customer's requests in one fold",
    "price": "for willingness to pay and advice",
    "cost": "each offer's cost",
    "product": "what has its own seats and price over time",
    "time": "when the request was made",
    "deadline": "when the product expires; with time it gives days_left",
    "market_size": "with counts: how many could have bought",
    "own": "flags your offers; the rest are rivals'",
}
_IS_LEFT = re.compile(r"left|remain|unsold|^(seats|rooms)$", re.I)
_NO_CHOICES = 'protocols = ["sales"]  # add "choices" to compare methods on held-out requests\n'
_TEMPLATE = """\
# Run this with `ssldcm run {file}`. The columns and terms are guesses from the data: check them.
format_version = {version}
name = {name}
{kind}data = [{data}]  # files, folders or globs, relative to this file

# Utility: columns, C(category), a:b for a product, gap(price), log(x), abs(x), cut(x, [0, 7]).
# After a bar, fixed effects: a constant for each level.
formula = {formula}
{history}# Columns that describe the request. Segments are found from these.
request_features = {features}
{left_out}
{protocols}algorithms = {algorithms}
label_percents = {percents}  # shares of the training labels that the methods may see
folds = 5
seed = 0
{outside}  # a search can end in no purchase
{columns}
[bookings]  # a table of bookings that cannot be joined to their requests
{bookings}
[capacity]  # with it, price_plan.csv has each product's next price
{capacity}# path = "seats.csv"  # what is left now: the product's columns and "capacity"

[reading]  # only for what a file leaves open, such as decimal = "," or missing = [-99]
{reading}"""


def starter_text(
    data: Path, target: Path, reading: dict[str, Any], bookings: Path | None = None
) -> str:
    first = next(iter(require_files([str(data)]).values())) if data.is_dir() else data
    built_in, found, loaded = _built_in(first, reading), Guess(), None
    if built_in is None:
        rows = load_rows(data, **reading)[0]
        added = [name for name in rows.columns if is_ours(name) and name != LINE]
        rows = replace(rows, table=rows.table.drop(columns=added))
        found = guess_roles(rows)
        loaded = found.load(table := rows.table.drop(columns=LINE))
    proposal = (
        Proposal() if bookings is None else propose(first, bookings, reading, built_in, loaded)
    )
    found.outside = found.outside or proposal.outside
    if loaded is not None:
        loaded = add_timing(found, found.load(table), proposal.match) if found.outside else loaded
        add_terms(found, loaded, rows.problems)
        if not found.terms:
            raise InputError(
                f"{data.name}: no usable column differs within a request. "
                + " ".join(f'"{name}": {why}.' for name, why in found.left_out.items())
                + " Add one, such as a price."
            )
        add_controls(found, loaded, proposal.demand(loaded))
    defaults, outside = built_in.defaults if built_in else {}, found.outside
    formula = " | ".join(filter(None, [" + ".join(found.terms), found.effects]))
    history = f"history = {_toml(found.history)}" if found.history else '# history = "price"'
    left = [name for name, why in found.left_out.items() if why == SUPPLY and _IS_LEFT.search(name)]
    left = left if "deadline" in found.columns else []
    remarks = [
        *found.remarks,
        *(f"Left out: {_toml(name)}: {why}" for name, why in found.left_out.items()),
    ]
    return _TEMPLATE.format(
        file=" ".join(target.name.split()),
        version=FORMAT_VERSION,
        name=_toml(name_for(data)),
        kind=f'kind = "{built_in.name}"  # a built-in study\n' if built_in else "",
        data=_toml(_relative(data, target)),
        formula=_toml(defaults.get("formula", formula)),
        history="" if built_in else f"{history}  # controls for each product's past\n",
        protocols=_NO_CHOICES * ("market_size" in found.columns),
        features=_toml(defaults.get("request_features", found.request_features)),
        left_out="".join(f"# {' '.join(remark.split())}\n" for remark in remarks),
        algorithms=_toml(OFFERED),
        percents=_toml(PERCENTS),
        columns="" if built_in else _columns(found, bookings is not None),
        capacity="".join(
            f"column = {_toml(name)}  # its latest value counts\n" for name in left[:1]
        ),
        outside=f"outside_option = {_toml(outside)}" if outside else "# outside_option = true",
        bookings=_bookings(proposal, _relative(bookings, target) if bookings else None),
        reading="".join(f"{name} = {_toml(value)}\n" for name, value in reading.items()),
    )


def _columns(found: Guess, has_bookings: bool) -> str:
    lines = ["", "[columns]"]
    if not ({"choice", "rank", "counts"} & set(found.columns) or has_bookings):
        lines.append(
            "# NO LABELS WERE FOUND. Set choice, rank or counts, and keep it out of the formula."
        )
    for role, meaning in _ROLES.items():
        given = role in found.columns
        lines.append(
            f"{role} = {_toml(found.columns[role])}  # {meaning}"
            if given
            else f'# {role} = ""  # {meaning}'
        )
    if found.wide is not None:
        lines += [
            "",
            "[wide]  # one row per request; fill_value is for an alternative that lacks a column",
        ]
        lines += [f"{name} = {_toml(value)}" for name, value in found.wide.items()]
    return "\n".join([*lines, ""])


def _relative(path: Path, target: Path) -> str:
    return Path(os.path.relpath(path.resolve(), target.resolve().parent)).as_posix()


def _bookings(proposal: Proposal, path: str | None) -> str:
    lines = [
        f"path = {_toml(path)}"
        if path
        else '# path = "bookings/"  # a file, or a folder that grows'
    ]
    lines += [f"# {' '.join(remark.split())}" for remark in proposal.remarks]
    mapped = {name: proposal.names.get(name, name) for name in proposal.match}
    lines += [
        f"match = {_toml(mapped if proposal.names else proposal.match)}"
        if proposal.match
        else '# match = ["flight", "day"]  # the columns that tie a booking to offers',
        '# booking_id = "pnr"  # rows that share it and an offer are one booking',
        "# log_share = 1.0  # the share of the searches behind the bookings that the log holds",
    ]
    return "".join(f"{line}\n" for line in lines)


def _built_in(data: Path, reading: dict[str, Any]) -> BuiltIn | None:
    with opening(data, options=ReadOptions(**reading)) as file:
        return next((domain for domain in BUILT_IN.values() if domain.recognises(file)), None)


def _toml(value: Any) -> str:
    """JSON's strings, numbers and lists are TOML's too."""
    if isinstance(value, dict):
        return (
            "{ " + ", ".join(f"{_toml(key)} = {_toml(item)}" for key, item in value.items()) + " }"
        )
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
