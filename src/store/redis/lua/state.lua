-- An state is one key's state with the params it was counted in. Each is read once in a call,
-- however many requests meet it, and written once at the end if it has changed.

local states, window = {}, nil

local function set_params(state, params)
  window = window or (not params.is_bucket and define_window())
  state.params, state.algorithm = params, params.is_bucket and bucket or window
end

local function clear(state, params)
  set_params(state, params)
  state.carried_since, state.forget_at, state.waiting = 0, 0, 0
  state.algorithm.clear(state)
end

local function make_state(key, now, skew, carried_since, forget_at)
  local state = {
    key = key,
    now = now,
    skew = skew,
    -- Both are set while the usage is from other params: see `Carried` in boxed.rs.
    carried_since = carried_since,
    forget_at = forget_at,
    -- Naming the rest here saves growing the table.
    params = false,
    algorithm = false,
    debt = 0,
    waiting = 0,
    idle = 0,
    changed = false,
    filling_time = 0,
    ttl_margin = 0,
  }
  states[key] = state
  return state
end

local function new_state(key, params, now)
  local state = make_state(key, now, 0, 0, 0)
  clear(state, params)
  return state
end

local function read_state(key)
  -- Enough for a window of eight entries.
  local stored = redis.call('GETRANGE', key, '0', '222')
  if stored == '' then
    return nil
  elseif #stored < STATE_OFFSET + 8 or stored:byte() < 1 or stored:byte() > SLIDING_LOG then
    error('a key under this prefix holds a value of the wrong type', 0)
  end
  local params, now, skew, carried_since, forget_at = unpack('<c39dddd', stored)
  local state = make_state(key, now, skew, carried_since, forget_at)
  set_params(state, read_params(params))
  state.algorithm.read(state, stored)
  return state
end

local function expiry(state)
  local natural = state.algorithm.expiry(state)
  return state.forget_at > 0 and min(natural, state.forget_at) or natural
end

local function write_state(state)
  local header = pack('<c39dddd',
    state.params.text, state.now, state.skew, state.carried_since, state.forget_at)
  local lifetime = max(expiry(state) - state.now, state.filling_time)
  lifetime = lifetime + state.waiting * state.params.interval * state.params.tick / 1000
  local ttl = string.format('%d', ceil(lifetime / 1000) + state.ttl_margin)
  state.algorithm.write(state, header, ttl)
end

-- Time that runs backwards is no time. After a failover it can be far behind, and waiting for it
-- to catch up would freeze the limit, so the state runs on from where it was, by a skew.
local function advance(state, clock)
  local elapsed = clock.now + state.skew - state.now
  if elapsed > 0 then
    state.now = state.now + elapsed
    state.algorithm.advance(state, elapsed)
  elseif elapsed < 0 and clock.is_redis then
    state.skew, state.changed = state.skew - elapsed, true
  end
  if state.forget_at > 0 and state.forget_at <= state.now then
    clear(state, state.params)
  end
  if state.skew > 0 and expiry(state) <= state.now then
    state.now, state.skew = clock.now, 0
  end
end

-- Moves to new params, keeping the units that are in use.
local function convert(state, to)
  local from = state.params
  local used = state.algorithm.usage(state, from)
  if used == 0 then
    local waiting = to.is_bucket and state.waiting or 0
    clear(state, to)
    state.waiting = waiting
    return
  end
  local since, forget_at = state.carried_since, state.forget_at
  if forget_at == 0 then
    since, forget_at = state.now, expiry(state)
  end
  if from.is_bucket and to.is_bucket then
    bucket.convert(state, to)
  elseif from.kind ~= to.kind or from.period ~= to.period or from.segments ~= to.segments then
    clear(state, to)
    state.algorithm.charge(state, used, to)
  end
  set_params(state, to)
  state.carried_since, state.forget_at = since, max(forget_at, since + to.span)
  -- Even if the request is refused, so that the usage drains at the rate its wait assumes.
  state.changed = true
end

-- The charge's state as of now, in whatever params it was last counted in.
local function open_state(charge, clock)
  local state = states[charge.key] or read_state(charge.key)
  if state then
    advance(state, clock)
  else
    state = new_state(charge.key, charge.params, clock.now)
    state.debt = charge.withheld
  end
  -- While absent keys are short of tokens, a fuller one must not be allowed to become absent.
  state.filling_time = max(state.filling_time, charge.withheld * charge.params.tick / 1000)
  state.ttl_margin = clock.ttl_margin
  return state
end

-- Restates a refund for a key that has moved to other params: see refund.rs.
local function convert_refund(state, charge)
  local from, to = charge.params, state.params
  if not to.is_bucket and from.kind == to.kind and from.period == to.period
    and from.segments == to.segments then
    return
  end
  local since = state.forget_at > 0 and state.carried_since or state.now
  local lasted = max(charge.time - since, 0)
  local units = from.is_bucket and lasted * 1000 / from.tick / from.interval
    or (lasted > 0 and from.limit or 0)
  charge.cost, charge.is_carried = min(charge.cost, ceil(units)), true
  if to.is_bucket then
    charge.time = since + units * to.interval * to.tick / 1000
  elseif window.expiry_of_charge(to, since) <= state.now then
    charge.cost = 0
  end
end

local function until_forgotten_at_most(state, wait)
  return state.forget_at > 0 and min(wait, (state.forget_at - state.now) * 1000) or wait
end
