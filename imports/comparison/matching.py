"""Which of one user's fills the two sides agree on. It knows nothing of files or tables."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from common.amounts import with_commas
from positions.rules.fills import same_fill
from positions.rules.fills.fill_record import FillRecord


class Break(NamedTuple):
    """Each side's fill, if that is valid there."""

    theirs: FillRecord | None
    ours: FillRecord | None
    differences: str = ""  # empty if the other side does not know it at all


class Side:
    """All that one side has of a user, invalid fills too, in the order in which it was booked."""

    def __init__(self, fills: Sequence[FillRecord]) -> None:
        self._first: dict[str, str] = {}
        for fill in fills:
            if fill.corrects:
                self._first[_id(fill.exec_id)] = self._first_of(fill.corrects)
        self._families: dict[str, list[FillRecord]] = defaultdict(list)
        for fill in fills:
            self._families[self._first_of(fill.near_id or fill.exec_id)].append(fill)
        self.valid = dict.fromkeys(fill for fill in fills if fill.validity)
        self.invalid = [fill for fill in fills if not (fill.validity or fill.is_repeat)]

    def _first_of(self, exec_id: str) -> str:
        return self._first.get(_id(exec_id), _id(exec_id))

    def ids_of(self, fill: FillRecord) -> list[Hashable]:
        """Its own, those of its corrections and repeats, and for a far leg those of its near leg."""
        first = self._first_of(fill.near_id or fill.exec_id)
        family = [first, *(_id(one.exec_id) for one in self._families[first] if one.corrects)]
        return list(
            dict.fromkeys([_id(fill.exec_id), *((name, "far") if fill.near_id else name for name in family)])
        )


def _id(exec_id: str) -> str:
    """Without what tells two orders' fills under one id apart, since each side adds that to its second."""
    return exec_id.partition("~")[0] or exec_id


class Matching:
    def __init__(self, theirs: Side, ours: Side, decimals: Mapping[str, int]) -> None:
        self._theirs, self._ours, self._decimals = theirs, ours, decimals
        self.agreed = 0
        self.breaks: list[Break] = []

    def by_ids(self, busted_there: Iterable[str]) -> None:
        """`busted_there` are the ids of earlier fills, which their file busts and does not hold."""
        self._agree(self._pairs(self._theirs.ids_of, self._ours.ids_of, self._is_same))
        for fits in (_is_of_same_day, _is_near):
            for theirs, ours in self._pairs(self._theirs.ids_of, self._ours.ids_of, fits):
                self.breaks.append(Break(theirs, ours, "; ".join(self._differences(theirs, ours))))
        for fill in _known_to(self._ours, self._theirs):
            self.breaks.append(Break(fill, None, "we have busted it"))
        busted = _known_to(self._theirs, self._ours)
        for exec_id in busted_there:
            named = [
                one
                for one in self._ours.valid
                if {_id(exec_id), (_id(exec_id), "far")} & {*self._ours.ids_of(one)}
            ]
            # An id may have been used before.
            latest = max((one.trade_date for one in named), default=None)
            busted += [_taken(self._ours, one) for one in named if one.trade_date == latest]
        self.breaks += [Break(None, fill, "they have busted it") for fill in busted]

    def by_terms(self) -> None:
        self._agree(self._pairs(_terms, _terms, self._is_same))

    def alike(self) -> int:
        """How many of those that are left `by_terms` would pair."""
        theirs, ours = dict(self._theirs.valid), dict(self._ours.valid)
        count = sum(1 for _ in self._pairs(_terms, _terms, self._is_same))
        self._theirs.valid, self._ours.valid = theirs, ours
        return count

    def _agree(self, pairs: Iterator[tuple[FillRecord, FillRecord]]) -> None:
        self.agreed += sum(1 for _ in pairs)

    def _pairs(
        self,
        their_keys: Callable[[FillRecord], list[Hashable]],
        our_keys: Callable[[FillRecord], list[Hashable]],
        fits: Callable[[FillRecord, FillRecord], bool],
    ) -> Iterator[tuple[FillRecord, FillRecord]]:
        """Each fill pairs once, and is then no longer among its side's valid ones."""
        index: dict[Hashable, dict[FillRecord, None]] = defaultdict(dict)
        for fill in self._ours.valid:
            for key in our_keys(fill):
                index[key][fill] = None
        for theirs in list(self._theirs.valid):
            candidates = (one for key in their_keys(theirs) for one in index.get(key, ()))
            if ours := next((one for one in candidates if fits(theirs, one)), None):
                for key in our_keys(ours):
                    del index[key][ours]
                yield _taken(self._theirs, theirs), _taken(self._ours, ours)

    def _is_same(self, theirs: FillRecord, ours: FillRecord) -> bool:
        return not any(self._differences(theirs, ours))

    def _differences(self, theirs: FillRecord, ours: FillRecord) -> Iterator[str]:
        """A date that their file leaves out contradicts nothing."""
        if same_fill.differing_leg(theirs, ours, self._decimals):
            for verb, there, here in zip(("bought", "sold"), legs_of(theirs), legs_of(ours), strict=True):
                if there != here:
                    yield f"{verb} {there}, not {here}"
        is_dated_otherwise = theirs.corrects or ours.corrects or same_fill.is_timed_alike(theirs, ours)
        if theirs.trade_date != ours.trade_date and not (is_dated_otherwise and _is_near(theirs, ours)):
            yield f"traded on {theirs.trade_date}, not {ours.trade_date}"
        if theirs.states_date and theirs.settle_date != ours.settle_date:
            yield f"settles on {theirs.settle_date}, not {ours.settle_date}"
        if theirs.fixing_date not in (None, ours.fixing_date):
            yield f"fixes on {theirs.fixing_date}, not {ours.fixing_date or 'at all'}"


def legs_of(fill: FillRecord) -> tuple[str, str]:
    return f"{with_commas(fill.buy_amt)} {fill.buy_ccy}", f"{with_commas(fill.sell_amt)} {fill.sell_ccy}"


def _known_to(busting: Side, holding: Side) -> list[FillRecord]:
    """Takes the fills that are valid on one side, and that the other has made invalid."""
    invalid = defaultdict(list)
    for fill in busting.invalid:
        for key in busting.ids_of(fill):
            invalid[key].append(fill)
    return [
        _taken(holding, fill)
        for fill in list(holding.valid)
        if any(_is_of_same_day(fill, other) for key in holding.ids_of(fill) for other in invalid.get(key, ()))
    ]


def _taken(side: Side, fill: FillRecord) -> FillRecord:
    del side.valid[fill]
    return fill


def _terms(fill: FillRecord) -> list[Hashable]:
    """Either leg may be the one that was rounded."""
    pair = fill.trade_date, fill.buy_ccy, fill.sell_ccy
    return [(*pair, "bought", fill.buy_amt), (*pair, "sold", fill.sell_amt)]


def _is_of_same_day(one: FillRecord, other: FillRecord) -> bool:
    return one.trade_date == other.trade_date


def _is_near(one: FillRecord, other: FillRecord) -> bool:
    """A correction may be dated long after its fill."""
    return (
        bool(one.corrects or other.corrects)
        or abs((one.trade_date - other.trade_date).days) <= same_fill.NEAR_DAYS
    )
