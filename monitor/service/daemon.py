"""The one place where the daemon is put together."""

import asyncio
import contextlib
import gc
import signal
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import structlog
from apscheduler.schedulers.asyncio import AsyncIOScheduler
from apscheduler.triggers.cron import CronTrigger

from monitor.bus.address import Address, Credentials
from monitor.bus.embedded.broker import EmbeddedBroker
from monitor.desk.view import View
from monitor.errors import first_error
from monitor.market.calendars import Calendar
from monitor.service.health import Metrics
from monitor.service.http import serve_http
from monitor.service.ledger import Ledger
from monitor.service.rule_changes import with_own_rules
from monitor.service.session import Session
from monitor.settings import BrokerSettings, Settings
from monitor.store import events
from monitor.store.database import Store, StoreError, StoreInUse, Writer

log = structlog.get_logger()

RETRY_SECONDS = 1.0
PROVE_SECONDS = 5
# The embedded broker is restarted once so many looks in a row, a retry apart, find it out of reach.
UNREACHED_LOOKS = 30
# At the usual 700, the collector goes over a day's objects many times while they are being made.
YOUNG_OBJECTS = 100_000


class Daemon:
    """`await run()` serves until `stop` is set. `say` gets a line for each address that it listens on.

    With `own_rules`, a book that has any goes on under them, but for those that `settings` were given.
    """

    def __init__(
        self,
        settings: Settings,
        data_dir: Path,
        say: Callable[[str], None],
        announce: bool = True,
        own_rules: bool = False,
    ) -> None:
        self._own_rules = own_rules
        self._settings, self._data_dir, self._say, self._announce = settings, data_dir, say, announce
        self.view = View(settings, Store.at(data_dir, settings.store))
        self.view.idle.set()
        self.stop = asyncio.Event()
        self.broker = settings.broker
        self.http_url: str | None = None
        self._metrics = Metrics(self.view)
        self._thread = ThreadPoolExecutor(1, "ledger")
        self._session: Session | None = None
        self._embedded: EmbeddedBroker | None = None
        self._book_id: str | None = None

    async def run(self) -> None:
        async with contextlib.AsyncExitStack() as stack:
            store = stack.enter_context(self.view.store)
            stack.enter_context(store.file_lock())
            stack.enter_context(self._thread)
            self.http_url = stack.enter_context(serve_http(self.view, self._metrics))
            if self.broker.url is None:
                embedded = EmbeddedBroker(self._data_dir, self.broker, announce=self._announce)
                self._embedded = await stack.enter_async_context(embedded)
                self.broker = embedded.settings
            # A file that is wrong now is a wrong setting. One that goes missing later is waited for.
            Credentials.read(self.broker)
            self._say(f"broker {Address.parse(self.broker.url)}")
            if self.http_url:
                self._say(f"desk {self.http_url}")
            while not self.stop.is_set():
                await self._take_a_turn(self.broker)
        log.info("stopped")

    async def _take_a_turn(self, broker: BrokerSettings) -> None:
        """Be the writer for as long as the store allows. Without it nothing is acknowledged."""
        try:
            await self._serve(broker)
        except* StoreInUse:
            self._enter("standby", None)
        except* StoreError as errors:
            first = first_error(errors)
            if self.view.state == "starting" and self.view.store.path:
                raise first from None
            self._enter("store_failed", str(first))
        # A standby has done its waiting at the lock.
        if self.view.state != "standby":
            await self._pause(RETRY_SECONDS)

    async def _pause(self, seconds: float) -> bool:
        """False if it is time to stop."""
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self.stop.wait(), seconds)
        return not self.stop.is_set()

    async def _serve(self, broker: BrokerSettings) -> None:
        stack, scheduler = contextlib.ExitStack(), None
        try:
            writer, ledger = await self._work(lambda: self._open(stack))
            ledger.listener = self._session = Session(self.view, self._metrics, ledger, self._work)
            self.view.decide = self._session.decide
            scheduler = self._schedule() if self._settings.schedule.enabled else None
            self._enter("running", None)
            self._warn()
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._keep_proving(writer))
                if self._embedded:
                    tasks.create_task(self._watch_over(self._embedded))
                await self._session.run(broker, self._embedded, self.stop)
        finally:
            self.view.decide = None
            if scheduler:
                scheduler.shutdown(wait=False)
            if self._session:
                self._session.stopping, self._session = True, None
            await self._work(stack.close)

    async def _keep_proving(self, writer: Writer) -> None:
        """A disk that fills at noon must not wait for the evening's closes to be noticed."""
        while await self._pause(PROVE_SECONDS):
            await self._work(writer.prove)

    async def _watch_over(self, embedded: EmbeddedBroker) -> None:
        """After a full disk it can stay up, log nothing, and hang up on every client."""
        looks = 0
        while await self._pause(RETRY_SECONDS):
            looks = 0 if self.view.connected else looks + 1
            if looks and looks % UNREACHED_LOOKS == 0:
                embedded.restart()

    def _open(self, stack: contextlib.ExitStack) -> tuple[Writer, Ledger]:
        # A store that vanished under a running daemon must not be quietly replaced by an empty one.
        writer = stack.enter_context(self.view.store.writer(create=self._book_id is None))
        writer.prove()
        with writer.transaction(changes=False) as connection:
            self._refuse_a_step_back(events.head(connection))
            if self._own_rules:
                self.view.settings = with_own_rules(connection, self._settings)
        self.view.engine = None
        gc.unfreeze()
        ledger = Ledger(writer, self.view.settings, self._data_dir)
        # Otherwise the collector walks every account's name again and again while a day's events are made.
        gc.freeze()
        gc.set_threshold(YOUNG_OBJECTS)
        with writer.transaction(changes=False) as connection:
            head = events.head(connection)
        self._book_id, self.view.last_seq, self.view.published_seq = (
            head.id,
            head.last_seq,
            head.published_seq,
        )
        return writer, ledger

    def _refuse_a_step_back(self, head: events.Head) -> None:
        """An old copy or a lagging replica would give a seq to a second event. `restore` takes a new id."""
        if head.id == self._book_id and head.last_seq < self.view.last_seq:
            raise StoreError(
                f"{self.view.store.name} has gone back from seq {self.view.last_seq} to {head.last_seq}; "
                "bring back the newer store, or back this one up and `restore` it"
            )

    def _work(self, job: Callable[[], Any]) -> "asyncio.Future[Any]":
        """The store and the model are worked on one thread, in the order asked, off the event loop."""
        return asyncio.get_running_loop().run_in_executor(self._thread, job)

    def _enter(self, state: str, problem: str | None) -> None:
        if (state, problem) != (self.view.state, self.view.problem):
            if problem:
                log.error("the store cannot be used; nothing is acknowledged until it can", reason=problem)
            elif state == "standby":
                log.info("standing by: another daemon holds the book")
        self.view.state, self.view.problem = state, problem
        if state == "standby":
            self.view.engine = None

    def _schedule(self) -> Any:
        zone, at = Calendar(self.view.settings.market).timezone, self._settings.schedule.cutoff

        async def at_cutoff() -> None:
            self._warn()
            if self._session:
                self._session.cutoff_passed()

        scheduler = AsyncIOScheduler(timezone=zone)
        trigger = CronTrigger(hour=at.hour, minute=at.minute, second=at.second, timezone=zone)
        # By default a job that is one second late is skipped.
        scheduler.add_job(at_cutoff, trigger, misfire_grace_time=None, coalesce=True)
        scheduler.start()
        return scheduler

    def _warn(self) -> None:
        for warning in self.view.warnings:
            log.warning(warning)


async def run_until_signalled(daemon: Daemon) -> None:
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, daemon.stop.set)
    await daemon.run()
