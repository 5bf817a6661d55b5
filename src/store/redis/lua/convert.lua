-- Moves a key to new params, keeping the units that are in use. See boxed.rs.

-- Tells the key's history and excuses, where those are given. If units have moved, it returns the
-- rest of the arguments for `history.carry`.
local function convert(key, state, params, withheld, history_key, excuses_key)
  local from, to = read_params(state.params), read_params(params)
  local was_bucket, is_bucket = not state.list, to.kind <= LEAKY_BUCKET
  local from_pace, to_pace = from.interval * from.tick / 1000, to.interval * to.tick / 1000
  local used = was_bucket and ceil(state.debt / from.interval) or window.usage(state, from.limit)
  local now, since = state.now, state.carried_since or state.now
  if used == 0 or since > now and not is_bucket then
    state.carried_since, state.forget_at = nil, nil
  else
    state.forget_at = math.max(state.forget_at or expiry(state), math.min(since, now) + to.span)
    state.carried_since = since > now and now + (since - now) / from_pace * to_pace or since
  end
  -- Even if the request is refused, so that the usage drains at the rate its wait assumes.
  state.is_changed = state.is_changed or used > 0

  local has_moved = used > 0
  if was_bucket and is_bucket then
    local whole = math.floor(state.debt / from.interval)
    local fraction = math.max(state.debt - whole * from.interval, 0) / from.interval
    state.debt = whole * to.interval + math.floor(fraction * to.interval)
  elseif is_bucket then
    state.debt, state.list = used * to.interval, false
  elseif from.kind ~= to.kind or from.period ~= to.period or from.segments ~= to.segments then
    window = window or define_window()
    state.debt, state.waiting, state.list = 0, nil, window.open(key, params, '')
    if used > 0 then
      window.charge(state, used)
    end
  else
    has_moved = false
  end
  state.params, state.tick, state.idle, state.admitted_at = params, to.tick, 0, nil
  -- As in memory, it is never left with more than a key that was absent.
  state.debt = math.max(state.debt, withheld)

  if has_moved then
    local ends = natural_expiry(state)
    if history_key then
      history = history or define_history()
      history.note_change(history_key, state, from_pace, to_pace, ends)
    end
    if excuses_key then
      excuses = excuses or define_excuses()
      excuses.carry(excuses_key, state, ends)
    end
    return now, from_pace, to_pace, ends
  end
end
