"""The Redis keys of the shared graph. One hash tag keeps them on one node of a cluster."""

# Hash: market -> its latest record.
RECORDS = "{routing}:records"
# Sorted set: market, by the version of its last change. A market is in it once, so it needs no trimming.
CHANGES = "{routing}:changes"
# Sorted set: a random mark for each recent write, by version. See graph_copy.py.
MARKS = "{routing}:marks"
# Hash: request -> its latest path. Sorted set: request, by the version at which it was answered.
PATHS = "{routing}:paths"
PATH_VERSIONS = "{routing}:path-versions"

ALL = (RECORDS, CHANGES, MARKS, PATHS, PATH_VERSIONS)


def receipt(write_id: str) -> str:
    return f"{{routing}}:receipt:{write_id}"
