"""Where requests do their work, so that none of it holds up a margin call."""

import asyncio
import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from starlette.exceptions import HTTPException

Result = TypeVar("Result")
Pause = Callable[[], None]

QUICK_THREADS = 3
# While a day closes, each quick request first waits this long, which bounds their share of the interpreter.
QUICK_WAIT_SECONDS = 0.15
MOST_HEAVY = 4
_POLL_SECONDS = 0.1


class _Abandoned(Exception):
    """Nobody waits for the answer any more."""


class Lanes:
    def __init__(self, idle: threading.Event) -> None:
        self._idle = idle
        self._quick = ThreadPoolExecutor(QUICK_THREADS, "desk")
        self._heavy = ThreadPoolExecutor(1, "desk-heavy")
        self._heavy_count = 0

    async def quick(self, job: Callable[[], Result]) -> Result:
        def paced() -> Result:
            self._idle.wait(QUICK_WAIT_SECONDS)
            return job()

        return await asyncio.get_running_loop().run_in_executor(self._quick, paced)

    async def heavy(self, job: Callable[[Pause], Result], gone: Callable[[], Awaitable[bool]]) -> Result:
        """One at a time. The job calls `pause` between steps, which returns once no day is closing."""
        if self._heavy_count >= MOST_HEAVY:
            raise HTTPException(
                429, "too much heavy work is waiting; try again shortly", {"Retry-After": "5"}
            )
        abandoned = threading.Event()

        def pause() -> None:
            while not abandoned.is_set():
                if self._idle.wait(_POLL_SECONDS):
                    return
            raise _Abandoned

        def run() -> Result:
            pause()
            return job(pause)

        self._heavy_count += 1
        future = asyncio.get_running_loop().run_in_executor(self._heavy, run)
        try:
            while not (await asyncio.wait([future], timeout=_POLL_SECONDS))[0]:
                if await gone():
                    raise HTTPException(408, "the client went away")
            return future.result()
        except asyncio.CancelledError:
            raise HTTPException(503, "the daemon is stopping") from None
        finally:
            self._heavy_count -= 1
            future.cancel()
            abandoned.set()
