"""Compile a function to machine code on first use, and keep the result on disk where that is possible.

The code releases the interpreter's lock, so threads run it side by side. numba notices a change only in a
function's own file: keep functions that call one another in one file.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit
from numba.core.options import DefaultOptions

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function, **more_options: bool) -> Function:
    options = {"nogil": True, "error_model": "numpy", **more_options}
    try:
        return cast(Function, njit(cache=True, **options)(function))
    except RuntimeError:
        # Neither the install folder nor the user's cache folder can be written to.
        return cast(Function, njit(**options)(function))


def compiled_in_place(function: Function) -> Function:
    """For a function that makes no arrays of its own, and so need not count references to those it is given.

    Counting took two thirds of the scan's time. The switch is not public, so it is used only if it is there.
    Inlining spares passing tuples of arrays, field by field, from one small function to the next.
    """
    uncounted = {"_nrt": False} if hasattr(DefaultOptions, "_nrt") else {}
    return compiled(function, forceinline=True, **uncounted)
