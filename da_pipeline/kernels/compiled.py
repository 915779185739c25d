"""The one way that kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])

_INNER = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def compiled(function: Function) -> Function:
    """Compile a function that Python calls: cached on disk, and free of the GIL."""
    try:
        return cast(Function, numba.njit(nogil=True, cache=True, error_model="numpy")(function))
    except RuntimeError:  # neither the package's folder nor the user's cache can be written
        return cast(Function, numba.njit(nogil=True, error_model="numpy")(function))


def inner(function: Function) -> Function:
    """Compile a function that only other kernels call; it is cached as a part of them."""
    # It may not allocate. In return it counts no references, which is slow.
    return cast(Function, numba.njit(**_INNER, _nrt=False)(function))


def allocating(function: Function) -> Function:
    """Like `inner`, for a function that makes arrays of its own."""
    return cast(Function, numba.njit(**_INNER, _nrt=True)(function))


@intrinsic
def runtime(typing_context: Any, constant: Any) -> Any:
    """A constant as an ordinary value. numba would compile a callee again for each constant."""
    kind = numba.types.unliteral(constant)
    return kind(kind), lambda _, builder, __, values: values[0]
