"""What xglm hands to a library so that a fit is a single operation there, with derivatives of its own.

The inputs and the results are trees of arrays that all have equally many batch axes first. So a library's `vmap` need
only add one more.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

from xglm_backends.trees import tree_map


@dataclass(frozen=True)
class Like:
    """An array without its values."""

    shape: tuple[int, ...]
    dtype: Any  #: NumPy's.

    @property
    def ndim(self) -> int:
        return len(self.shape)


def structure_of(tree: Any) -> Any:
    """Return the tree without its arrays, to be filled again by `with_leaves`."""
    return tree_map(lambda _: Like((), None), tree)


class KernelCall(NamedTuple):
    """The arguments of `Backend.kernel`. The call's arrays are the operation's inputs, in their order."""

    call: partial[Any]
    count: int  # type: ignore[assignment]
    options: Any


class Operation(Protocol):
    """A hashable function of a tree of arrays, which is never differentiated."""

    @property
    def to_host(self) -> bool:
        """Whether it should run on NumPy's views of the arrays, if they turn out to be on one CPU."""

    def results_like(self, inputs: Any) -> Any:
        """Return the results as `Like`s. Only the shapes of the inputs are looked at."""

    def in_library(self, inputs: Any) -> Any:
        """Run it as the library's own array code."""

    def on_host(self, inputs: Any, found: Any = None) -> Any:
        """Run it on NumPy arrays, or finish what the kernel has `found`."""

    def kernel_call(self, inputs: Any) -> KernelCall | None:
        """Return the one kernel that nearly always gives the results, if the job is small. The values are not read."""

    def is_unfinished(self, found: Any) -> Any:
        """Whether `on_host` must finish what that kernel has found."""

    def from_kernel(self, inputs: Any, found: Any) -> Any:
        """Turn what it has found into the results, if not."""


class Sensitivity(Protocol):
    """The derivatives of some results with respect to the inputs from which they were found. It is hashable.

    In the trees of changes and of cotangents, None stands for zeros. Both methods are differentiable in turn.
    """

    def smooth(self, results: Any) -> Any:
        """Return the results with None in the place of those that have no derivative."""

    def push(self, inputs: Any, results: Any, changes: Any) -> Any:
        """Return the changes in the `smooth` results that these changes in the inputs make."""

    def pull(self, inputs: Any, results: Any, cotangents: Any, wanted: Any) -> Any:
        """Return the cotangents of the inputs that are not None in `wanted`."""
