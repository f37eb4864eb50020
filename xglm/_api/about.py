"""What a result knows besides its numbers."""

from dataclasses import dataclass, replace
from typing import Any, Protocol

from xglm._inputs.call import Layout
from xglm._problem.spec import Data
from xglm._scheduling.source import Source

LACKS_OFFSET = "The fit had an offset that these rows lack, so they get none. Pass offset=, or 0 to go without."


class Formula(Protocol):
    """The transforms of a fit from a formula."""

    @property
    def text(self) -> str: ...

    @property
    def success(self) -> str | None:
        """Which level of a two-level response counts as a success."""

    @property
    def terms(self) -> dict[str, tuple[int, ...]]:
        """The coefficients of each term."""

    @property
    def outermost(self) -> tuple[str, ...]:
        """The terms that no other term contains."""

    def rows(self, frame: Any, given: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
        """The arrays for a new frame, and what to warn of."""

    def by_group(self, frame: Any, data: Data, by: str, known: tuple[Any, ...]) -> Source:
        """The rows of a new frame, each in the group that its column `by` names."""


@dataclass(frozen=True)
class About:
    layout: Layout
    penalised: bool = False
    with_offset: bool = False
    constrained: bool = False
    formula: Formula | None = None
    by: str | None = None
    groups: tuple[Any, ...] | None = None  #: The label of each fit, under `by` or from a frame's index.

    @classmethod
    def of(cls, layout: Layout, data: Data) -> "About":
        """For a fit of arrays."""
        about = cls(layout=layout, penalised=data.ridge is not None, with_offset=data.offset is not None)
        if layout.members is None or data.batch != (len(layout.members.labels),):
            return about
        return replace(about, by=layout.members.name, groups=layout.members.labels)
