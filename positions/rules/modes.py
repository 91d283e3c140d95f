"""Modes, and who may loosen one."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Literal

from django.db.models import TextChoices

from common.errors import Forbidden

ModeName = Literal["normal", "deescalation", "locked", "unplugged"]


class Mode(TextChoices):
    """From the mildest to the strictest."""

    NORMAL = "normal"
    DEESCALATION = "deescalation"
    LOCKED = "locked"
    UNPLUGGED = "unplugged"


strictness = Mode.values.index


def strictest(modes: Iterable[str]) -> str:
    return max(modes, key=strictness)


def on_record(set_by: Mapping[str, str], mode: str) -> dict[str, str]:
    """A mode that nobody is on record for counts as set from the widest scope, which is ""."""
    return {scope: asked for scope, asked in (set_by or {"": mode}).items() if asked != Mode.NORMAL}


def set_by_after_stop(set_by: Mapping[str, str], mode: str, stop: str, scope: str) -> dict[str, str]:
    """A stop takes nothing back, and is a floor for narrower scopes even if the pool is stricter already."""
    known = on_record(set_by, mode)
    return known | {scope: strictest([stop, known.get(scope, stop)])}


def set_by_after(
    set_by: Mapping[str, str], mode: str, wanted: str, scope: str, path_names: Sequence[str]
) -> dict[str, str]:
    """Who has asked for what, once `scope` has asked for `wanted`. Refuses to undo a wider scope's mode.

    A scope is the pool that a key or login is bound to. One that is no longer on the path counts as widest.
    """

    def depth(name: str) -> int:
        return path_names.index(name) if name in path_names else -1

    wider = {name: asked for name, asked in on_record(set_by, mode).items() if depth(name) < depth(scope)}
    floor = strictest([Mode.NORMAL.value, *wider.values()])
    if strictness(wanted) < strictness(floor):
        raise Forbidden(f"was set to {floor} from above your subtree, and can only be made stricter", "mode")
    return {name: asked for name, asked in {**wider, scope: wanted}.items() if asked != Mode.NORMAL}
