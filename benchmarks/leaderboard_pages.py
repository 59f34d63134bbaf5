"""Checks the entries in leaderboard/, and rewrites the manual's tables and figures from them."""

from pages import IMAGES, ROOT, publish

from qswitch_suite.leaderboard.entries import TRACKS, Entry
from qswitch_suite.leaderboard.rules import BUDGETS, checked_entries
from qswitch_suite.leaderboard.standings import as_markdown, standings, track_parts
from qswitch_suite.reports.tables import Table

SMALL_SETS = ("exact-v0", "fibre-v0", "pool-v0")
TITLES = {"scheduler": "any scheduler", "network": "one network", "learner": "learner, 300,000 steps"}


def headline(entries: list[Entry]) -> str:
    """On each small set, the backlog score with the worst task's."""
    rows = {
        (row["agent"], tasks): row
        for tasks in SMALL_SETS
        for row in standings(entries, tasks, "backlog")["results"]
        if row["steps"] in (None, max(BUDGETS))
    }

    def line(entry: Entry) -> list[str]:
        own = [rows.get((entry.name, tasks)) for tasks in SMALL_SETS]
        cells = [f"{row['score']:.3f} ({row['worst']['score']:.2f})" if row else "–" for row in own]
        return [TITLES[entry.track], entry.name + " †" * entry.uses_simulator, *cells]

    def rank(entry: Entry) -> tuple[int, float]:
        first = next(rows[entry.name, tasks] for tasks in SMALL_SETS if (entry.name, tasks) in rows)
        return TRACKS.index(entry.track), -first["score"]

    return Table(["track", "entry", *SMALL_SETS], list(map(line, sorted(entries, key=rank))), 2).as_markdown()


def blocks() -> dict[tuple[str, str], str]:
    """By page and name."""
    entries = checked_entries([ROOT / "leaderboard"])
    by_track = {("docs/leaderboard.md", track): as_markdown(track_parts(entries, track)) for track in TRACKS}
    return by_track | {("README.md", "leaderboard"): headline(entries)}


def main() -> None:
    from qswitch_suite.reports.bench_figures import draw_learning, draw_profile

    for (page, name), text in blocks().items():
        publish(page, name, text)
    exact = standings(checked_entries([ROOT / "leaderboard"]), "exact-v0", "backlog")
    rows = exact["results"]
    profiled = [row for row in rows if row["agent"] in ("generalist-v2", "graph_ppo", "price", "maxweight", "random")]
    draw_profile(exact | {"results": profiled}, IMAGES / "profile.png")
    learners = [row for row in rows if row["track"] == "learner" or row["agent"] in ("optimal", "maxweight")]
    draw_learning(exact | {"results": learners}, IMAGES / "learners.png")


if __name__ == "__main__":
    main()
