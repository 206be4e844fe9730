"""The limits as the docs state them, in exact fractions and calendar dates, with nothing clever."""

import math
from collections import Counter
from datetime import UTC, date, datetime, time, timedelta
from fractions import Fraction


def _period_end(window, day):
    midnight = datetime.combine(day, time(), UTC)
    if window == "day":
        return int((midnight + timedelta(days=1)).timestamp())
    return int((midnight.replace(day=28) + timedelta(days=4)).replace(day=1).timestamp())


class _Bucket:
    def __init__(self):
        self.spent, self.rate, self.at = Fraction(0), 0, 0

    def look(self, limit, now):
        self.size = limit.burst or limit.limit
        self.spent = min(self.size, max(0, self.spent - max(0, now - self.at) * self.rate))
        self.rate, self.at = Fraction(limit.limit * 10**6, limit.window_us), now

    def wait(self, price):
        return max(0, math.ceil((self.spent + price - self.size) / self.rate))

    def reset_at(self):
        return math.ceil(self.at + self.spent / self.rate)


class _Quota:
    def __init__(self):
        self.by_day, self.today = Counter(), date.min

    def look(self, limit, now):
        self.size, self.at = limit.limit, now
        self.today = max(self.today, datetime.fromtimestamp(math.floor(now), UTC).date())
        self.first = self.today if limit.window == "day" else self.today.replace(day=1)
        self.ends_at = _period_end(limit.window, self.today)

    @property
    def spent(self):
        return sum(cost for day, cost in self.by_day.items() if day >= self.first)

    @spent.setter
    def spent(self, total):
        self.by_day[self.today] += total - self.spent

    def wait(self, price):
        return math.ceil(self.ends_at - self.at) if price and self.spent + price > self.size else 0

    def reset_at(self):
        return self.ends_at


class Reference:
    def __init__(self):
        self.counters = {}
        self.would_refuse = 0

    def pay(self, charge, now_us):
        """Return the refusing limit's name and the wait, or two Nones, and the headers' figures."""
        now, dues = Fraction(now_us, 10**6), []
        for limit, subject in charge.dues:
            counter = self.counters.setdefault(subject, _Quota() if limit.is_quota else _Bucket())
            counter.look(limit, now)
            price = charge.cost if limit.counts_cost else charge.fee
            dues.append((limit, counter, price, counter.wait(price)))
        real = [due for due in dues if not due[0].shadow]
        if refusing := [due for due in real if due[3]]:
            wait = max(due[3] for due in refusing)
            own = [due for due in refusing if not due[0].counts_cost]
            is_own = own and max(due[3] for due in own) == wait
            limit, counter, *_ = own[0] if is_own else max(refusing, key=lambda due: due[3])
            return limit.name, wait, _figures(limit, counter)
        for _, counter, price, wait in dues:
            counter.spent += 0 if wait else price
            self.would_refuse += wait > 0
        figures = [_figures(limit, counter) for limit, counter, *_ in real]
        return None, None, min(figures, key=lambda each: each[1], default=None)


def _figures(limit, counter):
    return limit.limit, max(0, math.floor(counter.size - counter.spent)), counter.reset_at()


def max_min(supply, demands):
    """Give the smallest demand what it asks or an equal share, and divide the rest likewise."""
    shares = {}
    for name in sorted(demands, key=demands.get):
        shares[name] = min(demands[name], supply / (len(demands) - len(shares)))
        supply -= shares[name]
    return shares
