"""The model once more, slowly and by the book, for the compiled code to be checked against."""

from itertools import pairwise, product

import numpy as np


def plain_chain(closes, group):
    """Levels, the transition counts, the transition matrix, and the last state."""
    distinct = sorted(set(closes))
    levels = np.array([np.mean(distinct[at : at + group]) for at in range(0, len(distinct), group)])
    state_of = {price: rank // group for rank, price in enumerate(distinct)}
    counts = np.zeros((len(levels), len(levels)))
    for today, tomorrow in pairwise(closes):
        counts[state_of[today], state_of[tomorrow]] += 1
    moves = counts + np.diag(counts.sum(axis=1) == 0)
    return levels, counts, moves / moves.sum(axis=1, keepdims=True), state_of[closes[-1]]


def barriers(debt, cash, ratio, term, cash_rate, loan_rate):
    """The call barrier and the loss barrier on days 0 to `term`."""
    days = np.arange(term + 1)
    owed, held = debt * (1 + loan_rate) ** days, cash * (1 + cash_rate) ** days
    return ratio * owed - held, owed - held


def by_propositions(chain, call_barrier, loss_barrier):
    """Prob(B) and Prob(AB) by Propositions 3 and 4."""
    levels, _, matrix, start = chain
    term, today = len(call_barrier) - 1, np.eye(len(levels))[start]
    call, loss, uncalled, clear = 0.0, 0.0, 1.0, np.ones(len(levels), bool)
    for day in range(1, term + 1):
        called, lost = levels < call_barrier[day], levels < loss_barrier[day]
        if today[clear].sum() == 0:
            break
        hazard = (today * clear) @ matrix @ called / today[clear].sum()
        today = today @ matrix
        if hazard > 0:
            at_sale = (today * called) @ matrix if day < term else today
            call += uncalled * hazard
            loss += uncalled * hazard * at_sale[lost].sum() / today[called].sum()
        uncalled, clear = uncalled * (1 - hazard), ~called
    return call, loss


def by_every_path(chain, call_barrier, loss_barrier):
    """Prob(B) and Prob(AB) by following the loan along each path of the chain."""
    levels, _, matrix, start = chain
    term, call, loss = len(call_barrier) - 1, 0.0, 0.0
    for rest in product(range(len(levels)), repeat=term):
        path = (start, *rest)
        if calls := [day for day in range(1, term + 1) if levels[path[day]] < call_barrier[day]]:
            chance, sale = matrix[path[:-1], path[1:]].prod(), min(calls[0] + 1, term)
            call += chance
            loss += chance * (levels[path[sale]] < loss_barrier[sale])
    return call, loss
