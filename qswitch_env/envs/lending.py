"""The keywords of `make_env`, with which a user's code gets environments of a switch that it may not change."""

from collections.abc import Mapping
from typing import Any

from qswitch_env.errors import QSwitchError

_KEYWORDS = ("actions", "reward", "observation", "with_mask", "max_episode_steps", "render_mode")
_VECTOR_KEYWORDS = (*_KEYWORDS, "autoreset_mode")


def check_keywords(num_envs: int | None, keywords: Mapping[str, Any]) -> None:
    known = _KEYWORDS if num_envs is None else _VECTOR_KEYWORDS
    if others := [key for key in keywords if key not in known]:
        raise QSwitchError(
            f"make_env takes no {others[0]}; the task is fixed, and you may set num_envs, {', '.join(known)}"
        )
