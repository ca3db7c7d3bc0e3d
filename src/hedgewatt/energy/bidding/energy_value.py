"""An estimate of what a unit of energy sold is worth in profit, so that even weights spread along the frontier.

The exact figure is the slope of the chord between the two ends of the frontier of profit against energy. Finding those
ends takes two solves, so they are estimated on one zone without lines, at each period's mean demand, from the rivals'
merit order.
"""

import numpy as np

from hedgewatt.arrays import Bools, Floats
from hedgewatt.energy.bidding.data import Market


def frontier_slope(market: Market, owned: Bools, max_bid: Floats, min_offer: float, cap: float) -> float:
    """Estimate the profit that the leader gives up per unit of energy gained, between the two ends of the frontier.

    `max_bid` is the highest bid of each of the leader's units, and `min_offer` a share of their capacity.
    """
    cost, capacity = market.units.columns["cost"], market.units.columns["capacity"]
    prices = np.unique(np.concatenate([cost, max_bid, [cap]]))[:, None]
    demand = market.demand_cases.mean("case").sum("zone").values[:, None]

    # By period and price: the most that the leader can sell, and whether the market can clear there.
    sold = np.minimum(demand - (cost < prices) @ (capacity * ~owned), (cost <= prices) @ (capacity * owned))
    enough = (sold + (cost <= prices) @ (capacity * ~owned) >= demand * (1 - 1e-9)) | (prices[:, 0] == cap)
    forced = min_offer * capacity[owned].sum() - (max_bid >= prices) @ capacity[owned]
    sold = sold.clip(0)
    clears = enough & (sold >= forced - 1e-9)

    # The two ends: the most profit, and the most profit among the prices that sell the most.
    order = np.argsort(cost[owned])
    made, spent = (np.append(0, np.cumsum(values[owned][order])) for values in (capacity, capacity * cost))
    profit = prices[:, 0] * sold - np.interp(sold, made, spent)
    sells_most = clears & (sold >= (sold * clears).max(axis=1, keepdims=True) * (1 - 1e-9))
    ends = [(np.arange(len(sold)), np.where(among, profit, -np.inf).argmax(axis=1)) for among in (clears, sells_most)]
    profit_gap, energy_gap = (market.hours.values @ (values[ends[0]] - values[ends[1]]) for values in (profit, -sold))
    if profit_gap > 0 and energy_gap > 1e-6 * (market.hours.values @ np.abs(demand[:, 0])):
        return float(profit_gap / energy_gap)
    return float(np.ptp(cost) or cap - cost[0] or 1)
