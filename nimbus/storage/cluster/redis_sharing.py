"""The part of the Redis script that does what `domain/limits/sharing.py` does, step for step.

A contest's totals follow the five figures of its bucket's entry, so an uncontested bucket costs no
further command. Its banks are in a hash, and their order is in one sorted set, where the marks of
full banks are made negative.
"""

from nimbus.domain.limits.sharing import (
    BANK_SECONDS,
    CALM_SECONDS,
    LEAST_SPREAD,
    MOST_DEALT,
    MOST_STEPS,
    OWN_BANKS,
    PARTS,
)

CONTESTS = f"""
local PARTS, FULL, max, ceil = {PARTS}, -2^40, math.max, math.ceil

local function new_contest(due)
  return {{
    banks = due[1] .. ' banks', order = due[1] .. ' order', price = due[2] * PARTS, limit = due[4],
    size = due[5] * PARTS, window = due[6], credential = due[7], count = 0, filling = 0, dealt = 0,
    in_filling = 0, in_full = 0, ends = 0, last = 0, last_level = 0, free = 0,
  }}
end

local function open_contest(due)
  local c = new_contest(due)
  redis.call('UNLINK', c.banks, c.order)
  return c
end

local function read_contest(due, stored)
  local c = new_contest(due)
  c.count, c.filling, c.dealt, c.in_filling, c.in_full, c.ends, c.last, c.last_level =
    struct.unpack('<dddddddd', stored, 41)
  if c.price == 0 then return c end
  local is_over = now >= c.ends or c.dealt > {MOST_DEALT}
  if not is_over and redis.call('EXISTS', c.banks, c.order) == 2 then return c end
end

local function pack_contest(c)
  return struct.pack(
    '<dddddddd', c.count, c.filling, c.dealt, c.in_filling, c.in_full, c.ends, c.last, c.last_level)
end

local function seconds_left(c) return max(ceil((c.ends - now) / SECOND), 0) + spare_seconds end

local function level_of(c, whole, part)
  return c.size - whole * PARTS - ceil(part / (c.window * SECOND / PARTS))
end

local function refill(c, seconds)
  return floor(min(seconds * c.limit * PARTS / c.window, c.size))
end

local function reserved(c) return c.in_filling + min(c.in_full, c.size / 2) end

-- Returns the bank's credit, the highest price that it was asked for, and its mark.
local function read_bank(c, name)
  local stored = redis.call('HGET', c.banks, name)
  if not stored then return 0, 0 end
  local mark, depth, dearest = struct.unpack('<ddd', stored)
  return mark < 0 and depth or depth - (mark - c.dealt), dearest, mark
end

-- Counts a bank in the totals, or with a sign of -1, out of them.
local function count_bank(c, sign, credit, mark)
  c.count = c.count + sign
  if mark < 0 then
    c.in_full = c.in_full + sign * credit
  else
    c.filling, c.in_filling = c.filling + sign, c.in_filling + sign * credit
  end
end

local function put_bank(c, name, credit, depth, dearest)
  local mark = credit == depth and FULL + divide(now, SECOND) or c.dealt + depth - credit
  count_bank(c, 1, credit, mark)
  redis.call('HSET', c.banks, name, struct.pack('<ddd', mark, depth, dearest))
  redis.call('ZADD', c.order, mark, name)
end

local function own_bank(c)
  local credit, dearest, mark = read_bank(c, c.credential)
  if mark or c.count < {OWN_BANKS} then return c.credential, credit, dearest, mark end
  local name = '#' .. tonumber(string.sub(redis.sha1hex(c.credential), 1, 6), 16) % {OWN_BANKS}
  return name, read_bank(c, name)
end

local function forget_idle(c)
  if c.count == c.filling then return end
  local lapsed = FULL + divide(now, SECOND) - 2 * max(c.window, 60)
  local names = redis.call('ZRANGEBYSCORE', c.order, '-inf', lapsed, 'LIMIT', 0, {MOST_STEPS})
  for _, name in ipairs(names) do
    count_bank(c, -1, read_bank(c, name), FULL)
    redis.call('HDEL', c.banks, name)
    redis.call('ZREM', c.order, name)
  end
end

local function deal(c, level)
  local overflow = 0
  if level == c.size then
    overflow = max(c.last_level + refill(c, (now - c.last) / SECOND) - c.size, 0)
  end
  for _ = 1, {MOST_STEPS} do
    if c.filling == 0 then break end
    local first = redis.call('ZRANGEBYSCORE', c.order, 0, '+inf', 'WITHSCORES', 'LIMIT', 0, 1)
    local name, mark = first[1], tonumber(first[2])
    local each = min(divide(max(level - reserved(c), 0) + overflow, c.filling), mark - c.dealt)
    overflow = max(overflow - each * c.filling, 0)
    c.dealt, c.in_filling = c.dealt + each, c.in_filling + each * c.filling
    if mark > c.dealt then break end
    local depth, dearest = read_bank(c, name)
    count_bank(c, -1, depth, mark)
    put_bank(c, name, depth, depth, dearest)
  end
  c.free = c.filling == 0 and max(level - reserved(c), 0) or 0
end

local function offer(c, whole, part)
  local level, price = level_of(c, whole, part), c.price
  forget_idle(c)
  deal(c, level)
  local _, credit = own_bank(c)
  local most = credit + c.free
  if credit >= 0 and most < price then
    local spread = min(c.in_filling, level - min(c.in_full, c.size / 2))
    local enough = min(max(refill(c, {BANK_SECONDS}), {LEAST_SPREAD} * price), c.size / 2)
    if level == c.size or spread - price >= enough then most = price end
  end
  return (divide(max(min(most, level), 0), PARTS))
end

local function settle(c, whole, part, paid, is_short)
  local level, price, wait = level_of(c, whole, part), c.price, 0
  local name, credit, dearest, mark = own_bank(c)
  if mark then count_bank(c, -1, credit, mark) end
  credit, dearest = credit - max(paid * PARTS - c.free, 0), max(dearest, price)
  local rivals = 1 + (is_short and c.filling or c.count)
  local depth = max(divide(refill(c, {BANK_SECONDS}), rivals), 2 * dearest, credit)
  put_bank(c, name, credit, depth, dearest)
  if is_short and c.count > 1 then
    local owed = max(price - credit, 0) * c.filling + (reserved(c) - level)
    wait = max(ceil(owed * c.window / (c.limit * PARTS)), 1)
  end
  if is_short or level < c.size / 2 then
    local refilled = ceil((price - level) * c.window / (c.limit * PARTS))
    c.ends = max(c.ends, now + (min(max(wait, refilled), 2 * c.window) + {CALM_SECONDS}) * SECOND)
  end
  c.last, c.last_level = now, level
  redis.call('EXPIRE', c.banks, seconds_left(c))
  redis.call('EXPIRE', c.order, seconds_left(c))
  return wait
end
"""
