"""What xglm asks of an array library beyond the Array API standard.

A backend has four jobs: arrays, control flow, batching and derivatives. Each is a class here, whose methods work for
any library. A library's own backend overrides those that it can do better.
"""

import math
import operator
from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, NamedTuple, TypeAlias, TypeVar

import array_api_compat as compat
import numpy as np

from xglm_backends.checksums import host_checksum
from xglm_backends.operations import Operation, Sensitivity
from xglm_backends.tails import TAILS
from xglm_backends.trees import leaves, tree_map

Array: TypeAlias = Any
Index: TypeAlias = Any  # A slice, or a 1-D integer array.
T = TypeVar("T")
#: Whether a kernel's result is right, or None if that cannot be told. It is hashable. It gets that result as
#: `Buffer`s, and a function that computes the fit at a given position again, by NumPy's array code.
Check: TypeAlias = Callable[[Any, Callable[[int], Any]], bool | None]


class ByRow(NamedTuple):
    """Marks the axis that runs over the rows, in an input of a kernel."""

    array: Array
    axis: int


LANES = 16  # No vector has more, so none is idle in a block of so many fits.


class KernelOptions(NamedTuple):
    bits: int
    rebind: Callable[[Any, "Backend"], Any]  #: Adapts an argument that is no array to the backend that traces.
    package: str | None  #: The one whose source holds all the code that is traced, if there is one.
    era: Hashable  #: A call is traced anew in each.
    hasty: bool  #: Whether to compile quickly, for slower code.
    long: bool = False  #: Whether each fit is so long that a call should share them out among the threads.
    widest: float = math.inf  #: With more columns, arrays are worked on by loops. Only a CPU's kernels have those.
    stores: bool = True  #: Whether a CPU's kernel keeps a copy of the rows that it will pass over again.


class Namespace:
    """An array library with some of its functions replaced."""

    def __init__(self, library: Any, **replaced: Any) -> None:
        self._library = library
        vars(self).update(replaced)

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._library, name)
        setattr(self, name, value)
        return value


class ArrayFunctions:
    """Making and moving arrays, and the numerical functions that the Array API standard lacks."""

    name: str
    xp: Any
    #: Whether arrays can be written to, so that a result must guard against later changes.
    mutable = True
    #: Whether a long sum in float32 keeps its digits in every layout.
    sums_accurately = False

    def device(self, like: Array) -> Any:
        return compat.device(like)

    def on_host(self, like: Array) -> bool:
        """Whether reading a value on the host is cheap, and so is an operation on few numbers. Not so on a GPU."""
        return True

    def has_float64(self, like: Array) -> bool:
        """Whether the device can compute in float64."""
        return True

    def float64(self, wanted: bool) -> AbstractContextManager[Callable[..., Any]]:
        """Allow float64 arrays if they are `wanted`. It gives a way to call a function under the caller's settings."""
        return nullcontext(operator.call)

    def asarray(self, values: Any, like: Array) -> Array:
        """Host values on the device of `like`."""
        return self.xp.asarray(values, device=self.device(like))

    def place(self, values: Any, device: str | None) -> Array:
        """Host values, in their own dtype, on a device named as on a command line."""
        return self.xp.asarray(values, device=getattr(self.xp, "Device", str)(device) if device else None)

    def full(self, shape: tuple[int, ...], value: float, like: Array, dtype: Any = None) -> Array:
        dtype = like.dtype if dtype is None else dtype
        return self.xp.full(shape, value, dtype=dtype, device=self.device(like))

    def eye(self, size: int, like: Array) -> Array:
        return self.xp.eye(size, dtype=like.dtype, device=self.device(like))

    def arange(self, size: int, like: Array) -> Array:
        return self.xp.arange(size, device=self.device(like))

    def default_float(self, like: Array) -> Any:
        return self.xp.__array_namespace_info__().default_dtypes(device=self.device(like))["real floating"]

    def to_numpy(self, array: Array) -> Any:
        default = self.xp.__array_namespace_info__().default_device()
        return np.from_dlpack(compat.to_device(array, default))

    def from_host(self, tree: T, like: Array) -> T:
        """NumPy's arrays, which nobody else holds, on the device of `like`. A library may take over their memory."""
        return tree_map(lambda array: self.asarray(array, like), tree)

    def copy(self, array: Array) -> Array:
        return self.xp.asarray(array, copy=True)

    def unsharded(self, array: Array) -> Array:
        """The array, whole on each of its devices if it could else be used only in `compiled` code."""
        return array

    def compact(self, array: Array) -> Array:
        """The array, or a copy if it has gaps in memory that each matrix product would have to close."""
        return array

    def checksum(self, array: Array) -> Array:
        """Integers that change when any entry of the array does."""
        return self.asarray(host_checksum(self.to_numpy(array)), array)

    def expose(self, array: Array) -> Array:
        """A result as users get it: read-only, where the library has that."""
        return array

    def pack(self, parts: Sequence[Array]) -> Array:
        """Join along the last axis but one, with the last axis contiguous where layout matters."""
        return self.xp.concat(parts, axis=-2)

    def take(self, array: Array, index: Index) -> Array:
        return array[index, ...] if isinstance(index, slice) else self.xp.take(array, index, axis=0)

    def special(self, name: str, *arguments: Array) -> Array:
        """The function of that name in `scipy.special` or `tails`, in the dtype of the last argument."""
        like = arguments[-1]
        value = scipy_special(name, *(self.to_numpy(a) for a in arguments))
        return self.asarray(value, like)

    def by_numpy(
        self, function: Callable[..., Any], arrays: Sequence[Array], likes: Sequence[Array]
    ) -> Sequence[Array]:
        """Call a function of NumPy's float64 arrays. Its results have the shapes and the dtypes of the `likes`."""
        found = in_numpy(function, self.xp.finfo(likes[0].dtype).bits, *map(self.to_numpy, arrays))
        return [self.asarray(values, like) for values, like in zip(found, likes, strict=True)]

    def inverse_cholesky(self, matrices: Array) -> Array | None:
        """R⁻¹ where RᵀR is the matrix, with NaN for a failure; None where elimination is the better way."""
        return None

    def gram(self, columns: Array, weights: Array) -> Array:
        """XᵀWX, from Xᵀ and the diagonal of W."""
        return self.xp.matmul(columns * weights[:, None, :], columns.mT)

    def column_squares(self, matrices: Array) -> Array:
        """The sum of squares of each column, without a temporary where the library can."""
        return self.xp.sum(matrices * matrices, axis=-2)

    def upper_triangle(self, matrices: Array) -> Array:
        """R of a Householder QR. The standard has no way to leave out Q."""
        return self.xp.linalg.qr(matrices)[1]

    def running(self, like: Array) -> AbstractContextManager[Any]:
        """The error state, device and thread settings under which a computation runs."""
        return np.errstate(all="ignore")

    def reading(self, like: Array) -> AbstractContextManager[Any]:
        """Like `running`, for work that multiplies no matrices."""
        return self.running(like)


class ControlFlow(ArrayFunctions):
    """Loops and branches that depend on the values of arrays, and the ways to compile them."""

    #: Whether `kernel` is implemented.
    has_kernels = False
    #: Whether the library compiles even the smallest job, which takes longer than making a kernel does.
    always_compiles = False
    #: Whether it may need the shapes of an operation's results before their values, so that none may follow from those.
    foresees_shapes = False

    def lies_on_host(self, tree: Any) -> bool:
        """Whether NumPy can read these arrays where they lie on one CPU, or may yet turn out to be able to."""
        return False

    def operate(self, operation: Operation, inputs: Any) -> Any:
        """Run the operation, as a single one of the library's if that is transforming the code."""
        if not operation.to_host:
            return operation.in_library(inputs)
        return self.from_host(operation.on_host(tree_map(self.to_numpy, inputs)), next(leaves(inputs)))

    def compiled(self, function: Callable[..., T]) -> Callable[..., T]:
        """`function`, whose first argument is hashable and whose others are trees of arrays."""
        return function

    def compiled_in_float64(self, function: Callable[..., T]) -> Callable[..., T]:
        """Like `compiled`, for a function that uses float64 inside. It is not differentiated."""
        return self.compiled(function)

    def missing_compiler(self) -> str | None:
        """What must be installed before `kernel` can be called. Asking may take a moment."""
        from xglm_backends.compiler.llvm.machine import missing_compiler

        return missing_compiler()

    def kernels_reach(self, tree: Any) -> bool:
        """Whether `kernel` can be called on these arrays."""
        return self.has_kernels

    def kernel_obstacle(self) -> str | None:
        """Why `kernel` must not be called on this machine, though its compiler is installed."""
        return None

    def kernel(self, call: partial[T], count: int, options: KernelOptions, check: Check) -> tuple[T, Array] | None:
        """`call()` for `count` fits by a kernel traced from it, and which fits it abandoned. None if there is none.

        The arguments may nest in tuples and partial functions. Their arrays have a batch axis of length `count` or 1.
        All else must be hashable. A backend that does not trust a kernel yet will `check` its result. Where reading
        the flags would take a wait, they are None for a kernel that can abandon no fit.
        """
        return None

    def traced(self, tree: Any) -> bool:
        """Whether the values are out of reach of Python's control flow."""
        return False

    def known_zero(self, array: Array) -> bool:
        """Whether the array is all zeros, if that can be seen at no cost."""
        return self.on_host(array) and not self.traced(array) and not self.xp.any(array)

    def loop(self, unfinished: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
        while unfinished(state):
            state = step(state)
        return state

    def when(self, flags: Array, compute: Callable[[], T], otherwise: T) -> T:
        """`compute()` if any flag is set. For rare work that is never differentiated."""
        return compute() if self.xp.any(flags) else otherwise

    def unless_skipped(self, flags: Array, compute: Callable[[], T], otherwise: T) -> T:
        """`compute()`, which equals `otherwise` wherever no flag is set, and so may be skipped there."""
        return self.when(flags, compute, otherwise) if self.on_host(flags) else compute()


class Batching(ControlFlow):
    """Dividing a batch into blocks of fits, running the blocks, and joining their results."""

    def block_elements(self, like: Array) -> int:
        """How many numbers the working arrays of one block of fits should hold."""
        return 2**22

    def slice_elements(self, like: Array) -> int | None:
        """How many numbers of x one slice of a tall fit should hold; None for no slices."""
        return self.block_elements(like)

    def shrinks(self, like: Array) -> bool:
        """Whether a block can go on with fewer fits, once most have ended."""
        return True

    def distinct(self, masks: Array) -> tuple[Array, Array] | None:
        """The index of one of each kind of boolean row, and each row's kind. None where shapes cannot follow values."""
        return None

    def each(self, function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
        return [function(item) for item in items]

    def map(self, function: Callable[[Index], T], count: int, block: int) -> T:
        """Run `function` on blocks of range(count), and join the results along their first axis."""
        parts = self.each(function, blocks(count, block))
        return parts[0] if len(parts) == 1 else tree_map(lambda *a: self.xp.concat(a, axis=0), *parts)

    def map_rows(self, function: Callable[[slice], T], length: int, block: int) -> T:
        """Run `function` on slices of so many rows, and join the results along their last axis."""
        return tree_map(lambda *a: self.xp.concat(a, axis=-1), *self.each(function, blocks(length, block)))

    def joined(self, parts: Iterable[T], length: int, axis: int) -> T:
        """Trees of arrays, joined to so long an axis. The parts may be made as they are asked for."""
        return tree_map(lambda *arrays: self.xp.concat(arrays, axis=axis), *parts)

    def add_up(self, function: Callable[[Array, Array], tuple[T, T]], count: int, block: int, totals: T) -> T:
        """Add the results for blocks of range(count) to the `totals`, each at its places along the first axis.

        The function takes a block's positions and which of them count, since a block may be filled up with repeats. It
        gives the places and the values. Only a library that has derivatives needs this.
        """
        raise NotImplementedError(f"{self.name} has no automatic differentiation")

    def redo(self, function: Callable[[Index], T], flags: Array, results: T, block: int) -> T:
        """Replace the flagged entries of `results` by `function` of their indices. May reuse `results`."""
        xp = self.xp
        ones = xp.astype(flags, xp.int32)
        count = int(xp.sum(ones))
        if count == 0:
            return results
        size = flags.shape[0]
        places = self.arange(size, flags)
        chosen = xp.sort(xp.where(flags, places, size))[:count]
        fresh = self.map(lambda part: function(chosen[part]), count, block)
        source = xp.where(flags, size - 1 + xp.cumulative_sum(ones), places)
        return tree_map(lambda old, new: self.take(xp.concat([old, new], axis=0), source), results, fresh)


class Derivatives:
    """What connects a fit to a library's automatic differentiation."""

    name: str

    def register(self, container: Any) -> None:
        """Make a class with `_flatten` and `_unflatten` known to the library's transformations."""

    def tracks(self, tree: Any) -> bool:
        """Whether derivatives with respect to any of the arrays may be asked for."""
        return False

    def may_track(self, tree: Any) -> bool:
        """Whether `tracks` could hold in another mode of the library."""
        return self.tracks(tree)

    def stop_gradient(self, tree: T) -> T:
        return tree

    def fingerprint(self, function: Callable[[Array], Any], bits: int) -> tuple[Hashable, bool]:
        """Examine a user's function of a small array, with all that it reads from elsewhere.

        Return what tells its compiled code from that of other such functions, and whether it reads a tracked value.
        """
        return None, False

    def jvp(self, function: Callable[[Any], T], point: Any, change: Any) -> T:
        """The derivative of a map between trees of floating-point arrays, along a change in its argument."""
        raise NotImplementedError(f"{self.name} has no automatic differentiation")

    def vjp(self, function: Callable[[T], Any], point: T) -> Callable[[Any], T]:
        """The function that takes cotangents of such a map's results to those of its argument."""
        raise NotImplementedError(f"{self.name} has no automatic differentiation")

    def jacobian(self, function: Callable[[Array], Array], point: Array) -> Array:
        """The symmetric Jacobian of a map from (batch, k) to (batch, k), fit by fit."""
        raise NotImplementedError(f"{self.name} has no automatic differentiation")

    def attach(self, sensitivity: Sensitivity, inputs: Any, results: T) -> T:
        """The `results`, with these derivatives with respect to the `inputs`."""
        return results


class Backend(Batching, Derivatives):
    """The backend of any Array API library. It runs eagerly, on one thread, with only the standard's functions."""

    def __init__(self, name: str, xp: Any) -> None:
        self.name, self.xp = name, xp


def blocks(count: int, block: int) -> list[slice]:
    """Slices of nearly equal length, none longer than `block`."""
    number = max(1, -(-count // block))
    return [slice(i * count // number, (i + 1) * count // number) for i in range(number)]


def device_elements(free_bytes: int) -> int:
    """`Backend.block_elements` on a GPU: eight bytes a number, and room for sixteen temporaries."""
    return max(free_bytes // 128, 1)


def scipy_special(name: str, *arguments: Any) -> Any:
    import scipy.special

    function = partial(TAILS[name], xp=np, special=scipy.special) if name in TAILS else getattr(scipy.special, name)
    with np.errstate(all="ignore"):
        value = function(*(np.asarray(a, dtype=np.float64) for a in arguments))
        return np.asarray(value, dtype=arguments[-1].dtype)


def in_numpy(function: Callable[..., Any], bits: int, *arrays: Any) -> list[Any]:
    """Call the function in float64, and round its results to so many bits."""
    with np.errstate(all="ignore"):
        return [np.asarray(result, f"float{bits}") for result in function(*(np.asarray(a, float) for a in arrays))]
