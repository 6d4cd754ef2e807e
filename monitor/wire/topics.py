"""The topics, and how an account id becomes one level of a topic."""

import re
from dataclasses import dataclass
from typing import Literal, Self

from monitor.settings import Settings

InputKind = Literal["closes", "instructions", "actions", "securities", "notices", "summary"]
NO_ACCOUNT = "_"

_UNSAFE = re.compile(r"[^A-Za-z0-9_-]+")


def account_level(account: str | None) -> str:
    """Percent-encode all but letters, digits, `_` and `-`. NATS gives meaning to `.`, `*` and `>` too."""
    if account is None:
        return NO_ACCOUNT
    if account.isascii() and account.isalnum():
        return account
    if account == NO_ACCOUNT:
        return "%5F"
    return _UNSAFE.sub(lambda run: "".join(f"%{byte:02X}" for byte in run[0].encode()), account)


@dataclass(frozen=True)
class Topics:
    """Shards read the same inputs under `prefix`; each speaks under its own `output`."""

    prefix: str
    output: str

    @classmethod
    def of(cls, settings: Settings, shard: int | None = None) -> Self:
        prefix = settings.broker.prefix
        index = settings.shard.index if shard is None else shard
        return cls(prefix, prefix if settings.shard.count == 1 else f"{prefix}/shard/{index}")

    def input(self, kind: InputKind) -> str:
        return f"{self.prefix}/in/{kind}"

    def event(self, kind: str, account: str | None) -> str:
        return f"{self.output}/events/{kind}/{account_level(account)}"

    @property
    def receipts(self) -> str:
        return f"{self.output}/receipts"

    @property
    def status(self) -> str:
        return f"{self.output}/status"

    @property
    def catch_up_requests(self) -> str:
        return f"{self.output}/catchup"

    def catch_up_replies(self, reply: str) -> str:
        return f"{self.output}/catchup/{reply}"
