-- A state is one key's count, with the params it was counted in. Each is read once in a call,
-- however many requests meet it, and written once at the end if it has changed.
--
-- A bucket's count is its `debt`, the ticks until it is full again, and `idle` is the ticks for
-- which it has been full. A window's is its `list`. These fields are nil on most keys:
--
--   waiting                    the units that wait for a bucket, on all nodes
--   carried_since, forget_at   set while the usage is from other params: see `Carried` in boxed.rs
--   admitted_at                when the key was last charged in time, if only late writes have come since
--   filling_time               the least time for which the key must be kept

local states, window = {}, nil
-- The time of the job in hand, and whether that is Redis's and not a test's.
local clock, is_redis_clock
-- Redis's own time, made different for each step of a call, so that it orders a charge and a reset.
local stamp

-- When the state runs out if no usage is forgotten, as none is once the key has been served again.
local function natural_expiry(state)
  return state.list and window.expiry(state) or state.now + ceil(state.debt * state.tick / 1000)
end

local function expiry(state)
  local natural = natural_expiry(state)
  return state.forget_at and math.min(natural, math.max(state.forget_at, ceil(state.carried_since))) or natural
end

-- A key's state as of now, in whatever params it was last counted in. One that is absent starts in
-- `params`, whose kind and tick follow, with a debt of `withheld`. Giving `stored` replaces what the
-- key holds.
local function open_state(key, params, kind, tick, withheld, stored)
  local filling_time = withheld > 0 and withheld * tick / 1000
  local state = states[key]
  if stored or not state then
    local now, skew, carried_since, forget_at, debt = clock, 0, 0, 0, stored and 0 or withheld
    stored = stored or values[key] or call('GETRANGE', key, '0', FIRST_READ_END)
    local size, found = #stored, params
    if size >= STATE_OFFSET + 8 then
      found, now, skew, carried_since, forget_at, debt = unpack('<c39ddddd', stored)
    end
    if found ~= params then
      local other = read_params(found)
      params, kind, tick = found, other.kind, other.tick
    end
    if kind < 1 or kind > SLIDING_LOG or size > 0 and size < STATE_OFFSET + 8 then
      error('a key under this prefix holds a value of the wrong type', 0)
    end
    -- A ninth field would double the table's size.
    state = {
      params = params, tick = tick, now = now, skew = skew, debt = debt, idle = 0, list = false,
      is_changed = false,
    }
    if kind > LEAKY_BUCKET then
      window = window or define_window()
      state.debt, state.list = 0, window.open(key, params, stored)
    elseif size >= STATE_OFFSET + 24 then
      state.waiting, state.idle = unpack('<dd', stored, STATE_OFFSET + 9)
    end
    if forget_at > 0 then
      state.carried_since, state.forget_at = carried_since, forget_at
    end
    states[key] = state
  end
  if filling_time then
    -- While absent keys are short of tokens, a fuller one must not be allowed to become absent.
    state.filling_time = math.max(state.filling_time or 0, filling_time)
  end

  local elapsed = clock + state.skew - state.now
  if elapsed > 0 then
    state.now = state.now + elapsed
    if state.list then
      window.advance(state)
    else
      -- A very slow bucket's debt has no room for part of a tick, and rounding must shorten no wait.
      local ticks = elapsed * 1000 / state.tick
      local debt = state.debt - (state.tick > 1 and ticks - ticks % 1 or ticks)
      if debt < 0 then
        debt, state.idle = 0, state.idle - debt
      end
      state.debt = debt
    end
  elseif elapsed < 0 and is_redis_clock then
    -- Time that runs backwards is no time. After a failover it can be far behind, and waiting for
    -- it to catch up would freeze the limit, so the state runs on from where it was, by a skew.
    state.skew, state.is_changed = state.skew - elapsed, true
  end
  if state.forget_at and state.forget_at <= state.now then
    -- Only the late charges are left.
    local debt = math.min(math.max(state.carried_since - state.now, 0) * 1000 / state.tick, state.debt)
    state.carried_since, state.forget_at, state.waiting, state.debt, state.idle = nil, nil, nil, debt, 0
    state.list = state.list and window.open(key, state.params, '')
  end
  if state.skew > 0 and expiry(state) <= state.now then
    state.now, state.skew = clock, 0
  end
  return state
end

-- The units that are waiting, less any whose turn has passed unused, as a dead node's does.
local function still_waiting(state)
  return math.max(state.waiting - math.floor(state.idle / read_params(state.params).interval), 0)
end
