"""What a result knows besides its numbers."""

from dataclasses import dataclass, field, replace
from typing import Any, Protocol

from xglm._api.variables import Variables
from xglm._execution.source import Source
from xglm._inputs.call import Layout
from xglm._presentation.records import Labels
from xglm._problem.spec import Data

#: What new rows get, if the fit had such a vector and they have not.
LACKING = {
    "offset": "The fit had an offset that these rows lack, so they get none. Pass offset=, or 0 to go without.",
    "exposure": "The fit had an exposure that these rows lack, so they get 1. Pass exposure=, or 1 for rates.",
}


class Formula(Protocol):
    """The transforms of a fit from a formula."""

    @property
    def text(self) -> str: ...

    @property
    def success(self) -> str | None:
        """Which level of a two-level response counts as a success."""

    @property
    def references(self) -> dict[str, str]:
        """The reference level of each factor that has one."""

    @property
    def terms(self) -> dict[str, tuple[int, ...]]:
        """The coefficients of each term."""

    @property
    def outermost(self) -> tuple[str, ...]:
        """The terms that no other term contains."""

    @property
    def counting_columns(self) -> set[str]:
        """The columns that say how much a row counts: its trials, weight and frequency."""

    def reads(self, vector: str) -> bool:
        """Whether new rows get all of their offset, or of their exposure, from their own columns."""

    def rows(self, frame: Any, given: dict[str, Any], unseen: str) -> tuple[dict[str, Any], list[str]]:
        """The arrays for a new frame, and what to warn of."""

    def matrix(self, frame: Any, argument: str, unseen: str) -> Any:
        """Its columns alone, without the intercept's."""

    def kept(self, frame: Any) -> "Frame":
        """A new frame in the form in which a fit keeps its own."""

    def variables(self, frame: Any) -> Variables:
        """The columns of a kept frame, for margins."""

    def factor_codes(self, frame: Any) -> list[Any]:
        """For each term that has only factors, the cell of each row of a kept frame."""

    def by_group(self, frame: Any, data: Data, by: tuple[str, ...], known: tuple[Any, ...], unseen: str) -> Source:
        """The rows of a new frame, each in the group that its columns `by` name."""

    def without_data(self) -> "Formula":
        """The same formula, without any text of the rows that is no level."""

    def record(self) -> dict[str, Any]:
        """For a file."""


class Frame(Protocol):
    """The frame of a fit from a formula, as it was then."""

    @property
    def frame(self) -> Any:
        """In its own library."""

    @property
    def length(self) -> int: ...

    def with_values(self, values: dict[str, Any]) -> "Frame":
        """Its rows, with each of these columns set to one value."""

    def labels(self, name: str) -> tuple[Any, list[Any]]:
        """One column, as each row's place among the distinct values, or −1 where it has none; and those values."""

    def some(self, rows: Any) -> "Frame": ...


@dataclass(frozen=True)
class About:
    layout: Layout
    penalised: bool = False
    constrained: bool = False  #: Whether constraints or restrictions hold some functions of the coefficients fixed.
    restrictions: int = 0  #: How many independent ones `restrict` has imposed.
    formula: Formula | None = None
    frame: Frame | None = field(default=None, compare=False)
    by: tuple[str, ...] = ()  #: What labels the members: the columns of `by=`, or a frame's index.
    groups: tuple[Any, ...] | None = None  #: The label of each member. It is a tuple if several columns make it.
    ungrouped: int = 0  #: The rows that were dropped for want of a group.
    member: str | None = None  #: Which group this fit is, if it was taken from such a batch.
    sandwich: str | None = None  #: The kind of a robust covariance.

    @classmethod
    def of(cls, layout: Layout, data: Data) -> "About":
        """For a fit of arrays."""
        about = cls(layout=replace(layout, members=None), penalised=data.strength is not None)
        if layout.members is None or data.batch != (len(layout.members.labels),):
            return about
        return replace(about, by=(layout.members.name,), groups=layout.members.labels)

    @property
    def held(self) -> str:
        """The word for a fit that is `constrained`."""
        return "restricted" if self.restrictions else "constrained"

    def labels(self, batch: tuple[int, ...]) -> Labels:
        return Labels(batch=batch, by=self.by, groups=self.groups, library=self.layout.frames)

    def without_rows(self) -> "About":
        formula = self.formula and self.formula.without_data()
        return replace(self, layout=replace(self.layout, rows=None), formula=formula, frame=None)

    def of_members(self, index: Any, rows: Any) -> "About":
        """For the fits at some flat positions, which have those `rows`."""
        about = replace(
            self,
            layout=replace(self.layout, rows=None if self.layout.rows is None else self.layout.rows[rows]),
            frame=self.frame and self.frame.some(rows),
            ungrouped=0,
        )
        if self.groups is None:
            return about
        if index.ndim == 1:
            return replace(about, groups=tuple(self.groups[i] for i in index))
        if index.ndim == 0:
            label = self.groups[int(index)]
            parts = zip(self.by, label if len(self.by) > 1 else [label], strict=True)
            about = replace(about, member=", ".join(f"{name} = {value}" for name, value in parts))
        return replace(about, by=(), groups=None)
