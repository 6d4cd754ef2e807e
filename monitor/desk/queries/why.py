"""Why a loan, or an account that stands alone, has its ratio."""

from collections.abc import Callable
from dataclasses import asdict
from functools import partial

import numpy as np

from monitor.book.engine import Engine
from monitor.book.state.table import NEVER
from monitor.book.state.tables import Margined
from monitor.book.valuation import Valuation
from monitor.desk import responses
from monitor.desk.queries.columns import records
from monitor.desk.queries.drivers import AccountRisk, account_risk
from monitor.desk.words import words_in
from monitor.market.days import date_of
from monitor.model.policy import Curve, Reason
from monitor.notices.catalogue import Language

Say = Callable[..., str]

_OF_A_CURVE = (Reason.MODEL, Reason.FLOOR, Reason.CAP)


def explain(engine: Engine, value: Valuation, row: int, language: Language) -> responses.Why:
    """A contract. One that is no loan has its account's ratio."""
    loans, account_row = value.contracts, value.contracts.account_row.item(row)
    if not loans.is_loan()[row]:
        return explain_account(engine, value, account_row, language)
    at_risk, symbol = value.contract_at_risk[row], loans.symbol[row]
    say, reason = _sayer(value, loans, row, language), Reason(loans.reason[row])
    curve, risk = None, None
    if at_risk and reason != Reason.CONTRACT:
        risk = account_risk(engine, value, account_row)
        alone = value.exposures(np.array([row]))
        curve = risk.curve if risk else engine.policy.curve(engine.market.history, alone)

    notes = _how_set(curve, value, loans, row, say) + _risk(risk, say)
    notes += _since(value, loans, row, account_row, say)
    if not at_risk or value.contract_days_left[row] <= 0:
        notes.append(say("not_refitted"))
    if value.contract_stale[row]:
        is_cut = value.marks.price[symbol] < value.marks.close[symbol]
        notes.append(say("stale_and_cut" if is_cut else "stale", haircut=engine.rules.market.stale_haircut))
    if value.book.scope == "account":
        notes.append(say("called_together"))
    return _why(value, loans.required_ratio.item(row), notes, curve, risk, say)


def explain_account(engine: Engine, value: Valuation, row: int, language: Language) -> responses.Why:
    accounts, policy = value.accounts, engine.rules.margin.policy
    say, reason = _sayer(value, accounts, row, language), Reason(accounts.reason[row])
    risk = None if reason == Reason.CONTRACT else account_risk(engine, value, row)
    curve = risk.curve if risk else None
    if policy in ("fixed", "portfolio") or reason in (Reason.CONTRACT, Reason.MAX_DAILY_RISE):
        notes = _how_set(curve, value, accounts, row, say) + _risk(risk, say)
    elif reason == Reason.FIXED:
        notes = [_reason(value, reason, say), say("not_modelled")]
    else:
        notes = [say("mean"), say(f"largest.{reason.name.lower()}")]
        notes += [say("blind")] if accounts.blind[row] else []
    notes += _since(value, accounts, row, row, say)
    if (value.contracts.is_loan() & (value.contracts.account_row == row)).any():
        notes.append(say("own_ratios"))
    return _why(value, accounts.required_ratio.item(row), notes, curve, risk, say)


def _sayer(value: Valuation, table: Margined, row: int, language: Language) -> Say:
    """Every note may use the ratio and the settings of `margin`."""
    fields = value.rules.margin.model_dump() | {"ratio": table.required_ratio.item(row)}
    say = partial(words_in(language), **fields)
    return lambda key, **more: say(f"note.{key}", **more)


def _why(
    value: Valuation, ratio: float, notes: list[str], curve: Curve | None, risk: AccountRisk | None, say: Say
) -> responses.Why:
    margin = value.rules.margin
    fields = {
        "ratio": ratio,
        "notes": [*notes, say("equity")] if margin.formula == "equity" else notes,
        "curve": curve and records(curve._asdict(), value.book.clients, value.book.symbols),
        "drivers": risk and list(map(asdict, risk.drivers)),
    }
    return responses.Why.model_validate(margin.model_dump() | fields)


def _how_set(curve: Curve | None, value: Valuation, table: Margined, row: int, say: Say) -> list[str]:
    if curve:
        return _read_from(curve, value, table, row, say)
    reason = Reason(table.reason[row])
    notes = [say("stays") if reason in _OF_A_CURVE else _reason(value, reason, say)]
    return [*notes, say("blind")] if table.blind[row] else notes


def _risk(risk: AccountRisk | None, say: Say) -> list[str]:
    if risk is None or risk.curve is None:
        return []
    notes = [say("risk", market=round(risk.market_volatility, 3), own=round(risk.own_volatility, 3))]
    first, *others = risk.drivers
    if others:
        weight, share = round(abs(first.weight), 3), round(first.risk_share, 3)
        notes.append(say("driver", symbol=first.symbol, weight=weight, share=share))
    return notes


def _read_from(curve: Curve, value: Valuation, table: Margined, row: int, say: Say) -> list[str]:
    """The curve is that of the last close, and the ratio may be older: say only what the curve bears out."""
    ratio, reason = table.required_ratio[row], Reason(table.reason[row])
    # As the chart has it.
    target, chances = value.rules.margin.target_cpnr, np.round(curve.cpnr, 6)
    meeting = curve.ratio[~(chances > target)]
    least = meeting[0] if len(meeting) else np.inf
    is_borne_out = {
        Reason.MODEL: np.isclose(least, ratio),
        Reason.FLOOR: np.isclose(least, ratio) and least == curve.ratio[0],
        Reason.CAP: not len(meeting) and np.isclose(curve.ratio[-1], ratio),
        Reason.MAX_DAILY_RISE: min(least, curve.ratio[-1]) > ratio,
    }.get(reason, False)
    if is_borne_out:
        notes = [_reason(value, reason, say)]
    elif np.isclose(least, ratio):
        notes = [_reason(value, Reason.MODEL, say)]
    else:
        notes = [say("older", least=least) if len(meeting) else say("older_and_none_meets")]

    nearest = np.abs(curve.ratio - ratio).argmin()
    at, cpnr = curve.ratio[nearest], chances[nearest]
    if table.blind[row] and (is_borne_out or np.isnan(cpnr)):
        return [*notes, say("blind")]
    if np.isnan(cpnr):
        return [*notes, say("no_chance", at=at)]
    return [*notes, say("over_target" if cpnr > target else "within_target", at=at, cpnr=cpnr)]


def _reason(value: Valuation, reason: Reason, say: Say) -> str:
    margin = value.rules.margin
    flat = say("flat" if margin.floor <= margin.fixed_ratio <= margin.cap else "flat_within_bounds")
    return say(f"set_by.{reason.name.lower()}", flat=flat, points=f"{margin.max_daily_rise * 100:g}")


def _since(value: Valuation, table: Margined, row: int, account_row: int, say: Say) -> list[str]:
    if (called_day := value.accounts.called_day[account_row]) != NEVER:
        return [say("frozen", date=date_of(called_day))]
    if table.ratio_day[row] == value.book.day:
        return [say("changed", previous=table.previous_ratio[row])]
    return []
