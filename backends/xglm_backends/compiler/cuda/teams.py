"""How many threads share the rows of a fit.

Every thread of a team repeats the small algebra, and the totals must be exchanged. So a larger team always issues more
instructions for each fit, and pays only while it puts idle parts of the card to work.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from xglm_backends.compiler.ir.graph import Node
from xglm_backends.compiler.ir.schedule import Pass, Repeat, Step

WARP = 32  # Threads. A larger team is a whole block.
#: The rows of a smaller team would not fill a line of the cache. In a larger block, each thread has fewer registers.
TEAMS = (8, 16, 32, 64, 128, 256)
_BUSY_THREADS = 2**15  # So many fill a large card, at these kernels' use of registers.
_TRIPS = 5  # Round a loop, which is what an ordinary fit takes.


class Instructions(NamedTuple):
    """What one thread issues for an ordinary fit, as counted in the kernel's steps."""

    algebra: int
    each_row: int
    each_exchange: int  #: For adding all the totals of one other thread, or of one other warp.

    @classmethod
    def of(cls, steps: Sequence[Step], bits: int) -> "Instructions":
        """Count them. A branch is for rare work, and is left out."""
        parts = [cls(algebra=sum(isinstance(step, Node) for step in steps), each_row=0, each_exchange=0)]
        for step in steps:
            if isinstance(step, Pass):  # A total is exchanged 32 bits at a time, and then added.
                parts.append(cls(0, len(step.steps) + len(step.totals), len(step.totals) * (bits // 32 + 1)))
            elif isinstance(step, Repeat):
                parts += [cls.of([*step.test, *step.body], bits)] * _TRIPS
        return cls(*map(sum, zip(*parts, strict=True)))

    def with_team(self, team: int, rows: int) -> float:
        exchanges = math.log2(min(team, WARP)) + (team // WARP if team > WARP else 0)
        return self.algebra + self.each_row * math.ceil(rows / team) + self.each_exchange * exchanges


def team_size(instructions: Instructions, fits: int, rows: int) -> int:
    """Choose the team that ends soonest. Threads beyond those that fill the card must wait their turn."""
    return min(TEAMS, key=lambda team: instructions.with_team(team, rows) * max(fits * team, _BUSY_THREADS))
