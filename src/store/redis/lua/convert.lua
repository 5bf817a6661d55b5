-- Moves a key to new params, keeping the units that are in use. See boxed.rs.

local function convert(key, state, params, withheld)
  local from, to = read_params(state.params), read_params(params)
  local was_bucket, is_bucket = not state.list, to.kind <= LEAKY_BUCKET
  local used = was_bucket and ceil(state.debt / from.interval) or window.usage(state, from.limit)
  if used == 0 then
    state.carried_since, state.forget_at = nil, nil
  else
    local since, forget_at = state.carried_since or state.now, state.forget_at or expiry(state)
    state.carried_since, state.forget_at = since, math.max(forget_at, since + to.span)
    -- Even if the request is refused, so that the usage drains at the rate its wait assumes.
    state.is_changed = true
  end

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
  end
  state.params, state.tick, state.idle = params, to.tick, 0
  -- As in memory, it is never left with more than a key that was absent.
  state.debt = math.max(state.debt, withheld)
end
