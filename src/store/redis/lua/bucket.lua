-- Token and leaky buckets. The state is the debt: the ticks until the bucket is full again.

local bucket = {}

function bucket.clear(account)
  account.debt = 0
end

function bucket.read(account, stored)
  account.debt = unpack('<d', stored, STATE_OFFSET + 1)
end

function bucket.write(account, header, ttl)
  redis.call('SET', account.key, header .. pack('<d', account.debt), 'PX', ttl)
end

function bucket.advance(account, elapsed)
  account.debt = max(account.debt - elapsed * 1000 / account.terms.tick, 0)
end

function bucket.expiry(account)
  return account.now + ceil(account.debt * account.terms.tick / 1000)
end

function bucket.judge(account, charge)
  local tick = account.terms.tick
  local shortfall = max(account.debt - (charge.limit - charge.cost) * charge.interval, 0)
  local delay, until_room = ceil(shortfall * tick), 0
  if account.terms.kind == LEAKY_BUCKET then
    delay, until_room = ceil(account.debt * tick), delay
  end
  local wait = max(until_room, delay - charge.patience)
  if wait > 0 then
    return REFUSE, wait
  end
  return PASS, delay
end

function bucket.charge(account, units, rate)
  account.debt = account.debt + units * rate.interval
end

-- The whole units in use, and the wait until one more is free.
function bucket.standing(account, rate)
  local used = ceil(account.debt / rate.interval)
  if used == 0 then
    return 0, 0
  end
  local debt_with_one_more_free = (min(used, rate.limit) - 1) * rate.interval
  return used, ceil((account.debt - debt_with_one_more_free) * account.terms.tick)
end

function bucket.credit(account, charge)
  -- Rounding can move the same expiry by one microsecond.
  if charge.only_if_last and bucket.expiry(account) > charge.mark + 1 then
    return
  end
  local terms = account.terms
  local worth = charge.cost * terms.interval * (charge.interval / charge.terms.interval)
  -- What has refilled since the charge is back already, and must not come back twice.
  local outstanding = max(charge.mark - account.now, 0) * 1000 / terms.tick
  account.debt = max(account.debt - min(worth, outstanding), 0)
end

-- The same units of debt, whole and fractional, in another bucket's terms.
function bucket.convert(account, to)
  local interval = account.terms.interval
  local whole = floor(account.debt / interval)
  local fraction = max(account.debt - whole * interval, 0) / interval
  account.debt = whole * to.interval + floor(fraction * to.interval)
end
