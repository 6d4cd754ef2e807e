"""Running a replay into a folder."""

import json
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import msgspec

from monitor.errors import InputError
from monitor.files.exports import figure_cells
from monitor.files.formats.spreadsheet import csv_file, write_records
from monitor.research.replay.outcomes import LoanOutcome
from monitor.research.replay.page import replay_report
from monitor.research.replay.run import Replay
from monitor.research.reporting.report import output_folder, write_json, write_report

FILES = ("events.jsonl", "loans.csv", "accounts.csv", "summary.json", "settings.json", "report.html")


def refuse_to_overwrite(folder: Path, inputs: Iterable[Path | None]) -> None:
    """A loans file is likely to be called loans.csv too, and a snapshot's folder has an accounts.csv."""
    outputs = [path for name in FILES if (path := folder / name).exists()]
    for given in filter(None, inputs):
        for path in [given / name for name in FILES] if given.is_dir() else [given]:
            if path.exists() and any(map(path.samefile, outputs)):
                raise InputError(f"--out: the results would overwrite {path}; choose another folder")


def replay_into(
    folder: Path, replay: Replay, loans_to_chart: Sequence[str], progress: Callable[[int, int], None]
) -> dict[str, Any]:
    """Write `FILES`, and return the summary."""
    events_file, loans_file, accounts_file, summary_file, settings_file, report_file = (
        output_folder(folder) / name for name in FILES
    )
    lines = msgspec.json.Encoder().encode_lines
    with events_file.open("wb") as file:
        outcomes = replay.run(lambda events: file.write(lines(events)), progress)
    summary = replay.summary(outcomes)
    write_records(loans_file, LoanOutcome, list(outcomes.loans.values()))
    with csv_file(accounts_file) as append:
        append(figure_cells(replay.figures))
    write_json(summary_file, summary)
    write_json(settings_file, {"settings": summary["settings"], **json.loads(replay.engine.rules.as_json())})
    write_report(report_file, replay_report(replay, outcomes, loans_to_chart))
    return summary
