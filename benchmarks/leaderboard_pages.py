"""Checks the entries in leaderboard/, and rewrites the manual's tables and figures from them."""

from pages import IMAGES, ROOT, publish

from qswitch_suite.leaderboard.entries import TRACKS, Entry
from qswitch_suite.leaderboard.rules import checked_entries
from qswitch_suite.leaderboard.standings import as_markdown, standings, track_parts
from qswitch_suite.reports.tables import Table

YARDSTICKS = ("optimal", "price", "maxweight", "lp")
SHOWN_A_TRACK = 3


def headline(entries: list[Entry]) -> str:
    """On exact-v0: our yardsticks, and each track's best."""
    rows = sorted(standings(entries, "exact-v0", "backlog")["results"], key=lambda row: -row["score"])
    groups = {
        "any scheduler": [row for row in rows if row["track"] == "scheduler"],
        "one network": [row for row in rows if row["track"] == "network"],
        "learner, 300,000 steps": [row for row in rows if row["track"] == "learner" and row["steps"] == 300_000],
    }
    lines = [
        [title, row["agent"] + " †" * row["uses_simulator"], f"{row['score']:.3f}", f"{row['worst']['score']:.2f}"]
        for title, own in groups.items()
        for place, row in enumerate(own)
        if place < SHOWN_A_TRACK or row["agent"] in YARDSTICKS
    ]
    return Table(["track", "entry", "score", "worst task"], lines, 2).as_markdown()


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
    profiled = [row for row in rows if row["agent"] in ("generalist-v1", "graph_ppo", "price", "maxweight", "random")]
    draw_profile(exact | {"results": profiled}, IMAGES / "profile.png")
    learners = [row for row in rows if row["track"] == "learner" or row["agent"] in ("optimal", "maxweight")]
    draw_learning(exact | {"results": learners}, IMAGES / "learners.png")


if __name__ == "__main__":
    main()
