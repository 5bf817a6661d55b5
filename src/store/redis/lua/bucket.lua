-- Token and leaky buckets. The state is the debt: the ticks until the bucket is full again.
--
-- While requests wait for it, two more fields follow, which releases before them ignore: the units
-- that are waiting on all nodes, and the ticks for which the bucket has been full.

local bucket = {}

function bucket.clear(state)
  state.debt, state.waiting, state.idle = 0, 0, 0
end

function bucket.read(state, stored)
  state.debt = unpack('<d', stored, STATE_OFFSET + 1)
  if #stored >= STATE_OFFSET + 24 then
    state.waiting, state.idle = unpack('<dd', stored, STATE_OFFSET + 9)
  end
end

function bucket.write(state, header, ttl)
  local queue = state.waiting > 0 and pack('<dd', state.waiting, state.idle) or ''
  redis.call('SET', state.key, header .. pack('<d', state.debt) .. queue, 'PX', ttl)
end

function bucket.advance(state, elapsed)
  local ticks = elapsed * 1000 / state.params.tick
  local idle = max(ticks - state.debt, 0)
  state.debt, state.idle = max(state.debt - ticks, 0), state.idle + idle
end

-- The units that are waiting, less any whose turn has passed unused, as a dead node's does.
function bucket.still_waiting(state)
  return max(state.waiting - floor(state.idle / state.params.interval), 0)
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

-- A request that is `late` for its turn, in nanoseconds, is counted as of then.
function bucket.charge(state, units, rate, late)
  local backdated = min(state.idle, (late or 0) / state.params.tick)
  if state.waiting > 0 then
    state.idle = state.idle - backdated
    state.waiting = bucket.still_waiting(state)
  end
  local debt = state.debt + units * rate.interval - backdated
  state.debt, state.idle = max(debt, 0), max(-debt, 0)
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
  local params = state.params
  local stretch = charge.params.is_bucket and charge.interval / charge.params.interval or 1
  local worth = charge.cost * params.interval * stretch
  -- What has refilled since the charge is back already, and must not come back twice.
  local outstanding = max(charge.time - state.now, 0) * 1000 / params.tick
  state.debt = max(state.debt - min(worth, outstanding), 0)
end

-- The same units of debt, whole and fractional, in another bucket's params.
function bucket.convert(state, to)
  local interval = state.params.interval
  local whole = floor(state.debt / interval)
  local fraction = max(state.debt - whole * interval, 0) / interval
  state.debt = whole * to.interval + floor(fraction * to.interval)
  state.idle = 0
end
