"""The shape of the pool trees."""

from collections.abc import Mapping

from common.errors import Refused

MAX_DEPTH = 16


def paths(parents: Mapping[str, str | None], users: set[str]) -> dict[str, list[str]]:
    """Each pool's names from its root down. Refuses whatever is not a forest with users as leaves."""
    found: dict[str, list[str]] = {}
    for name in parents:
        path = [name]
        while (parent := parents[path[-1]]) is not None:
            where = f"pool {path[-1]}, parent"
            if parent not in parents:
                raise Refused(f"there is no pool named {parent!r}", where)
            if parent in users:
                raise Refused(f"{parent} is a user, and a user has no children", where)
            if parent in path:
                raise Refused(f"{parent} would be its own ancestor", where)
            path.append(parent)
            if len(path) > MAX_DEPTH:
                raise Refused(f"a tree is at most {MAX_DEPTH} pools deep", f"pool {name}, parent")
        found[name] = path[::-1]
    return found
