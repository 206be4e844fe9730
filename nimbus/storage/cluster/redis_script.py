"""The script that pays a batch of bills in Redis, and the form of its arguments and its reply.

It does the arithmetic of `domain/limits/`, and a test checks that the results agree. Lua's numbers
are doubles, which are exact below 2^53. So a bucket's debt is split into whole tokens and the units
that are left over, and time into seconds and microseconds. No product then passes that bound.
"""

from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any

import msgspec

from nimbus.domain.limits.bucket import SECOND_US, Meter
from nimbus.domain.limits.charging import Charge
from nimbus.domain.limits.plans import Counter
from nimbus.domain.limits.quota import (
    DAY_SECONDS,
    DAY_US,
    MONTH_US,
    MOST_DAYS_AHEAD,
    Quota,
    period_around,
)
from nimbus.domain.limits.sharing import Decided
from nimbus.storage.cluster.redis_sharing import CONTESTS

Bill = tuple[Charge, int]
"""A charge, and how many requests want to pay it."""
KnownQuota = Callable[[str, str], Quota]
"""Gives what a node knows of a workspace's quota. The script takes it if it is the newer."""
_REPLY = msgspec.msgpack.Decoder(tuple[list[int], list[tuple[int, int, int]]])

SCRIPT = f"""
local SECOND, fmod, floor, min = {SECOND_US}, math.fmod, math.floor, math.min
local now, today = tonumber(ARGV[1]), tonumber(ARGV[2])
-- A full bucket needs no entry. With a caller's own time, Redis cannot tell when that will be.
local spare_seconds = now and 120 or 1
if not now then
  local time = redis.call('TIME')
  now = time[1] * SECOND + time[2]
end

local function divide(number, divisor)
  local rest = fmod(number, divisor)
  return (number - rest) / divisor, rest
end

{CONTESTS}
local function read_bucket(key, window, size)
  local stored = redis.call('GET', key)
  if not stored then return 0, 0 end
  local limit, units, updated = struct.unpack('<ddd', stored)
  local tokens, old_window = 0, 60
  if #stored > 24 then  -- Nimbus 0.1.0 stored the first three
    tokens, old_window = struct.unpack('<dd', stored, 25)
  end
  local token = old_window * SECOND
  if now > updated then
    local seconds, micros = divide(now - updated, SECOND)
    local whole, rest = divide(seconds * limit, old_window)
    tokens, units = tokens - whole, units - rest * SECOND - micros * limit
  end
  local carry, rest = divide(units, token)
  tokens, units = tokens + carry, rest
  if units < 0 then tokens, units = tokens - 1, units + token end
  if tokens < 0 then return 0, 0, stored end
  if window ~= old_window then
    units, rest = divide(units * window, old_window)
    if rest > 0 then units = units + 1 end
  end
  if tokens >= size then return size, 0, stored end
  return tokens, units, stored
end

local function read_quota(key, first_of_month, spent, day, earlier)
  if day > today + {MOST_DAYS_AHEAD} then day = today end
  local stored = redis.call('GET', key)
  if stored then
    local own_spent, own_day, own_earlier = struct.unpack('<ddd', stored)
    if own_day > today + {MOST_DAYS_AHEAD} then own_day = today end
    if own_day > day or (own_day == day and own_spent > spent) then
      spent, day, earlier = own_spent, own_day, own_earlier
    end
  end
  if day >= today then return spent, day, earlier end
  if day < first_of_month then spent = 0 end
  return spent, today, spent
end

-- Each due gives three figures: a bucket's whole tokens, its units and 0, or those of a quota.
-- A contested bucket also has a grant: the due's number, the tokens offered, and the wait.
local found, count, grants = {{}}, 0, {{}}
for _, bill in ipairs(cmsgpack.unpack(ARGV[3])) do
  local times, dues, first, rooms = bill[1], bill[2], count, {{}}
  for place, due in ipairs(dues) do
    local key, price, shadow, size, window = due[1], due[2], due[3], due[5], due[6]
    local whole, part, earlier, left = 0, 0, 0, 0
    if window > 0 then
      local stored
      whole, part, stored = read_bucket(key, window, size)
      left = size - whole - (part > 0 and 1 or 0)
      if stored and #stored > 40 and due[7] then
        due.contest = read_contest(due, stored)
        if due.contest and price > 0 then left = offer(due.contest, whole, part) end
        due.offered = left
      end
    else
      local is_daily = due[7]
      whole, part, earlier = read_quota(key, unpack(due, 8))
      left = math.max(size - whole + (is_daily and earlier or 0), 0)
    end
    found[count + 1], found[count + 2], found[count + 3], count = whole, part, earlier, count + 3
    rooms[place] = price > 0 and divide(left, price) or times
    if not shadow then times = min(times, rooms[place]) end
  end
  for place, due in ipairs(dues) do
    local key, price, limit, window, last = due[1], due[2], due[4], due[6], first + 3 * place
    local whole, part = found[last - 2] + price * min(times, rooms[place]), found[last - 1]
    if window > 0 then
      local seconds = floor((whole + 1) * window / limit) + 1 + spare_seconds
      local packed = struct.pack('<ddddd', limit, part, now, whole, window)
      local is_short = rooms[place] == times and times < bill[1] and price > 0
      local contest = due.contest
      if contest and price > 0 then
        local wait = settle(contest, whole, part, price * times, is_short)
        grants[#grants + 1] = {{last / 3 - 1, due.offered, wait}}
      elseif is_short and due[7] then
        contest = open_contest(due)
        settle(contest, whole, part, 0, true)
      end
      if contest then
        seconds = math.max(seconds, seconds_left(contest))
        packed = packed .. pack_contest(contest)
      end
      redis.call('SET', key, packed, 'EX', seconds)
    else
      redis.call('SET', key, struct.pack('<ddd', whole, part, found[last]), 'EX', {DAY_SECONDS})
    end
  end
end
return cmsgpack.pack({{found, grants}})
"""


def encode_bills(bills: Sequence[Bill], known: KnownQuota, now_us: int) -> tuple[int, bytes]:
    """Return the script's arguments that follow the time."""
    today, listed = now_us // DAY_US, []
    month = period_around(today, MONTH_US)
    for charge, times in bills:
        workspace_id, dues = charge.workspace_id, list[tuple[object, ...]]()
        for limit, subject in charge.dues:
            key = (
                f"nimbus:{subject}"
                if subject == workspace_id
                else f"nimbus:{workspace_id}:{subject}"
            )
            price = charge.cost if limit.counts_cost else charge.fee
            due = key, price, limit.shadow, limit.limit, limit.burst or limit.limit
            if limit.is_shared:
                dues.append((*due, limit.window_us // SECOND_US, charge.sharer_id))
            elif limit.counter is Meter:
                dues.append((*due, limit.window_us // SECOND_US))
            else:
                figures = known(workspace_id, subject).figures
                dues.append((*due, 0, limit.window_us == DAY_US, month.start, *figures))
        listed.append((times, dues))
    return today, msgspec.msgpack.encode(listed)


def decode_counters(bills: Sequence[Bill], reply: bytes, now_us: int) -> list[list[Counter]]:
    found, grants = _REPLY.decode(reply)
    figures = iter(found)
    triples = zip(figures, figures, figures, strict=True)
    counters: list[list[Any]] = [
        [
            Meter(limit.limit, whole * limit.window_us + part, now_us, limit.window_us, limit.burst)
            if limit.counter is Meter
            else Quota(whole, part, earlier)
            for (limit, _), (whole, part, earlier) in zip(charge.dues, triples, strict=False)
        ]
        for charge, _ in bills
    ]
    if grants:
        in_order = list(chain.from_iterable(counters))
        for number, tokens, wait_seconds in grants:
            in_order[number].contest = Decided(tokens, wait_seconds)
    return counters
