-- One job's charges, as a two-phase commit: each is checked on the way in, and committed on the way
-- out if they all passed. A bucket's arithmetic is written in line, and a window's is in window.lua.

local amendments

-- Returns whether the job is admitted, and the packed answers from this charge on.
local function decide(job, at, key_index, last_key_index, action, is_admitted)
  local PASS, REFUSE, NEVER = 0, 1, 2
  local UNBOUND, AS_FOUND = 1, 2
  local DRY_RUN, RESET = 2, 4
  local MAX_UNITS = 2 ^ 32 - 1

  -- `limit` and `interval` are after warm-up. `extra` is further units wanted for a lease.
  -- `time` is a refund's mark, or how late a charge is for its turn.
  local params, kind, mode, cost, extra, limit, tick, interval, max_delay, withheld, time, next_at =
    unpack('<c39BBIIIddddd', job, at)
  local key = KEYS[key_index]
  local state = open_state(key, params, kind, tick, withheld, action == RESET and '')
  if action > DRY_RUN then
    amendments = amendments or define_amendments()
    amendments.apply(action, state, params, cost, interval, time)
    cost = 0
  end
  if mode == AS_FOUND or action > DRY_RUN and state.params ~= params then
    local found = read_params(state.params)
    limit, tick, interval = found.limit, found.tick, found.interval
  elseif state.params ~= params then
    convert(key, state, params, withheld)
  end
  local list, debt = state.list, state.debt

  -- Check. With a pass, `wait` is the delay.
  local verdict, wait = PASS, 0
  if cost > limit then
    verdict = NEVER
  elseif cost > 0 and list then
    wait = window.wait(state, cost, limit)
    verdict = wait > 0 and REFUSE or PASS
  elseif cost > 0 then
    local shortfall = debt - (limit - cost) * interval
    local delay, until_room = shortfall > 0 and ceil(shortfall * tick) or 0, 0
    if kind == LEAKY_BUCKET then
      delay, until_room = ceil(debt * tick), delay
    end
    if until_room > 0 or delay > max_delay then
      verdict, wait = REFUSE, math.max(until_room, delay - max_delay)
    else
      wait = delay
    end
  end

  is_admitted = is_admitted and (verdict == PASS or mode == UNBOUND)
  local later_answers = ''
  if key_index < last_key_index then
    is_admitted, later_answers = decide(job, next_at, key_index + 1, last_key_index, action, is_admitted)
  end

  -- Commit.
  local taken, granted = 0, 0
  if is_admitted and verdict == PASS and cost > 0 then
    if list then
      window.charge(state, cost)
    else
      -- A request that is late for its turn is counted as of then.
      local backdated = time > 0 and math.min(state.idle, time / tick) or 0
      if state.waiting then
        state.idle = state.idle - backdated
        state.waiting = still_waiting(state)
      end
      debt = debt + cost * interval - backdated
      if extra > 0 then
        -- A lease gets a quarter of what is left, so batches shrink as the bucket empties. The last
        -- few requests' worth go in one, since each further call would serve almost nobody.
        debt = math.max(debt, 0)
        local left = math.max(limit - ceil(debt / interval), 0)
        granted = math.min(extra, math.max(math.floor(left / 4), math.min(left, 64 * cost)))
        debt = debt + granted * interval
      end
      if debt < 0 then
        debt, state.idle = 0, -debt
      else
        state.idle = 0
      end
      state.debt = debt
    end
    if state.forget_at then
      state.carried_since, state.forget_at = nil, nil
    end
    taken, state.is_changed = 1, true
  end

  -- Answer with the whole units in use, and the wait until one more is free.
  local used, until_next = 0, 0
  if list then
    used, until_next = window.usage(state, limit)
  elseif debt > 0 then
    used = ceil(debt / interval)
    until_next = ceil((debt - ((used < limit and used or limit) - 1) * interval) * tick)
  end
  if state.forget_at then
    local until_forgotten = (state.forget_at - state.now) * 1000
    until_next = math.min(until_next, until_forgotten)
    wait = verdict == REFUSE and math.min(wait, until_forgotten) or wait
  end
  local waiting = state.waiting and math.min(still_waiting(state), MAX_UNITS) or 0
  local ends = expiry(state)
  return is_admitted, pack('<BBIIIIddddc0', verdict, taken, granted, used < MAX_UNITS and used or MAX_UNITS,
    limit, waiting, wait, until_next, ends, (ends - state.now) * 1000, later_answers)
end
