"""The command line. Each command imports what it needs, so that `--help` answers at once."""

import atexit
import gc
import os
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import click

from ssldcm_pipeline import __version__
from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.terminal import printable, tracking
from ssldcm_pipeline.workers import worker_context

PATH = click.Path(path_type=Path)
_READING = {
    "--encoding": (str, "Such as cp1252."),
    "--delimiter": (str, "The character between cells."),
    "--decimal": (click.Choice([".", ","]), "The decimal mark."),
    "--date-order": (click.Choice(["dmy", "mdy"]), "How to read 03/04/2026."),
    "--sheet": (str, "The sheet of a workbook."),
    "--header-line": (int, "The line of the header."),
    "--missing": (lambda text: text.split(","), "Codes for unknown, as in -99,999."),
}
_out_option = click.option(
    "--out", type=PATH, default="out", show_default=True, metavar="DIR", help="The output folder."
)
_data_option = click.option("--data", multiple=True, metavar="PATH", help="A file, folder or glob.")
_scheduler_option = click.option("--scheduler", metavar="ADDRESS", help="Fit on a Dask cluster.")


def _reading_options(command: Callable[..., None]) -> Callable[..., None]:
    for flag, (kind, meaning) in reversed(_READING.items()):
        command = click.option(
            flag, type=kind, help=meaning, metavar="A,B" if flag == "--missing" else None
        )(command)
    return command


class _Commands(click.Group):
    """Turns what the user can mend into one message, without a traceback."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except InputError as error:
            raise click.ClickException(printable(str(error))) from None
        except Exception as error:
            if isinstance(error, click.ClickException | click.exceptions.Exit | click.Abort):
                raise
            if re.search("No space left|disk is full|File too large|quota|disk I/O", str(error)):
                remedy = "The last results are intact. Free some disk space, and run again."
            elif isinstance(error, MemoryError) or "Out of Memory" in str(error):
                remedy = "Memory ran out. Set SSLDCM_MEMORY to what is free, such as 4GB."
            elif isinstance(error, OSError):
                remedy = "Check the path and its permissions, and run again."
            else:
                raise
            raise click.ClickException(
                f"{str(error).splitlines()[0] if str(error) else ''}. {remedy}"
            ) from None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="ssldcm")
def main() -> None:
    """Choice models from search logs in which few searches can be tied to a booking."""
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", dict)(errors="backslashreplace")


def _study_options(command: Callable[..., None]) -> Callable[..., None]:
    """What `run` and `check` can change about a study."""
    for option in (
        click.option(
            "--coverage",
            type=click.Choice(["all", "sample"]),
            help="Of bookings that are not matched.",
        ),
        click.option(
            "--log-share", type=float, help="The share of the searches that the log holds."
        ),
        click.option("--match", metavar="A,B", help="The columns that tie a booking to offers."),
        click.option("--outside-option", is_flag=True, help="A search can book nothing."),
        click.option(
            "--bookings", type=PATH, help="A file or folder of bookings with no request ids."
        ),
        click.option("--capacity", type=PATH, help="A file of the seats or rooms that are left."),
        _data_option,
        click.argument("study", required=False, metavar="[hotel|airline|STUDY.toml]"),
    ):
        command = option(command)
    return command


def _studies(
    study: str | None, data: Sequence[str], **flags: Any
) -> Iterator[tuple[str, Any, dict[str, Any]]]:
    """Each study's name or file, the study, and what the flags change about it."""
    from ssldcm_pipeline.choices.outside import is_named
    from ssldcm_pipeline.studies.domains.registry import BUILT_IN
    from ssldcm_pipeline.studies.study import load_study

    path, match, seed, outside = (
        flags.pop(n, None) for n in ("bookings", "match", "seed", "outside_option")
    )
    capacity = flags.pop("capacity")
    if study is None and (data or path or capacity):
        raise click.UsageError("Say which study the data is for: hotel, airline or a study file.")
    table = {name: flags.pop(name) for name in ("coverage", "log_share")}
    table |= {
        "path": path and str(path.resolve()),
        "match": match and [name.strip() for name in match.split(",")],
    }
    for origin in [study] if study else BUILT_IN:
        base = load_study(origin)
        changes = {"data": [os.path.abspath(entry) for entry in data] or None, "seed": seed}
        changes["outside_option"] = (
            outside if outside and not is_named(base.outside_option) else None
        )
        left = {"path": str(capacity.resolve()), "column": None} if capacity else {}
        sections = {"bookings": _given(table), "capacity": left, "reading": _given(flags)}
        for section, given in sections.items():
            changes[section] = getattr(base, section).model_dump() | given if given else None
        yield origin, base.changed(**changes), _given(changes)


@main.command()
@_study_options
@_out_option
@click.option("--seed", type=int, help="Decides the folds and every other random draw.")
@click.option("--label-percent", type=int, multiple=True, help="Run only this percentage.")
@_scheduler_option
@click.option("--verbose", "-v", is_flag=True, help="Show every step, and Dagster's log.")
@_reading_options
def run(
    out: Path, label_percent: Sequence[int], scheduler: str | None, verbose: bool, **flags: Any
) -> None:
    """Run a study. With no study, both built-in ones; with no data, on synthetic samples."""
    out = out.resolve()
    if not (label_percent or scheduler or any(out.glob("*/manifest.json"))):
        worker_context()  # a whole first run will want them
    with tracking(verbose) as tracker:
        from ssldcm_pipeline.report.step import start
        from ssldcm_pipeline.studies.results.manifest import read_manifest
        from ssldcm_pipeline.studies.watching import remember
        from ssldcm_pipeline.studies.worker_pool import (
            background_workers,
            tasks_of,
        )

        given, percents = list(_studies(**flags)), list(label_percent) or None
        runs = [start(study.changed(label_percents=percents), out) for _, study, _ in given]
        tracker.expect(
            {
                (r.study.name, *task): r.steps[task[0]].needs[:1] if "/" in task[0] else ()
                for r in runs
                for task in [*tasks_of(r), ("report",)]
            }
        )
        # A study with few, long steps goes first, so that the many short ones fill the gaps.
        queue = sorted(zip(runs, given, strict=True), key=lambda pair: len(tasks_of(pair[0])))
        with background_workers([each for each, _ in queue if not scheduler]):
            from ssldcm_pipeline.assets.executing import materialize

            for each, (origin, study, changes) in queue:
                materialize(each, scheduler, "INFO" if verbose else "CRITICAL")
                if study.data:
                    remember(out, study, origin, changes)
    for each in runs:
        manifest = read_manifest(each.inputs.folder) or {}
        click.secho(f"\n{each.study.name}", bold=True)
        for finding in manifest.get("findings", []):
            click.echo(printable(finding))
        for warning in manifest.get("warnings", []):
            click.secho(printable(f"Warning: {warning}"), fg="yellow", err=True)
        mark = " (synthetic data)" if manifest.get("synthetic") else ""
        if "price_plan.csv" in manifest.get("results", {}):
            click.echo(f"Prices{mark}: {each.inputs.folder / 'price_plan.csv'}")
        click.echo(f"Report{mark}: {each.inputs.folder / 'report.html'}")


@main.command()
@_study_options
@click.option("--out", type=PATH, metavar="FILE", help="Write the offers here, as CSV or .parquet.")
@_reading_options
def check(out: Path | None, **flags: Any) -> None:
    """Say what a study understands of its data, and fit nothing. Exits with 1 if it is unusable."""
    from ssldcm_pipeline.storage.scratch import Scratch
    from ssldcm_pipeline.studies import checking
    from ssldcm_pipeline.studies.run import Run
    from ssldcm_pipeline.studies.steps import gather, steps_of

    flags["study"] = flags["study"] or ("study.toml" if Path("study.toml").is_file() else None)
    if flags["study"] is None:
        raise click.UsageError("Say which study to check: hotel, airline or a study file.")
    [(_, study, _)], scratch = _studies(**flags), Scratch()
    inputs = gather(study, scratch.path)
    checked = Run(inputs, steps_of(inputs.study))
    if out:
        _refuse_to_overwrite(out, *(source.path for source in inputs.sources))
    for line in checking.findings(checked):
        click.echo(printable(line))
    if out:
        checking.write_offers(checked, out)
        click.echo(f"Wrote the offers to {out}")


@main.command()
@click.argument("manifest", type=PATH)
def reproduce(manifest: Path) -> None:
    """Run a study again from its manifest, and say whether the results match."""
    with tracking():
        from threadpoolctl import threadpool_limits

        from ssldcm_pipeline.studies.record import reproduce as run_again

        with threadpool_limits(1):
            matched, findings = run_again(manifest)
    click.echo(printable("\n".join(findings)))
    sys.exit(0 if matched else 1)


@main.command()
@click.argument("study", required=False, metavar="[hotel|airline|STUDY.toml]")
@_data_option
@_out_option
@click.option("--port", type=click.IntRange(1, 65535), default=3000, show_default=True)
@_scheduler_option
def ui(study: str | None, data: Sequence[str], out: Path, port: int, scheduler: str | None) -> None:
    """Start Dagster's UI and daemon on 127.0.0.1, and follow each study's files."""
    import signal
    import socket

    from ssldcm_pipeline.assets.home import open_home
    from ssldcm_pipeline.studies.ingest.inputs import inbox
    from ssldcm_pipeline.studies.study import load_study
    from ssldcm_pipeline.studies.watching import remember, served

    if data and not study:
        raise click.UsageError("Say which study the data is for: hotel, airline or a study file.")
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError:
        raise InputError(f"Port {port} is in use. Pass another with --port.") from None
    out = out.resolve()
    if study:
        changes = {"data": [os.path.abspath(entry) for entry in data]} if data else {}
        remember(out, load_study(study), study, changes)
    open_home(out).dispose()
    for each in served(out):
        if not each.data:
            inbox(each, out).mkdir(parents=True, exist_ok=True)
        click.echo(f"{each.name} follows {', '.join(each.data) or inbox(each, out)}")
    click.echo(f"The UI is starting at http://127.0.0.1:{port}")
    os.environ.update(DAGSTER_HOME=str(out / ".dagster"), SSLDCM_OUT=str(out))
    os.environ.update({"SSLDCM_SCHEDULER": scheduler} if scheduler else {})
    code = ["-m", "ssldcm_pipeline.assets.workspace", "--host", "127.0.0.1", "--port", str(port)]
    # A shell starts background jobs deaf to Ctrl-C, and Dagster would then ignore `kill` too.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    os.execv(
        sys.executable,
        [sys.executable, "-W", "ignore", "-m", "dagster", "dev", *code, "--log-level", "warning"],
    )


@main.command()
@click.argument("kind", type=click.Choice(["hotel", "airline"]))
@click.argument("file", type=PATH)
@click.option("--requests", type=click.IntRange(1), help="600 for hotel, 1100 for airline.")
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True)
@click.option("--booked", type=click.FloatRange(0, 1), help="Airline: the share with a booking.")
@click.option("--bookings", type=PATH, help="Airline: write the other bookings here, without ids.")
@click.option("--outside-option", is_flag=True, default=None, help="Airline: most book nothing.")
@click.option("--managed", is_flag=True, default=None, help="Airline: and fares follow demand.")
def sample(kind: str, file: Path, **options: Any) -> None:
    """Write a synthetic sample, made from known tastes."""
    from ssldcm_pipeline.studies.domains.registry import BUILT_IN

    BUILT_IN[kind].write_sample(file, **_given(options))
    click.echo(f"Wrote a synthetic sample to {file}")


@main.command()
@click.argument("data", type=PATH)
@click.option("--out", type=PATH, default="study.toml", show_default=True, metavar="FILE")
@click.option("--bookings", type=PATH, help="A file or folder of bookings, to find how they match.")
@_reading_options
def init(data: Path, out: Path, bookings: Path | None, **reading: Any) -> None:
    """Write a commented study file for a data file."""
    from ssldcm_pipeline.storage.writing import replacing
    from ssldcm_pipeline.studies.starter.template import starter_text

    if out.exists():
        raise InputError(f"{out} exists already. Remove it, or name another file with --out.")
    with replacing(out) as draft:
        draft.write_text(starter_text(data, out, _given(reading), bookings), encoding="utf-8")
    click.echo(f"Wrote {out}. Check its guesses, and then: ssldcm run {out}")


@main.command()
@click.argument("model", type=PATH, metavar="MODEL.json")
@click.argument("data", type=PATH)
@click.option("--out", type=PATH, required=True, metavar="FILE", help="CSV, or .parquet.")
@click.option(
    "--unseen",
    type=click.Choice(["error", "reference"]),
    default="error",
    help="What a new category counts as.",
)
@_reading_options
def predict(model: Path, data: Path, out: Path, unseen: str, **reading: Any) -> None:
    """Give each row of a file its probability and rank, in the file's order."""
    from ssldcm_pipeline.models.files import load
    from ssldcm_pipeline.studies.predicting import predict_file

    _refuse_to_overwrite(out, model, data)
    table, notes = predict_file(load(model).taking(unseen), data, _given(reading))
    _write(table, out, notes)
    click.echo(f"Wrote {len(table):,} predictions to {out}")


@main.command()
@click.argument("model", type=PATH, metavar="MODEL.json")
@click.argument("data", type=PATH)
@click.option("--out", type=PATH, required=True, metavar="FILE", help="CSV, or .parquet.")
@click.option("--price", metavar="COLUMN", help="The study's, by default.")
@click.option("--cost", metavar="COLUMN", help="Each offer's cost, or one number for all.")
@click.option("--own", metavar="COLUMN", help="Flags your offers; the rest are rivals'.")
@click.option("--by", metavar="COLUMN", help="Offers with one value share one relative change.")
@click.option(
    "--max-change",
    type=click.FloatRange(0),
    default=0.2,
    show_default=True,
    help="0 lifts the bound.",
)
@click.option(
    "--purchase-share", type=float, help="For a model of buyers: the share assumed to buy."
)
@_reading_options
def prices(model: Path, data: Path, out: Path, **options: Any) -> None:
    """Give each row of a file of offers the price that earns most."""
    from ssldcm_pipeline.models.files import load
    from ssldcm_pipeline.studies.predicting import price_file

    _refuse_to_overwrite(out, model, data)
    reading = {name: options.pop(name) for name in (f[2:].replace("-", "_") for f in _READING)}
    table, notes, advice = price_file(load(model), data, _given(reading), options)
    _write(table, out, notes + advice.notes)
    click.echo(f"{advice} Wrote {len(table):,} prices to {out}")


def _refuse_to_overwrite(out: Path, *inputs: Path) -> None:
    if out.exists() and any(path.exists() and out.samefile(path) for path in inputs):
        raise InputError(f"{out} is an input. Name another file with --out.")


def _write(table: Any, out: Path, notes: Sequence[str]) -> None:
    from ssldcm_pipeline.storage.writing import replacing, write_csv

    if out.suffix.lower() == ".parquet":
        with replacing(out) as draft:
            table.to_parquet(draft, index=False)
    else:
        write_csv(out, table, float_format=None)
    for note in notes:
        click.echo(f"Warning: {printable(note)}", err=True)


def _given(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def script() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # ours do the spreading, and idle ones spin
    # The libraries' objects last to the end, so looking through them is a waste.
    gc.set_threshold(50_000, 20, 50)
    atexit.register(gc.freeze)
    main()


if __name__ == "__main__":
    script()
