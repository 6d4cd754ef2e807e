import asyncio
import datetime as dt

from monitor.book.events import MarginCall
from monitor.settings import BrokerSettings

DAY = dt.date(2024, 3, 4)


def at(broker, **keys):
    return BrokerSettings(url=broker.url, **keys)


async def take(connection, count):
    deliveries = []
    async with asyncio.timeout(60):
        while len(deliveries) < count:
            deliveries += await connection.receive(count - len(deliveries))
    return deliveries


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.02)


def call(seq=1, account="A1", top_up=1580.0, **fields):
    figures = {"price": 5.98, "ratio": 1.2492, "required_ratio": 1.25, "remaining_margin": -5.0}
    names = {"id": str(seq), "account": account, "loan": f"L{seq}", "symbol": "600000", "cause": "price"}
    dates = {"date": DAY, "due": dt.date(2024, 3, 5)}
    return MarginCall(seq=seq, top_up=top_up, **{**figures, **names, **dates, **fields})
