"""Options that several functions or commands share, written once as a dataclass."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar

Result = TypeVar("Result")


def with_groups_spread(function: Callable[..., Result]) -> Callable[..., Result]:
    """Replace each parameter that is a dataclass by its fields, as keywords, for callers and for introspection."""
    signature = inspect.signature(function)
    groups: dict[str, Any] = {
        name: each.annotation for name, each in signature.parameters.items() if is_dataclass(each.annotation)
    }

    @functools.wraps(function)
    def spread(*arguments: Any, **keywords: Any) -> Result:
        for name, group in groups.items():
            own = {field.name: keywords.pop(field.name) for field in fields(group) if field.name in keywords}
            keywords[name] = group(**own)
        return function(*arguments, **keywords)

    kept = [each for name, each in signature.parameters.items() if name not in groups]
    shared = [each for group in groups.values() for each in inspect.signature(group).parameters.values()]
    set_parameters(spread, [*kept, *(each.replace(kind=each.KEYWORD_ONLY) for each in shared)])
    return spread


def set_parameters(function: Any, parameters: list[inspect.Parameter]) -> None:
    signature = inspect.signature(function).replace(parameters=parameters)
    function.__signature__ = signature
    function.__annotations__ = {each.name: each.annotation for each in parameters}
    function.__annotations__["return"] = signature.return_annotation


def given(**options: Any) -> dict[str, Any]:
    """The options that were set, so that the library's defaults stand for the rest."""
    return {key: value for key, value in options.items() if value is not None}
