"""The load that `price` holds on twenty random switches. Rewrites that table of docs/schedulers.md."""

from joblib import Parallel, delayed
from pages import publish
from random_switches import with_verdicts

from qswitch_env import Switch
from qswitch_suite import stability
from qswitch_suite.reports.tables import Table

FIRST_SEED = 100_000  # price's constants were chosen on the scenarios and on seeds below 1,000
EACH = 10


def row_for(switch: Switch, hard: bool) -> list[str]:
    held = stability(switch, "maxweight,price", slots=16_000_000, jobs=1)["results"]
    kind = "hard for MaxWeight" if hard else "as drawn"
    return [
        switch.name,
        kind,
        f"{len(switch.nodes)}, {len(switch.edges)}",
        *(f"{row['sustained']:.2f}" for row in held),
    ]


def main() -> None:
    chosen: list[tuple[Switch, bool]] = []
    for drawn, (switch, hard) in enumerate(with_verdicts(FIRST_SEED), 1):
        if drawn <= EACH or hard:
            chosen.append((switch, drawn > EACH))
        if len(chosen) == 2 * EACH:
            break
    rows = Parallel(-1)(delayed(row_for)(*pair) for pair in chosen)
    table = Table(["switch", "kind", "nodes, edges", "maxweight", "price"], rows, 3)
    passed = sum(float(row[-1]) >= 0.97 for row in rows)
    summary = (
        f"`price` holds at least 0.97 on {passed} of the {len(rows)}. Finding the hard ones took {drawn - EACH} draws."
    )
    publish("docs/schedulers.md", "price", f"{table.as_markdown()}\n{summary}")


if __name__ == "__main__":
    main()
