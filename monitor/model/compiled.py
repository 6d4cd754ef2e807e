"""Compile a function to machine code on first use, and keep the result on disk where that is possible."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """The code releases the interpreter's lock, so threads run it side by side.

    numba notices a change only in the function's own file: keep functions that call one another in one file.
    """
    options = {"nogil": True, "error_model": "numpy"}
    try:
        return cast(Function, njit(cache=True, **options)(function))
    except RuntimeError:
        # Neither the install folder nor the user's cache folder can be written to.
        return cast(Function, njit(**options)(function))
