-- One job's charges, as a two-phase commit: each is checked on the way in, and committed on the way
-- out if they all passed. A bucket's arithmetic is written in line, and a window's is in window.lua.

-- The time until the key is using no more than `units`, at the pace of `interval`.
local function until_down_to(state, units, interval)
  local wait
  if state.list then
    wait = window.wait(state, 0, units)
  else
    wait = math.max(ceil((state.debt - units * interval) * state.tick), 0)
  end
  if state.forget_at then
    local late = (state.carried_since - state.now) * 1000 - units * interval * state.tick
    wait = math.min(wait, ceil(math.max((state.forget_at - state.now) * 1000, late)))
  end
  return wait
end

-- Returns whether the job is admitted, and the packed answers from this charge on.
local function decide(job, at, key_index, last_key_index, is_admitted)
  local PASS, REFUSE, NEVER = 0, 1, 2
  local UNBOUND, AS_FOUND, ALWAYS_LISTED = 1, 2, 4
  local TAKE, CHECK, OVERDRAW, UNCOUNTED = 0, 1, 2, 3
  local MAX_UNITS = 2 ^ 32 - 1
  -- With no ban or alert, an open request is listed only if its key has room for fewer than this many like it.
  local LAST_REQUESTS = 64

  -- `cost` must fit, and `units` are then taken. `extra` is further units wanted for a lease.
  -- `limit` and `interval` are after warm-up and any reserve.
  -- `late` is how late the charge is for its turn.
  -- `id` is that of a request which stays open, and `more` a calendar's boundaries or a cap's statement.
  local params, kind, role, effect, sides, cost, units, extra, limit, tick, interval, max_delay, withheld, late, id,
    more, next_at = unpack(ITEM, job, at)
  local key, next_key_index, later_answers, ban = KEYS[key_index], key_index + 1, '', 0
  local is_bound, is_as_found = role % 2 ~= UNBOUND, role % 4 >= AS_FOUND

  local history_key, excuses_key, ban_key
  if sides > 0 then
    history_key, excuses_key, ban_key, next_key_index = keys_beside(key_index, sides)
    ban = ban_key and ban_time_left(ban_key) * 1000 or 0
    is_admitted = is_admitted and (ban == 0 or not is_bound)
  end
  if effect == UNCOUNTED then
    if next_key_index <= last_key_index then
      is_admitted, later_answers = decide(job, next_at, next_key_index, last_key_index, is_admitted)
    end
    return is_admitted, pack(ANSWER, PASS, 0, 0, 0, 0, 0, 0, 0, 0, 0, ban, later_answers)
  end

  if kind == IN_FLIGHT then
    slots = slots or define_slots()
    local cap, fits = slots.check(key, more, cost, limit, is_as_found)
    is_admitted = is_admitted and (fits or not is_bound)
    if next_key_index <= last_key_index then
      is_admitted, later_answers = decide(job, next_at, next_key_index, last_key_index, is_admitted)
    end
    local is_taken = is_admitted and fits and effect == TAKE and ban == 0 and units > 0
    return is_admitted, slots.commit(cap, is_taken and units, params, ban_key ~= nil, ban, later_answers)
  end

  -- Bring the key into the charge's params. A read leaves it in its own, and brings only its limit.
  calendar = more
  local state, flags = open_state(key, params, kind, tick, withheld), 0
  if state.params ~= params then
    local is_in_use = expiry(state) > state.now
    if is_as_found and (is_in_use or effect == CHECK) or effect == CHECK and is_in_use then
      local found = read_params(state.params)
      flags, tick, interval, max_delay, more = IN_OTHER_PARAMS, found.tick, found.interval, 0, ''
      kind, limit, calendar = 0, is_as_found and found.limit or limit, ''
    elseif effect == CHECK then
      local stored = state
      state = open_state(key, params, kind, tick, withheld, '')
      states[key] = stored
    else
      convert(key, state, params, withheld, history_key, excuses_key)
    end
  end

  -- Check. With a pass, `wait` is the delay.
  local list, verdict, wait, granted = state.list, PASS, 0, 0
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
    if effect == OVERDRAW and is_admitted and cost > 0 and flags % 2 ~= TAKEN then
      amendments = amendments or define_amendments()
      amendments.charge_late(state, cost, limit, interval)
      -- A refusal's wait is for the same cost again, on top of this one.
      flags, is_final = flags + TAKEN, verdict == PASS
    end
  until is_final

  is_admitted = is_admitted and (verdict == PASS or not is_bound)
  if next_key_index <= last_key_index then
    is_admitted, later_answers = decide(job, next_at, next_key_index, last_key_index, is_admitted)
  end

  -- Commit.
  if is_admitted and verdict == PASS and effect == TAKE and ban == 0 then
    if units == 0 then
      -- An estimate of nothing leaves the count as it is.
    elseif units ~= cost then
      calendar, amendments = more, amendments or define_amendments()
      amendments.overdraw(state, units, limit, interval)
    elseif list then
      calendar = more
      window.charge(state, cost)
    else
      -- A request that is late for its turn is counted as of then.
      local backdated = late > 0 and math.min(state.idle, late / tick) or 0
      if state.waiting then
        state.idle = state.idle - backdated
        state.waiting = still_waiting(state)
      end
      local debt = state.debt + cost * interval - backdated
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
    if units > 0 then
      if state.forget_at or state.admitted_at then
        state.carried_since, state.forget_at, state.admitted_at = nil, nil, nil
      end
      state.is_changed = true
    end
    flags = TAKEN
    if excuses_key and (ban_key or role >= ALWAYS_LISTED) then
      excuses = excuses or define_excuses()
      excuses.admit(excuses_key, state, id, units, granted, interval)
    end
  end

  -- Answer with the whole units in use, and the wait until one more is free.
  local debt, used, until_next = state.debt, 0, 0
  if list then
    used, until_next = window.usage(state, limit)
  elseif debt > 0 then
    used = ceil(debt / interval)
    until_next = ceil((debt - ((used < limit and used or limit) - 1) * interval) * tick)
  end
  if excuses_key and verdict == REFUSE and flags % 2 ~= TAKEN then
    -- A refusal leases nothing, so that field says how much may yet come back.
    excuses = excuses or define_excuses()
    granted = math.min((select(2, excuses.total(excuses_key, state))), MAX_UNITS)
  elseif excuses_key and not ban_key and role < ALWAYS_LISTED and flags == TAKEN and id > 0
    and limit - used < LAST_REQUESTS * units then
    excuses = excuses or define_excuses()
    excuses.list(excuses_key, state, id, units)
    flags = TAKEN + LISTED
  end
  if state.forget_at and used > 0 then
    until_next = until_down_to(state, math.min(used, limit) - 1, interval)
    if verdict == REFUSE then
      wait = math.min(wait, until_down_to(state, kind == LEAKY_BUCKET and max_delay == 0 and 0 or limit - cost, interval))
    end
  end
  local waiting = state.waiting and math.min(still_waiting(state), MAX_UNITS) or 0
  local ends = expiry(state)
  return is_admitted, pack(ANSWER, verdict, flags, granted, used < MAX_UNITS and used or MAX_UNITS, limit, waiting,
    wait, until_next, ends, (ends - state.now) * 1000, ban, later_answers)
end
