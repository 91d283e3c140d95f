"""A dry run stores nothing, so what its calls would have stored is carried from each to the next."""

from collections.abc import Sequence

import msgspec

from positions.runtime.formats.messages import Candidate, DryRun


class DryRunState:
    def __init__(self) -> None:
        self.records: dict[str, str] = {}
        self._pools: dict[str, msgspec.Raw] = {}

    def for_call(self, wanted: Sequence[Candidate]) -> DryRun:
        """Only what these orders can meet, so that a call does not grow with the list."""
        pools = {pool for one in wanted for pool in one.path.split()} & self._pools.keys()
        fields = {one.field for one in wanted} | {one.replace.current_field for one in wanted if one.replace}
        return DryRun(
            {pool: self._pools[pool] for pool in pools},
            {field: self.records[field] for field in fields & self.records.keys()},
        )

    def keep(self, wanted: Sequence[Candidate], verdicts: Sequence[bytes], pools: Sequence[bytes]) -> None:
        for pool, state in zip(pools[::2], pools[1::2], strict=True):
            # As a msgpack string, since Lua's decoder knows no binary type.
            self._pools[pool.decode()] = msgspec.Raw(b"\xdb" + len(state).to_bytes(4) + state)
        for one, verdict in zip(wanted, verdicts, strict=False):
            if verdict.startswith(b"R"):
                self.records[one.field] = f"{one.record}\t{verdict[1:].decode()}"
            elif not verdict:
                self.records[one.field] = one.record
                if one.replace:
                    self.records[one.replace.current_field] = one.replace.current_becomes
