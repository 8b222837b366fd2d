"""The kinds of table, and which of them a header belongs to."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from pfl_sim.errors import InputError, quoted
from pfl_sim.files.grid import BARE, COMPLETE, EXACT, Grid
from pfl_sim.files.headings import Choices, Layout, Match, Placement, column_option, place_columns
from pfl_sim.files.names import NameIndex
from pfl_sim.files.table import Table, make_table
from pfl_sim.files.wide import WIDE, place_receivers, receiver_columns

_TIME = ("time", "date", "fraction")
_DEGREES = ("latitude", "longitude", "altitude")

RECEIVERS = Layout(("receiver",), ("x", "y", "z"), ("start", "stop", "file", "channel", "file_start", "position_std"))
GEOGRAPHIC_RECEIVERS = Layout(("receiver",), _DEGREES, RECEIVERS.extras)
TDOAS = Layout(("frame", "receiver_a", "receiver_b"), ("tdoa",), _TIME)
ARRIVALS = Layout(("frame", "receiver"), ("time",), _TIME[1:])
ONE_RECEIVER = Layout(("frame",), ("time",), ARRIVALS.extras)  # a file that is named after its receiver
TRUTH = Layout(("frame",), ("x", "y", "z"), (*_TIME, "track"))
GEOGRAPHIC_TRUTH = Layout(("frame",), _DEGREES, TRUTH.extras)


@dataclass(frozen=True)
class Expected:
    """What a table may be: one of some layouts, the first preferred, or a wide table of these receivers."""

    layouts: tuple[Layout, ...]
    choices: Choices = field(default_factory=dict)
    receivers: NameIndex | None = None

    def rank(self, headings: list[str]) -> float:
        placement = self._place(headings)
        if placement.layout is WIDE:
            return COMPLETE if "frame" in placement.matches else BARE
        if placement.missing:
            return _share_found(placement)
        return EXACT if all(placement.matches[name] <= Match.OWN for name in placement.layout.required) else COMPLETE

    def table(self, grid: Grid) -> Table:
        if not grid.headings:
            raise InputError(f"{grid.source}: is empty; it needs {self._needs()}")
        placement = self._place(grid.headings)
        if missing := placement.missing:
            raise InputError(
                f"{grid.header_place}: no column {', '.join(missing)} in {quoted(', '.join(grid.headings))}; the "
                f"header needs {self._needs()}. --column {missing[0]}=HEADING says that another heading stands for it"
            )
        if placement.layout is RECEIVERS and placement.matches["x"] is Match.USUAL:
            self._refuse_two_systems(grid, placement)
        return make_table(grid, placement)

    def _place(self, headings: Sequence[str]) -> Placement:
        placements = [place_columns(headings, layout, self.choices) for layout in self.layouts]
        best = min((placement for placement in placements if not placement.missing), key=self._doubt, default=None)
        # An `id` and a `time` may also stand beside the columns of a wide table.
        if self.receivers and (
            best is None or best.matches.get("receiver") is Match.POSSIBLE or best.layout is ONE_RECEIVER
        ):
            wide = place_receivers(headings, self.receivers, self.choices)
            if len(receiver_columns(wide)) > 1:
                return wide
        return best or max(placements, key=_share_found)

    def _doubt(self, placement: Placement) -> Match:
        """Among receivers the surest coordinates win. Elsewhere only the user's choice overrules the order."""
        match = min(placement.matches[name] for name in placement.layout.numbers if name in placement.layout.required)
        if RECEIVERS in self.layouts:
            return match
        return Match.CHOSEN if match is Match.CHOSEN and placement.layout not in (ARRIVALS, ONE_RECEIVER) else Match.OWN

    def _refuse_two_systems(self, grid: Grid, metric: Placement) -> None:
        degrees = place_columns(grid.headings, GEOGRAPHIC_RECEIVERS, self.choices).places
        if GEOGRAPHIC_RECEIVERS in self.layouts and {"latitude", "longitude"} <= degrees.keys() and not metric.ties:
            raise InputError(
                f"{grid.header_place}: has positions both in metres and in degrees; choose with "
                f"{column_option('x', grid.headings[metric.places['x']])} or "
                f"{column_option('latitude', grid.headings[degrees['latitude']])}"
            )

    def _needs(self) -> str:
        wide = ["a column for each receiver"] if self.receivers else []
        return "; or ".join([", ".join(layout.required) for layout in self.layouts] + wide)


def _share_found(placement: Placement) -> float:
    return 1 - len(placement.missing) / len(placement.layout.required)
