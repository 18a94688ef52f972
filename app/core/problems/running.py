"""What every problem does first and last: take its input, keep to the time limit, and let itself be watched."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from numbers import Real
from typing import Any, TypeVar

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from app.core.arrays import Floats, real_array
from app.core.interface.checks import check_kind
from app.core.interface.kernel import Kernel
from app.core.interface.options import Options, draw_seed
from app.core.kernels.parameters import parameters
from app.core.operators.base import Operator, Term, Work
from app.core.operators.implicit import ImplicitOperator, write_out
from app.core.operators.kernel import KernelMatrix, KernelOperator
from app.core.operators.shifted import Shifted
from app.core.operators.stored import DenseOperator, SparseOperator
from app.core.operators.weighted_sum import weighted_sum
from app.core.request import Request
from app.core.runtime import progress
from app.core.runtime.clock import Clock, OutOfTimeError
from app.core.runtime.parallel import one_blas_thread
from app.core.select import needs_entries
from app.errors import InputError

Answer = TypeVar("Answer")


def given(options: Options | None) -> Options:
    check_kind("options", options := options or Options(), Options)
    return options


@contextmanager
def computing(options: Options) -> Iterator[Clock]:
    """The setting for all numerical work. Overflow is looked for where it matters, and refused by name."""
    with one_blas_thread, np.errstate(all="ignore"):
        yield Clock(options.time_limit or math.inf)


def new_request(options: Options, clock: Clock, work: Work) -> Request:
    seeds = (options.seed, options.plan.seed if options.plan else None, draw_seed())
    return Request(
        options=options,
        method=options.chosen_method,
        tolerance=options.tolerance,
        clock=clock,
        seed=next(int(seed) for seed in seeds if seed is not None),
        budget=options.budget or math.inf,
        work=work,
        gradient=options.gradient,
    )


def in_time(
    clock: Clock, state: progress.State, work: Callable[[], Answer], so_far: Callable[[], Answer]
) -> Answer:
    """What `work` gives, or at the deadline `so_far`, which a watcher may also call at any time."""
    progress.begin(state, clock.started + clock.limit, so_far)
    try:
        with clock.enforced():
            return work()
    except OutOfTimeError:
        return so_far()


def check_matrix(matrix: Any, wanted: str, *kinds: type) -> None:
    """Refuse all but a real square array, sparse matrix, or one of these `kinds`."""
    known = isinstance(matrix, (np.ndarray, *kinds)) or scipy.sparse.issparse(matrix)
    if not known or np.dtype(matrix.dtype).kind not in "biuf":
        raise InputError("invalid_matrix", f"Pass {wanted} of real numbers.")
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        shape = "×".join(map(str, matrix.shape))
        raise InputError("not_square", f"The matrix is {shape}. Send a square one, with at least one row.")


def as_shifted(matrix: Any, options: Options, noise: ArrayLike | None) -> tuple[Shifted, Floats | None]:
    """K at `options.shift`, and the noise as checked."""
    if isinstance(matrix, KernelMatrix):
        H = as_operator(matrix, options)
        noise = noise_for(noise, H.n)
    elif isinstance(matrix, list | tuple) and matrix and all(isinstance(term, Term) for term in matrix):
        noise = noise_for(noise, _size_of_terms(matrix))
        H = weighted_sum(matrix, options.shift if noise is None else options.shift + noise)
    else:
        check_matrix(
            matrix, "a KernelMatrix, a list of Term, or an array, sparse matrix or LinearOperator", LinearOperator
        )
        H = as_operator(matrix, options, noise := noise_for(noise, matrix.shape[0]))
    return Shifted.with_noise(H, options.shift, noise), noise


def _size_of_terms(terms: Sequence[Term]) -> int:
    for k, (matrix, weight) in enumerate(terms):
        check_kind(f"terms[{k}].weight", weight, Real)
        numbers(f"terms[{k}].weight", weight)
        check_matrix(matrix, f"for `terms[{k}]` an array or a sparse matrix")
        if (size := matrix.shape[0]) != (n := terms[0].matrix.shape[0]):
            message = f"`terms[{k}]` has {size:,} rows, but `terms[0]` has {n:,}. Send matrices of one size."
            raise InputError("size_mismatch", message)
    return int(n)


def as_operator(matrix: Any, options: Options, noise: Floats | None = None) -> Operator:
    if isinstance(matrix, KernelMatrix):
        check_kind("kernel", matrix.kernel, Kernel)
        if options.gradient:
            parameters(matrix.kernel)
        return KernelOperator(matrix)
    added = options.shift if noise is None else options.shift + noise
    if not isinstance(matrix, LinearOperator):
        return (DenseOperator if isinstance(matrix, np.ndarray) else SparseOperator)(matrix, added)
    if not needs_entries(n := matrix.shape[0], options):
        return ImplicitOperator(matrix)
    if n > (options.budget or math.inf):
        message = f"An exact answer or a gradient takes {n} products of this operator. Raise `budget`."
        raise InputError("invalid_request", message)
    # Nothing at all is known before this, so it is not held to the time limit.
    return write_out(matrix, added)


def numbers(name: str, values: Any, least: float = -math.inf) -> Floats:
    """A list of at least one finite number, or a refusal that names it."""
    array = np.atleast_1d(real_array(values))
    array = array[:, 0] if array.shape[1:] == (1,) else array
    if array.ndim != 1 or not array.size:
        raise InputError("invalid_request", f"`{name}` is no flat list of real numbers. Send at least one.")
    for k in np.flatnonzero(~(np.isfinite(array) & (array >= least)))[:1]:
        wanted = f" of at least {least:g}" if least > -math.inf else ""
        raise InputError("invalid_request", f"`{name}[{k}]` is {array[k]}. Send finite numbers{wanted}.")
    return array


def one_each(name: str, values: Any, n: int, least: float = -math.inf) -> Floats:
    if len(found := numbers(name, values, least)) != n:
        message = f"`{name}` has {len(found):,} values, but there are {n:,} points or rows. Send one for each."
        raise InputError("length_mismatch", message)
    return found


def noise_for(noise: ArrayLike | None, n: int) -> Floats | None:
    return None if noise is None else one_each("noise", noise, n, least=0)


def refuse_options(options: Options, question: str, *names: str) -> None:
    for name in filter(lambda name: getattr(options, name), names):
        raise InputError("invalid_request", f"`{name}` has no meaning for {question}. Leave it out.")
