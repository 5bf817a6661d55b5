-- Each argument is one job, with as many keys as it has charges. The reply has an item for each:
-- its packed answers, or a list holding an error. Nothing is written until every job is decided.

-- Action 2 is a dry run: a charge that takes nothing.
local CHARGE, CREDIT, RESET = 1, 3, 4
local SHADOW, AS_FOUND, ONLY_IF_LAST = 1, 2, 3
local CHARGE_SIZE = TERMS_SIZE + 45
local MAX_UNITS = 2 ^ 32 - 1

local redis_clock

local function read_clock(given)
  if given >= 0 then
    -- A test's clock may stand still while real time expires its keys.
    return { now = given, ttl_margin = 3600 * 1000 }
  elseif not redis_clock then
    local time = redis.call('TIME')
    redis_clock = { now = time[1] * 1e6 + time[2], ttl_margin = 1000, is_redis = true }
  end
  return redis_clock
end

local function read_charge(job, at, key)
  local terms, manner, cost, extra, limit, interval, patience, withheld, mark =
    unpack('<c39BI4I4I4dddd', job, at)
  return {
    key = key,
    terms = read_terms(terms),
    manner = manner,
    only_if_last = manner == ONLY_IF_LAST,
    cost = cost,
    extra = extra, -- further units wanted for a lease
    limit = limit, -- with the interval, the terms after warm-up and adaptation
    interval = interval,
    patience = patience,
    withheld = withheld, -- the debt of a bucket that has no key
    mark = mark,
    account = false,
    ruling = PASS,
    wait = 0,
  }
end

local function judge(charge, clock)
  local account = open_account(charge, clock)
  charge.account = account
  if charge.manner == AS_FOUND then
    charge.limit, charge.interval = account.terms.limit, account.terms.interval
  elseif account.terms ~= charge.terms then
    convert(account, charge.terms)
  end
  if charge.cost > charge.limit then
    charge.ruling = NEVER
  elseif charge.cost > 0 then
    charge.ruling, charge.wait = account.algorithm.judge(account, charge)
    if charge.ruling == REFUSE then
      charge.wait = until_forgotten_at_most(account, charge.wait)
    end
  end
end

-- A lease gets a quarter of what is left, so batches shrink as the bucket empties. The last
-- few requests' worth go in one, since each further call would serve almost nobody.
local function lease(account, charge)
  local left = max(charge.limit - bucket.standing(account, charge), 0)
  local granted = min(charge.extra, max(floor(left / 4), min(left, 64 * charge.cost)))
  bucket.charge(account, granted, charge)
  return granted
end

local function conclude(charge, admitted)
  local account, taken, granted = charge.account, 0, 0
  if admitted and charge.ruling == PASS and charge.cost > 0 then
    account.algorithm.charge(account, charge.cost, charge)
    account.carried_since, account.forget_at, account.changed = 0, 0, true
    taken, granted = 1, charge.extra > 0 and lease(account, charge) or 0
  end
  local used, until_next = account.algorithm.standing(account, charge)
  local ends = expiry(account)
  return pack('<BBI4I4I4dddd', charge.ruling, taken, granted, min(used, MAX_UNITS), charge.limit,
    charge.wait, until_forgotten_at_most(account, until_next), ends, (ends - account.now) * 1000)
end

local function run(job, first_key)
  local action, given_time, at = unpack('<Bd', job)
  local clock, charges = read_clock(given_time), {}
  for index = 1, floor(#job / CHARGE_SIZE) do
    charges[index] = read_charge(job, at + (index - 1) * CHARGE_SIZE, KEYS[first_key + index - 1])
  end

  if action == CREDIT or action == RESET then
    for _, charge in ipairs(charges) do
      if action == RESET then
        new_account(charge.key, charge.terms, clock.now)
      end
      local account = open_account(charge, clock)
      if action == CREDIT then
        account.algorithm.credit(account, charge)
      end
      account.changed = true
    end
    return ''
  end

  local admitted, answers = action == CHARGE, ''
  for index = 1, #charges do
    local charge = charges[index]
    judge(charge, clock)
    admitted = admitted and (charge.ruling == PASS or charge.manner == SHADOW)
  end
  for index = 1, #charges do
    answers = answers .. conclude(charges[index], admitted)
  end
  return answers
end

local replies, first_key = {}, 1
for index, job in ipairs(ARGV) do
  -- A key of the wrong type fails its own job and no other.
  local ok, reply = pcall(run, job, first_key)
  replies[index] = ok and reply or { tostring(type(reply) == 'table' and reply.err or reply) }
  first_key = first_key + floor(#job / CHARGE_SIZE)
end
for _, account in pairs(accounts) do
  if account.changed then
    write_account(account)
  end
end
return replies
