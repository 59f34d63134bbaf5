"""One way in for everything that names a switch."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, Union

import numpy as np

from qswitch_env.catalogue.scenarios import SCENARIO_BY_ID, SCENARIOS
from qswitch_env.common.limits import MAX_DEMAND
from qswitch_env.common.model_values import FIELDS
from qswitch_env.common.values import as_number, check_arguments, checked_word
from qswitch_env.errors import InputWarning, QSwitchError, brief, printable, unknown
from qswitch_env.physics.fidelity import with_min_fidelity
from qswitch_env.switch import Switch
from qswitch_env.tasks import find_task

if TYPE_CHECKING:
    import networkx as nx

SwitchSource: TypeAlias = Union[Switch, str, os.PathLike[str], Mapping[str, Any], "nx.Graph"]


def load_switch(
    source: SwitchSource,
    *,
    encoding: str | None = None,
    columns: str | Sequence[str] | None = None,
    any_unit: bool = False,
    min_fidelity: float | None = None,
    **values: Any,
) -> Switch:
    """A `Switch` from anything that names one.

    Args:
        source: a `Switch`, a scenario's name or id, a task such as "exact-v0/7", a graph such as "cycle:5", a
            file's path, a switch file's contents as a dict, or a NetworkX graph.
        encoding: a file's code page, if it is not UTF-8 or UTF-16.
        columns: for an edge list, a word for each column: "node", "demand", "swap_success", or "-" to skip it. Give a
            list, or one text with commas.
        any_unit: only the demand's proportions matter. If it is too large for requests a slot, it is divided by its
            largest value.
        min_fidelity: shorten or set the cut-offs, so that every request is served with at least this fidelity.
        values: keywords of `Switch`, such as `demand`. They fill in what the source lacks and override what it has.

    Returns:
        The switch. Bad input raises `QSwitchError`, and a doubt warns with `InputWarning`.
    """
    check_arguments(values, (*FIELDS, "min_fidelity"))
    if columns is not None and not (isinstance(source, str | os.PathLike) and re.search(r"\.\w", str(source))):
        from qswitch_env.files.formats import NO_COLUMNS

        raise QSwitchError(NO_COLUMNS)
    given = {key: value for key, value in values.items() if value is not None}
    switch = _loaded(source, encoding, columns, any_unit, given)
    return switch if min_fidelity is None else with_min_fidelity(switch, min_fidelity)


def _loaded(
    source: SwitchSource,
    encoding: str | None,
    columns: str | Sequence[str] | None,
    any_unit: bool,
    values: dict[str, Any],
) -> Switch:
    if isinstance(source, str):
        name = source.removeprefix("qswitch_env:")
        source = task.switch if (task := find_task(name)) else SCENARIOS.get(SCENARIO_BY_ID.get(name, name), source)
    if isinstance(source, Switch):
        return _built(source.arguments() | values, any_unit) if values else source

    # NetworkX, pydantic and the parsers are imported only by those who need them.
    if isinstance(source, Mapping):
        from qswitch_env.files.formats import read_document

        return _built(read_document(source, Path("switch"), values), any_unit)
    if not isinstance(source, str | os.PathLike):
        if not hasattr(source, "is_multigraph"):
            raise QSwitchError(f"switch is {brief(source)}; give a Switch, a name, a path, a dict or a NetworkX graph")
        from qswitch_env.files.graphs import from_networkx

        return _built(from_networkx(source, values), any_unit)
    if isinstance(source, str) and not os.path.exists(source):  # noqa: PTH110 (Path raises on long names)
        if re.fullmatch(r"[A-Za-z]{2,}:[^/\\]*", source):
            from qswitch_env.catalogue.families import from_family

            return _built(from_family(source, values), any_unit)
        if source.lower().startswith("quantumswitch") and "." not in source:
            raise QSwitchError(unknown("environment id", source, SCENARIO_BY_ID))
        if not re.search(r"[./\\]", source):
            raise QSwitchError(unknown("scenario or file", source, SCENARIOS))
    from qswitch_env.files.formats import read_switch

    try:
        return _built(read_switch(Path(source), encoding, columns, values), any_unit)
    except QSwitchError as error:
        raise type(error)(printable(f"{Path(source)}: {error}")) from None


def _built(arguments: dict[str, Any], any_unit: bool) -> Switch:
    if any_unit:
        limit = 1 if checked_word("requests", arguments.get("requests", "bernoulli")) == "bernoulli" else MAX_DEMAND
        arguments = arguments | {"demand": _within(limit, arguments.get("demand"))}
    return Switch(**arguments)


def _within(limit: float, demand: Any) -> Any:
    """The demand in the same proportions. What is no demand is left for `Switch` to refuse."""
    entries = np.array(list(demand.values()) if isinstance(demand, Mapping) else demand, object)
    numbers = np.array([as_number(entry) for entry in entries.flat]).reshape(entries.shape)
    largest = numbers.max(initial=0)
    if not limit < largest < np.inf:
        return demand
    warnings.warn(f"the demand is taken as proportions, with {largest:g} as 1", InputWarning, stacklevel=5)
    shares = (numbers / largest).tolist()
    return dict(zip(demand, shares, strict=True)) if isinstance(demand, Mapping) else shares
