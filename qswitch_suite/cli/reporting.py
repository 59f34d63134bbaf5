"""Printing what a command has measured, and ending on its problems."""

import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from typer import Exit

from qswitch_suite.cli.console import emit, say, say_error
from qswitch_suite.common.results import SwitchResults


def report(results: SwitchResults, as_json: bool, tables: Sequence[Any], folder: Path | None) -> None:
    """Print what was measured."""
    from qswitch_suite.reports import summaries

    if results["results"]:
        parts = [*summaries.heading(results), *(table(results) for table in tables), *summaries.remarks(results)]
        parts += where_saved(folder, has_logs=results["kind"] == "comparison")
        emit(results, as_json, parts)
        for line in summaries.remarks(results) if as_json else ():
            say(line)
    end_on_problems(results)


def where_saved(folder: Path | None, has_logs: bool) -> list[str]:
    if folder is None:
        return []
    lines = [f"Saved in {folder}"]
    if has_logs:
        lines.append(f"tensorboard --logdir {shlex.quote(str(folder / 'tensorboard'))}")
    return lines


def end_on_problems(results: Mapping[str, Any]) -> None:
    """Any failure, or having no result at all, ends with status 2."""
    from qswitch_suite.reports.summaries import problem_line

    problems = results["failures"] or ([] if results["results"] else results["left_out"])
    for line in dict.fromkeys(map(problem_line, problems)):
        say_error(line)
    if problems:
        raise Exit(2)
