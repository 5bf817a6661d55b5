-- One job's charges, as a two-phase commit: each is checked on the way in, and committed on the way
-- out if they all passed. A bucket's arithmetic is written in line, and a window's is in window.lua.

local amendments

-- Returns whether the job is admitted, and the packed answers from this charge on.
local function decide(job, at, key_index, last_key_index, action, is_admitted)
  local PASS, REFUSE, NEVER = 0, 1, 2
  local UNBOUND, AS_FOUND = 1, 2
  local TAKE, OVERDRAW, GIVE_BACK, BAN = 0, 2, 3, 4
  local DRY_RUN, RESET = 2, 4
  local MAX_UNITS = 2 ^ 32 - 1

  -- `limit` and `interval` are after warm-up. `extra` is further units wanted for a lease.
  -- `time` is a refund's mark, or how late a charge is for its turn.
  -- `more` is a calendar's boundaries, or a ban's terms.
  local params, kind, role, effect, cost, extra, limit, tick, interval, max_delay, withheld, time, more, next_at =
    unpack('<c39BBBIIIdddddBc0', job, at)
  local key, later_answers = KEYS[key_index], ''
  if effect == BAN then
    local time_left, is_started = answer_ban(key, action, more)
    is_admitted = is_admitted and (time_left == 0 or role == UNBOUND)
    if key_index < last_key_index then
      is_admitted, later_answers = decide(job, next_at, key_index + 1, last_key_index, action, is_admitted)
    end
    return is_admitted, pack('<BBIIIIddddc0', time_left > 0 and REFUSE or PASS, is_started and 1 or 0,
      0, 0, 0, 0, time_left * 1000, 0, 0, 0, later_answers)
  end

  calendar = more
  local state = open_state(key, params, kind, tick, withheld, action == RESET and '')
  if action > DRY_RUN then
    amendments = amendments or define_amendments()
    amendments.apply(action, state, params, cost, interval, time)
    cost = 0
  end
  if role == AS_FOUND or action > DRY_RUN and state.params ~= params then
    local found = read_params(state.params)
    limit, tick, interval = found.limit, found.tick, found.interval
  elseif state.params ~= params then
    convert(key, state, params, withheld)
  end
  if effect == GIVE_BACK then
    if is_admitted then
      amendments = amendments or define_amendments()
      amendments.give_back(state, cost, interval)
    end
    cost = 0
  end

  -- Check. With a pass, `wait` is the delay.
  local list, verdict, wait, taken, granted = state.list, PASS, 0, 0, 0
  repeat
    local is_final = true
    if cost > limit then
      verdict = NEVER
    elseif cost > 0 and list then
      wait = window.wait(state, cost, limit)
      verdict = wait > 0 and REFUSE or PASS
    elseif cost > 0 then
      local shortfall = state.debt - (limit - cost) * interval
      local delay, until_room = shortfall > 0 and ceil(shortfall * tick) or 0, 0
      if kind == LEAKY_BUCKET then
        delay, until_room = ceil(state.debt * tick), delay
      end
      if until_room > 0 or delay > max_delay then
        verdict, wait = REFUSE, math.max(until_room, delay - max_delay)
      else
        wait = delay
      end
    end
    if effect == OVERDRAW and is_admitted and cost > 0 and taken == 0 then
      amendments = amendments or define_amendments()
      amendments.overdraw(state, cost, limit, interval)
      -- A refusal's wait is for the same cost again, on top of this one.
      taken, is_final = 1, verdict == PASS
    end
  until is_final

  is_admitted = is_admitted and (verdict == PASS or role == UNBOUND)
  if key_index < last_key_index then
    is_admitted, later_answers = decide(job, next_at, key_index + 1, last_key_index, action, is_admitted)
  end

  -- Commit.
  local debt = state.debt
  if is_admitted and verdict == PASS and cost > 0 and effect == TAKE then
    if list then
      calendar = more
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
