"""Run the cases of a manifest. A second run does only what is missing or has changed."""

import argparse
from collections import Counter

from itk_regopt.cli.options import add_run_options, parse_overrides
from itk_regopt.cohort.batch import Batch
from itk_regopt.cohort.records import Record
from itk_regopt.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "manifest",
        metavar="MANIFEST.csv",
        help="columns: case, then fixed and moving, frames or subjects",
    )
    add("-p", action="append", default=[], metavar="PRESET", help="for the rows that name none")
    add("--report", action="store_true", help="write report.html for each case")
    where = parser.add_mutually_exclusive_group().add_argument
    where("--workers", type=int, metavar="N", help="local processes; default: one per two threads")
    where("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    add_run_options(parser)


def _line(record: Record) -> str:
    if record.state == "failed":
        return f"{record.case}: failed: {record.error}"
    line = f"{record.case}: done in {record.seconds:.1f} s"
    if record.landmark_error_mm is not None:
        line += f", landmark error {record.landmark_error_mm:.2f} mm"
    return "\n  warning: ".join([line, *record.warnings])


def run(arguments: argparse.Namespace) -> int:
    for option in ("workers", "threads"):
        if (count := getattr(arguments, option)) is not None and count < 1:
            raise InputError(f"The number of {option} is {count}. Give 1 or more.")
    batch = Batch(
        arguments.manifest,
        arguments.out,
        arguments.p,
        lambda case: parse_overrides([*arguments.set, *case.items("set")]),
        arguments.seed,
        arguments.report,
    )
    count = len(batch.waiting)
    if not arguments.quiet:
        print(f"{count} to run, {len(batch.jobs) - count} up to date.", flush=True)
    records = batch.run(arguments.workers, arguments.threads, arguments.scheduler)
    for number, record in enumerate(records, 1):
        if record.state == "failed" or not arguments.quiet:
            print(f"[{number}/{count}] {_line(record)}", flush=True)
    states = Counter(record.state for record in batch.records.values())
    print(f"{states['done']} done, {states['failed']} failed. Summary: {batch.summary}")
    return 1 if states["failed"] else 0
