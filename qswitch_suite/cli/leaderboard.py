"""`qswitch entry` and `qswitch leaderboard`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from qswitch_suite.cli import options
from qswitch_suite.cli.console import emit


def entry(
    results: Annotated[list[Path], Argument(metavar="DIR...", help="Output folders of `qswitch bench`.")],
    track: Annotated[str, Option(metavar="scheduler|network|learner", help="Where it competes.")],
    about: Annotated[str, Option(metavar="TEXT", help="What it is, and what it was trained and tuned on.")],
    out: Annotated[Path, Option(metavar="FILE", help="Such as leaderboard/mine.json.")],
    agent: Annotated[str | None, Option(metavar="LABEL", help="Whose rows, if the results hold several.")] = None,
    name: Annotated[str | None, Option(metavar="TEXT", help="On the leaderboard. [default: its label]")] = None,
    command: Annotated[
        str | None, Option(metavar="TEXT", help="What reproduces the results. [default: the one that they record]")
    ] = None,
    force: Annotated[bool, Option("--force", help="Replace the file if it is there.")] = False,
    as_json: options.Json = False,
) -> None:
    """Make a leaderboard entry of results from bench."""
    from qswitch_env.errors import QSwitchError
    from qswitch_suite.leaderboard.entries import entry_from_results, write_entry
    from qswitch_suite.leaderboard.rules import check_entry

    if out.suffix != ".json" or out.is_dir():
        raise QSwitchError(f"{out}: an entry is a file that ends in .json; choose another --out")
    if out.exists() and not force:
        raise QSwitchError(f"{out}: this file is there already; choose another --out, or replace it with --force")
    made = entry_from_results(results, track, about, agent, name, command)
    check_entry(made, "the entry")
    write_entry(made, out)
    leaderboard([out], as_json)


def leaderboard(
    entries: Annotated[
        list[Path] | None, Argument(metavar="[FILE|DIR]...", help="Entries, or folders of them. [default: leaderboard]")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Check leaderboard entries, and show their scores by track."""
    from qswitch_suite.leaderboard.entries import published_folder
    from qswitch_suite.leaderboard.rules import checked_entries
    from qswitch_suite.leaderboard.standings import TITLES, every_standing, track_parts

    default = Path("leaderboard")  # outside a checkout, it stands for the entries that were installed
    places = [published_folder() if each == default and not each.exists() else each for each in entries or [default]]
    found = checked_entries(places)
    if as_json:
        scored = [each for score in ("backlog", "throughput") for each in every_standing(found, score)]
        emit({"kind": "leaderboard", "standings": scored}, as_json, [])
        return
    parts: list[Any] = ["Each cell has the score, its 95% interval, and the worst task's score."]
    for track, title in TITLES.items():
        if own := track_parts(found, track):
            parts += ["", title, *own]
    emit({}, as_json, parts)
