-- Each argument is one job, with as many keys as it has charges. The reply has an item for each:
-- its packed answers, or a list holding an error. Nothing is written until every job is decided.

-- Action 2 is a dry run: a charge that takes nothing.
local CHARGE, REFUND, RESET, JOIN, LEAVE = 1, 3, 4, 5, 6
local UNBOUND, AS_FOUND = 1, 2
local CHARGE_SIZE = PARAMS_SIZE + 45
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
  local params, mode, cost, extra, limit, interval, max_delay, withheld, time =
    unpack('<c39BI4I4I4dddd', job, at)
  return {
    key = key,
    params = read_params(params),
    mode = mode,
    cost = cost,
    extra = extra, -- further units wanted for a lease
    limit = limit, -- with the interval, the params after warm-up and adaptation
    interval = interval,
    max_delay = max_delay,
    withheld = withheld, -- the debt of a bucket that has no key
    time = time, -- a refund's mark, or how late a charge is for its turn
    state = false,
    verdict = PASS,
    wait = 0,
  }
end

local function check(charge, clock)
  local state = open_state(charge, clock)
  charge.state = state
  if charge.mode == AS_FOUND then
    charge.limit, charge.interval = state.params.limit, state.params.interval
  elseif state.params ~= charge.params then
    convert(state, charge.params)
    -- As in memory, it is never left with more than a key that was absent.
    state.debt = max(state.debt, charge.withheld)
  end
  if charge.cost > charge.limit then
    charge.verdict = NEVER
  elseif charge.cost > 0 then
    charge.verdict, charge.wait = state.algorithm.check(state, charge)
    if charge.verdict == REFUSE then
      charge.wait = until_forgotten_at_most(state, charge.wait)
    end
  end
end

-- A lease gets a quarter of what is left, so batches shrink as the bucket empties. The last
-- few requests' worth go in one, since each further call would serve almost nobody.
local function lease(state, charge)
  local left = max(charge.limit - bucket.usage(state, charge), 0)
  local granted = min(charge.extra, max(floor(left / 4), min(left, 64 * charge.cost)))
  bucket.charge(state, granted, charge)
  return granted
end

local function commit(charge, admitted)
  local state, taken, granted = charge.state, 0, 0
  if admitted and charge.verdict == PASS and charge.cost > 0 then
    state.algorithm.charge(state, charge.cost, charge, charge.time)
    state.carried_since, state.forget_at, state.changed = 0, 0, true
    taken, granted = 1, charge.extra > 0 and lease(state, charge) or 0
  end
  local used, until_next = state.algorithm.usage(state, charge)
  local ends = expiry(state)
  local waiting = state.waiting > 0 and min(bucket.still_waiting(state), MAX_UNITS) or 0
  return pack('<BBI4I4I4I4dddd', charge.verdict, taken, granted, min(used, MAX_UNITS), charge.limit,
    waiting, charge.wait, until_forgotten_at_most(state, until_next), ends, (ends - state.now) * 1000)
end

-- The actions that change a key with nothing to decide.
local function amend(action, charge, clock)
  if action == RESET then
    new_state(charge.key, charge.params, clock.now)
  end
  local state = open_state(charge, clock)
  if action == REFUND then
    if state.params ~= charge.params then
      convert_refund(state, charge)
    end
    state.algorithm.refund(state, charge)
  elseif action == JOIN and state.params.is_bucket then
    state.waiting, state.idle = bucket.still_waiting(state) + charge.cost, 0
  elseif action == LEAVE then
    state.waiting = max(state.waiting - charge.cost, 0)
  end
  state.changed = true
end

local function run(job, first_key)
  local action, given_time, at = unpack('<Bd', job)
  local clock, charges = read_clock(given_time), {}
  for index = 1, floor(#job / CHARGE_SIZE) do
    charges[index] = read_charge(job, at + (index - 1) * CHARGE_SIZE, KEYS[first_key + index - 1])
  end

  if action >= REFUND then
    for _, charge in ipairs(charges) do
      amend(action, charge, clock)
    end
    return ''
  end

  local admitted, answers = action == CHARGE, ''
  for index = 1, #charges do
    local charge = charges[index]
    check(charge, clock)
    admitted = admitted and (charge.verdict == PASS or charge.mode == UNBOUND)
  end
  for index = 1, #charges do
    answers = answers .. commit(charges[index], admitted)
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
for _, state in pairs(states) do
  if state.changed then
    write_state(state)
  end
end
return replies
