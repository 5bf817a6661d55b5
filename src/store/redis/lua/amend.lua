-- Changes to a key that have nothing to decide.

local function define_amendments()
  local amendments = {}

  local floor, max, min = math.floor, math.max, math.min

  -- Charges units whether or not they fit, up to the cap on debt: see bucket.rs.
  function amendments.overdraw(state, units, limit, interval)
    local MAX_OVERDRAFT = 30 * 86400e9
    if state.list then
      window.overdraw(state, units, limit)
    else
      local deepest = limit * interval + max(limit * interval, MAX_OVERDRAFT / state.tick)
      state.debt, state.idle = min(state.debt + floor(units * interval), deepest), 0
    end
    state.is_changed = true
  end

  -- As `overdraw`, for a cost that comes after the fact: see `BoxedState::charge_late`.
  function amendments.charge_late(state, units, limit, interval)
    if state.forget_at and (state.list or natural_expiry(state) <= state.forget_at) then
      state.carried_since, state.forget_at = nil, nil
    end
    amendments.overdraw(state, units, limit, interval)
    if state.forget_at then
      local paid_off = max(state.carried_since, state.now) + units * interval * state.tick / 1000
      state.carried_since = min(paid_off, natural_expiry(state))
    end
  end

  -- Takes `ticks` from a bucket's debt. Unless they `are_carried`, they are those of late charges.
  function amendments.relieve(state, ticks, are_carried)
    state.debt = max(state.debt - ticks, 0)
    if state.forget_at and state.carried_since > state.now and not are_carried then
      state.carried_since = max(state.carried_since - ticks * state.tick / 1000, state.now)
    end
  end

  -- Whether the key's usage, less what is excused, is above `room`.
  local function is_over(state, excuses_key, room)
    local quota = read_params(state.params)
    local used = state.list and window.usage(state, quota.limit) or ceil(state.debt / quota.interval)
    excuses = excuses or define_excuses()
    return used - (excuses.total(excuses_key, state)) > room
  end

  local function reset(key, params, kind, tick, withheld, history_key, excuses_key)
    -- A reset also mends a key of the wrong type.
    local is_readable, before = false, nil
    if history_key then
      is_readable, before = pcall(open_state, key, params, kind, tick, 0)
    end
    if is_readable then
      history = history or define_history()
      history.note_reset(history_key, before)
    end
    local state = open_state(key, params, kind, tick, withheld, '')
    state.is_changed = true
    if excuses_key then
      excuses = excuses or define_excuses()
      excuses.clear(excuses_key, state)
    end
  end

  -- Runs the commands that a reset does not, so that a fault in the ACL shows at start-up.
  local function try_commands(key)
    call('GETRANGE', key, '0', '0')
    call('PEXPIRE', key, '1000')
    call('SET', key, '', 'PX', '1000')
    call('SETRANGE', key, '0', '')
  end

  -- Does `action` to each of a job's items. Only a change of a ban, or a claim of alerts, has an answer.
  function amendments.apply(job, at, key_index, last_key_index, action)
    local RESET, JOIN, LEAVE, TRY_COMMANDS, SET_BAN, CLAIM_ALERTS = 4, 5, 6, 7, 9, 10
    local answers = ''
    while key_index <= last_key_index do
      -- A strike's `limit` is the most that the key can be using for the refused cost to fit.
      local params, kind, _, _, sides, cost, _, _, limit, tick, _, _, withheld, _, id, more, next_at =
        unpack(ITEM, job, at)
      local key = KEYS[key_index]
      local history_key, excuses_key, ban_key, next_key_index = keys_beside(key_index, sides)

      if action == RESET then
        reset(key, params, kind, tick, withheld, history_key, excuses_key)
      elseif action == TRY_COMMANDS then
        try_commands(key)
      elseif action == CLAIM_ALERTS then
        local state = open_state(key, params, kind, tick, withheld)
        answers = claim_alerts(state, params, excuses_key, KEYS[next_key_index], more, id)
        next_key_index = next_key_index + 1
      elseif action == JOIN or action == LEAVE then
        local state = open_state(key, params, kind, tick, withheld)
        if action == JOIN and not state.list then
          state.waiting, state.idle = (state.waiting and still_waiting(state) or 0) + cost, 0
        elseif action == LEAVE and state.waiting then
          state.waiting = max(state.waiting - cost, 0)
        end
        state.is_changed = true
      else
        local time_left, is_started = 0, false
        if excuses_key and not is_over(open_state(key, params, kind, tick, withheld), excuses_key, limit) then
          time_left = ban_time_left(ban_key)
        else
          time_left, is_started = change_ban(ban_key, more, action == SET_BAN)
        end
        answers = pack(ANSWER, 0, is_started and TAKEN or 0, 0, 0, 0, 0, 0, 0, 0, 0, time_left * 1000, '')
      end
      at, key_index = next_at, next_key_index
    end
    return true, answers
  end

  return amendments
end
