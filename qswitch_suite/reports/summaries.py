"""Results as tables and sentences."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from qswitch_suite.common.results import (
    ComparisonResults,
    ComparisonRow,
    Problem,
    Results,
    StabilityResults,
)
from qswitch_suite.reports.tables import Table, digits

_NONE = "–"
_WIDE_DOUBT = 0.1
VERDICTS = {True: "stable", False: "unstable", None: "too short"}


def entry(row: Mapping[str, Any], key: str) -> Any:
    """A row's entry under a key that is known only at run time."""
    return row[key]


def edge_names(results: Results) -> list[str]:
    return ["–".join(edge["between"]) for edge in results["switch"]["edges"]]


def loads_of(results: ComparisonResults) -> list[float]:
    return list(dict.fromkeys(row["load"] for row in results["results"]))


def longer_side(value: float, interval: Sequence[float]) -> float:
    return max(interval[1] - value, value - interval[0])


def with_margin(value: float | None, interval: Sequence[float] | None) -> str:
    """A value ± the longer side of its interval, with the digits that this supports."""
    if value is None or interval is None:
        return _NONE
    margin = longer_side(value, interval)
    if not margin:
        return f"{digits(value, 2)} ± 0"
    places = max(1 - math.floor(math.log10(margin)), 0)
    if max(value, margin) >= 1e-3:
        return f"{value:.{places}f} ± {margin:.{places}f}"
    power = math.floor(math.log10(max(value, margin)))
    return " ± ".join(f"{part / 10.0**power:.{places + power}f}e{power}" for part in (value, margin))


def heading(results: Results) -> list[str]:
    switch, capacity, guarantee = results["switch"], results["capacity"], results["guarantee"]
    lp, lp23 = (digits(guarantee[agent], 2, 2) for agent in ("lp", "lp23"))
    basis = "Exact capacity" if results["load_basis"] == "exact" else "LP bound (too large for the exact capacity)"
    lines = [
        f"{switch['name']}: {len(switch['nodes'])} nodes, {len(switch['edges'])} edges, {switch['requests']} requests",
        f"{basis}: {digits(capacity, 4)} × the demand. That is load 1.",
        f"The paper's guarantee: lp holds load {lp} (Γ), and lp23 holds {lp23}.",
    ]
    if results["kind"] == "comparison" and results["results"]:
        loads, seeds = ", ".join(f"{load:.3g}" for load in loads_of(results)), len(results["seeds"])
        lengths = {row["slots"] for row in results["results"]}
        runs = (
            ("up to " if len(lengths) > 1 else "")
            + f"{results['slots']:,} slots"
            + (f" × {seeds} seeds" if seeds > 1 else "")
        )
        lines.append(f"Load {loads}; {runs} of the same arrivals; ± covers the 95% interval.")
    return lines


def remarks(results: Results) -> list[str]:
    lines = _comparison_remarks(results) if results["kind"] == "comparison" else _stability_remarks(results)
    for mode, how in (("deterministic", "by its likeliest action"), ("sampled", "by sampling, seeded")):
        if labels := dict.fromkeys(row["agent"] for row in results["results"] if row["mode"] == mode):
            lines.append(f"Scored {how}: {', '.join(labels)}.")
    return lines + [f"Left out: {problem_line(problem)}" for problem in results["left_out"]]


def _comparison_remarks(results: ComparisonResults) -> list[str]:
    names, loads = edge_names(results), loads_of(results)
    lines = [f"Load {load:.3g} is beyond capacity: no scheduler is stable." for load in loads if load > 1]
    for row in results["results"]:
        who = row["agent"] + (f" at load {row['load']:.3g}" if len(loads) > 1 else "")
        growing = [names[e] for e in row["growing_edges"]]
        if row["precision"] is None:
            so_far = f"mean backlog so far {row['observed_backlog']:.4g}"
            lines.append(f"{who}: too short to tell ({so_far}); it needs about --slots {row['slots_needed']}.")
        elif row["precision"] > (results["asked"]["precision"] or math.inf):
            lines.append(
                f"{who}: the intervals were at {row['precision']:.1%} when the time was up; raise --time-limit."
            )
        if 0 < len(growing) < len(names):
            more = f" and {len(growing) - 4} more" if len(growing) > 4 else ""
            lines.append(f"{who}: queues grow on {', '.join(growing[:4])}{more}.")
    return lines


def _stability_remarks(results: StabilityResults) -> list[str]:
    return [
        f"{row['agent']}: from load {row['sustained']:.2f} to {row['unstable_at'] or 1:.2f} the runs were too "
        f"short to tell; they need about --slots {row['slots_needed']} or more."
        for row in results["results"]
        if row["slots_needed"] and (row["unstable_at"] or 1) - row["sustained"] > _WIDE_DOUBT
    ]


def problem_line(problem: Problem) -> str:
    where = [f"load {problem['load']:.3g}"] if problem["load"] else []
    where += [f"seed {problem['seed']}"] if "seed" in problem else []
    reason = problem["reason"].removeprefix(f"{problem['agent']}: ")
    return problem["agent"] + (f" ({', '.join(where)})" if where else "") + f": {reason}"


def main_table(results: ComparisonResults) -> Table:
    """The last column is the paired difference in backlog to `optimal`, or else to the first agent."""
    labels = [row["agent"] for row in results["results"]]
    reference = "optimal" if "optimal" in labels else labels[0]
    rows = [
        [
            VERDICTS[row["stable"]],
            *(with_margin(entry(row, key), row["intervals"][key]) for key in ("throughput", "backlog", "delay")),
            gap_to(results, row, reference),
        ]
        for row in results["results"]
    ]
    return _by_agent(results, ["queues", "throughput", "backlog", "delay", f"gap to {reference}"], rows, 1)


def gap_to(results: ComparisonResults, row: ComparisonRow, reference: str) -> str:
    for difference in results["differences"]:
        pair, ratio = {difference["agent"], difference["versus"]}, difference["backlog_ratio"]
        interval = difference["intervals"]["backlog_ratio"]
        if difference["load"] == row["load"] and pair == {row["agent"], reference} and ratio and interval:
            low, high = interval
            if difference["agent"] == reference:
                ratio, low, high = 1 / ratio, 1 / high, 1 / low if low > 0 else math.inf
            margin = longer_side(ratio, (low, high))
            places = 0 if margin >= 0.1 else 1 if margin >= 0.001 or not margin else -2 - math.floor(math.log10(margin))
            return f"{100 * (ratio - 1):+z.{places}f} ± {100 * margin:.{places}f}%"
    return _NONE


def detail_table(results: ComparisonResults) -> Table:
    rows = [
        [
            *(_NONE if delay is None else f"{delay:.0f}" for delay in (row["delay_p95"], row["delay_p99"])),
            *(digits(100 * share, 1, 2) + "%" for share in row["entanglements"].values()),
            digits(row["seconds_per_slot"] * 1e6, 2, 2),
        ]
        for row in results["results"]
    ]
    return _by_agent(results, ["delay p95", "delay p99", "used", "decohered", "overflowed", "µs a slot"], rows)


def edge_table(results: ComparisonResults) -> Table:
    """Throughput by edge."""
    rows = [[digits(rate, 4) for rate in row["throughput_by_edge"]] for row in results["results"]]
    return _by_agent(results, edge_names(results), rows)


def stability_table(results: StabilityResults) -> Table:
    rows = [
        [
            row["agent"],
            f"{row['sustained']:.2f}",
            _NONE if row["unstable_at"] is None else f"{row['unstable_at']:.2f}",
            digits(results["guarantee"][row["agent"]], 2, 2) if row["agent"] in results["guarantee"] else _NONE,
            f"{row['slots']:,}",
        ]
        for row in results["results"]
    ]
    return Table(["agent", "highest load held", "grows at", "guarantee", "longest run"], rows)


def _by_agent(results: ComparisonResults, header: list[str], rows: list[list[str]], text_columns: int = 0) -> Table:
    width = 1 + (len(loads_of(results)) > 1)
    keys = [[row["agent"], f"{row['load']:.3g}"][:width] for row in results["results"]]
    return Table(
        ["agent", "load"][:width] + header,
        [key + row for key, row in zip(keys, rows, strict=True)],
        width + text_columns,
    )


def records(results: ComparisonResults) -> list[dict[str, Any]]:
    """The rows of a comparison, flat."""
    plain = ("agent", "load", "stable", "throughput", "backlog", "delay", "delay_p95", "delay_p99", "gap")
    return [
        {key: entry(row, key) for key in plain}
        | {
            f"{key}_{end}": pair and pair[i]
            for key, pair in row["intervals"].items()
            for i, end in enumerate(("low", "high"))
        }
        | row["entanglements"]
        | {key: entry(row, key) for key in ("demand", "observed_backlog", "seconds_per_slot", "slots", "mode")}
        | {"format_version": results["format_version"]}
        for row in results["results"]
    ]


def edge_records(results: ComparisonResults) -> list[dict[str, Any]]:
    return [
        {
            "agent": row["agent"],
            "load": row["load"],
            "edge": e,
            "source": edge["between"][0],
            "target": edge["between"][1],
        }
        | {"throughput": row["throughput_by_edge"][e], "growing": e in row["growing_edges"]}
        | {"format_version": results["format_version"]}
        for row in results["results"]
        for e, edge in enumerate(results["switch"]["edges"])
    ]


def stability_records(results: StabilityResults) -> list[dict[str, Any]]:
    keys = ("agent", "sustained", "unstable_at", "slots", "mode")
    return [
        {key: entry(row, key) for key in keys} | {"format_version": results["format_version"]}
        for row in results["results"]
    ]
