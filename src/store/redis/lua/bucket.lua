-- Token and leaky buckets. The state is the debt: the ticks until the bucket is full again.

local bucket = {}

function bucket.clear(state)
  state.debt = 0
end

function bucket.read(state, stored)
  state.debt = unpack('<d', stored, STATE_OFFSET + 1)
end

function bucket.write(state, header, ttl)
  redis.call('SET', state.key, header .. pack('<d', state.debt), 'PX', ttl)
end

function bucket.advance(state, elapsed)
  state.debt = max(state.debt - elapsed * 1000 / state.params.tick, 0)
end

function bucket.expiry(state)
  return state.now + ceil(state.debt * state.params.tick / 1000)
end

function bucket.check(state, charge)
  local tick = state.params.tick
  local shortfall = max(state.debt - (charge.limit - charge.cost) * charge.interval, 0)
  local delay, until_room = ceil(shortfall * tick), 0
  if state.params.kind == LEAKY_BUCKET then
    delay, until_room = ceil(state.debt * tick), delay
  end
  local wait = max(until_room, delay - charge.max_delay)
  if wait > 0 then
    return REFUSE, wait
  end
  return PASS, delay
end

function bucket.charge(state, units, rate)
  state.debt = state.debt + units * rate.interval
end

-- The whole units in use, and the wait until one more is free.
function bucket.usage(state, rate)
  local used = ceil(state.debt / rate.interval)
  if used == 0 then
    return 0, 0
  end
  local debt_with_one_more_free = (min(used, rate.limit) - 1) * rate.interval
  return used, ceil((state.debt - debt_with_one_more_free) * state.params.tick)
end

function bucket.refund(state, charge)
  -- Rounding can move the same expiry by one microsecond.
  if charge.only_if_last and bucket.expiry(state) > charge.mark + 1 then
    return
  end
  local params = state.params
  local worth = charge.cost * params.interval * (charge.interval / charge.params.interval)
  -- What has refilled since the charge is back already, and must not come back twice.
  local outstanding = max(charge.mark - state.now, 0) * 1000 / params.tick
  state.debt = max(state.debt - min(worth, outstanding), 0)
end

-- The same units of debt, whole and fractional, in another bucket's params.
function bucket.convert(state, to)
  local interval = state.params.interval
  local whole = floor(state.debt / interval)
  local fraction = max(state.debt - whole * interval, 0) / interval
  state.debt = whole * to.interval + floor(fraction * to.interval)
end
