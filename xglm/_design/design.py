"""What the core needs of a design matrix X, whatever its form.

A form supplies the products that every iteration takes. For the rest it names an explicit form, which supplies what
only hard fits and inference need. Every array has the batch axis first.
"""

from typing import Any, Protocol

from xglm_backends import Array, Backend


class Design(Protocol):
    """The operations of an ordinary iteration."""

    @property
    def candidate(self) -> Array | None:
        """In a scan, the last column, which is all that differs between the fits. Other designs have None."""

    def times(self, coef: Array, xp: Any) -> Array:
        """Return Xβ, with shape (batch, n)."""

    def transpose_times(self, values: Array, xp: Any) -> Array:
        """Return Xᵀv, with shape (batch, p)."""

    def gram(self, weights: Array, xp: Any) -> Array:
        """Return XᵀWX. The weights are not negative. Those of shape (batch, 1) are the same for every row."""

    def squares(self, xp: Any) -> Array:
        """Return the sum of squares of each column."""

    def peaks(self, squares: Array, xp: Any) -> Array:
        """Return a bound on the entries of each column: the largest where that is cheap to find, or else the norm."""

    def quadratic(self, root: Array, xp: Any) -> Array:
        """Return ‖xᵢ·root‖² for each row, with shape (batch, n)."""

    def explicit(self, xp: Any) -> "ExplicitDesign":
        """Return the same matrix in a form that holds each of its entries."""


class ExplicitDesign(Design, Protocol):
    """A design that works on its rows themselves, and so squares no condition number."""

    @property
    def is_sparse(self) -> bool:
        """Whether work of n·p numbers is out of proportion to the design."""

    def dense(self, xp: Any) -> Array:
        """Return Xᵀ as an array of shape (batch, p, n)."""

    def absolute(self, xp: Any) -> "ExplicitDesign":
        """Return |X|, whose products bound rounding errors."""

    def turned_gram(self, root: Array, weights: Array, xp: Any) -> Array:
        """Return rootᵀ·XᵀWX·root, with more digits than XᵀWX would leave it."""

    def triangle(self, weights: Array, backend: Backend) -> Array:
        """Return the R of √W·X, by Householder QR."""

    def null_residuals(self, vectors: Array, chosen: Array, rounding: float, backend: Backend) -> tuple[Array, ...]:
        """Multiply the `chosen` rows by the columns of `vectors`, which should give zeros.

        For each vector, return by how much a residual exceeds the `rounding` share of its terms at most, the sum of
        the sizes of all the terms, and Xᵀ times the residuals.
        """

    def rearranged(self, order: tuple[int, ...], leading: int, backend: Backend) -> "ExplicitDesign":
        """Put the columns in that order. A factorisation takes all the `leading` ones before any other."""

    def scaled(self, factors: Array) -> "ExplicitDesign":
        """Multiply each column of a design that has been `rearranged` by its factor."""
