"""The tolerances that follow from the dtype."""

from functools import cache
from typing import NamedTuple

#: The VIFs of a factor's dummies grow with its levels, and QR would need the rows dense. This leaves the
#: covariance seven digits.
_SPARSE_RESULTS = 1e9


class Tolerances(NamedTuple):
    """Each comment gives the value in float64, then in float32.

    The conditioning of a factor R is measured by ‖R⁻¹‖²_F for columns of unit length. That is the sum of their
    variance inflation factors (VIFs), and about the squared condition number.
    """

    eps: float
    #: The ε of the data and of the results, which is float32's when a float32 fit is finished in float64.
    resolution: float
    #: A sum of squares below this has lost digits to underflow.
    tiny: float
    #: 3e-6, 4e-3. The search aims for a step of so many standard errors, which leaves room below `accuracy`.
    step: float
    #: 1e-5, 1e-2. The promised distance from the optimum, in standard errors.
    accuracy: float
    #: 2e-15, 1e-6. The least `tol`, as in NAG's routines. Rounding alone changes the deviance by nearly as much.
    least_tol: float
    #: 1e-3, 3e-2. The most that the last step may change the information. The next would change it by the square.
    information_change: float
    #: 2e-5, 1e-2. A change in the information so small that the standard errors keep their promised digits.
    negligible_change: float
    #: 1e5, 1e3. Up to this sum of VIFs, a Cholesky factor gives the covariance to 1e-11 or 1e-4.
    cholesky_results: float
    #: 5e11, 1e3. Up to this sum of VIFs, it gives a step to four digits, and the next step mends the rest.
    cholesky_steps: float
    #: 2e23, 7e9. Up to this sum of VIFs, a Householder factor gives the covariance to four digits, or two.
    householder_results: float
    #: 6e-14, 2e-6. The default `rank_tol`: what computing a combination of the columns can leave of an exact 0.
    rank: float
    #: 6e-14, 2e-7. What storing the data can leave of it, beside the columns before centring. float32 has
    #: no digits to spare: Unix time keeps two within a day.
    stored: float
    #: 1e-11, 1e-5. A sum is clearly not 0 if it exceeds this share of its terms' sizes.
    clear: float


@cache
def tolerances_of(bits: int, sparse: bool = False, data_bits: int | None = None) -> Tolerances:
    """Return the tolerances for floating-point numbers of so many bits.

    If the data have fewer, those decide what counts as a dependency or as a zero, and how large a number may be.
    """
    wide = bits == 64
    eps, smallest = (2.0**-52, 2.0**-1022) if wide else (2.0**-23, 2.0**-126)
    cholesky_results = _SPARSE_RESULTS if sparse else 25 * eps**-0.23
    own = Tolerances(
        eps=eps,
        resolution=eps,
        tiny=smallest / eps,
        step=eps**0.35,
        accuracy=1e-5 if wide else 1e-2,
        least_tol=10 * eps,
        information_change=1e-3 if wide else 3e-2,
        negligible_change=2e-5 if wide else 1e-2,
        cholesky_results=cholesky_results,
        cholesky_steps=max(cholesky_results, 1e-4 / eps),
        householder_results=((1e-4 if wide else 1e-2) / eps) ** 2,
        rank=(256 if wide else 16) * eps,
        stored=(256 if wide else 2) * eps,
        clear=eps**0.7,
    )
    if data_bits is None:
        return own
    data = tolerances_of(data_bits)
    return own._replace(resolution=data.eps, rank=data.rank, stored=data.stored, clear=data.clear)


def smallest_square(tolerances: Tolerances) -> float:
    """Return `tiny` for the dtype of the data, in which all that follows a fit is computed."""
    return tolerances.tiny if tolerances.resolution == tolerances.eps else tolerances_of(32).tiny
