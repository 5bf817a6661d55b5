-- Changes to a key that have nothing to decide.

local function define_amendments()
  local amendments = {}

  local max, min = math.max, math.min
  local REFUND, JOIN, LEAVE = 3, 5, 6

  -- Restates a refund's units and mark for a key that has moved to other params: see refund.rs.
  local function convert_refund(state, from, to, units, mark)
    if state.list and from.kind == to.kind and from.period == to.period and from.segments == to.segments then
      return units, mark
    end
    local since = state.carried_since or state.now
    local lasted = max(mark - since, 0)
    local in_use = from.kind <= LEAKY_BUCKET and lasted * 1000 / from.tick / from.interval
      or (lasted > 0 and from.limit or 0)
    units = min(units, ceil(in_use))
    if not state.list then
      return units, since + in_use * to.interval * to.tick / 1000
    end
    -- A fixed window may follow a calendar that this job does not know. If it is open, it holds them.
    calendar = ''
    local still_counts = to.segments == 1 or window.expiry_of_charge(state.list, since) > state.now
    return still_counts and units or 0, nil
  end

  -- `interval` is the one that the units were charged at, after warm-up.
  local function refund(state, params, units, interval, mark)
    local from, to = read_params(params), read_params(state.params)
    if params ~= state.params then
      units, mark = convert_refund(state, from, to, units, mark)
    end
    if state.list then
      return window.refund(state.list, units, mark)
    end
    local stretch = from.kind <= LEAKY_BUCKET and interval / from.interval or 1
    -- What has refilled since the charge is back already, and must not come back twice.
    local outstanding = max(mark - state.now, 0) * 1000 / to.tick
    state.debt = max(state.debt - min(units * to.interval * stretch, outstanding), 0)
  end

  function amendments.apply(action, state, params, units, interval, mark)
    if action == REFUND then
      refund(state, params, units, interval, mark)
    elseif action == JOIN and not state.list then
      state.waiting, state.idle = (state.waiting and still_waiting(state) or 0) + units, 0
    elseif action == LEAVE and state.waiting then
      state.waiting = max(state.waiting - units, 0)
    end
    state.is_changed = true
  end

  -- Charges units whether or not they fit, up to the cap on debt: see bucket.rs.
  function amendments.overdraw(state, units, limit, interval)
    local MAX_OVERDRAFT = 30 * 86400e9
    if state.list then
      window.overdraw(state, units, limit)
    else
      local deepest = limit * interval + max(limit * interval, MAX_OVERDRAFT / state.tick)
      state.debt, state.idle = min(state.debt + math.floor(units * interval), deepest), 0
    end
    state.carried_since, state.forget_at, state.is_changed = nil, nil, true
  end

  function amendments.give_back(state, units, interval)
    if state.list then
      window.give_back(state.list, units)
    else
      state.debt = max(state.debt - units * interval, 0)
    end
    state.is_changed = true
  end

  -- Charges units that were admitted earlier, and count for `lifetime` more.
  local function charge_late(state, quota, units, lifetime)
    local list = state.list
    if not list then
      return amendments.overdraw(state, units, quota.limit, quota.interval)
    end
    -- The middle of its segment, so that a node whose clock is a little off names the same one.
    local moment = state.now + lifetime - list.period
    if not list.is_log then
      moment = moment + math.floor(list.period / list.segments / 2)
    end
    local ends = window.expiry_of_charge(list, min(moment, state.now))
    if ends > state.now then
      window.insert(list, units, ends)
    end
  end

  -- Charges what a node admitted during an outage. The node sends each admission until it hears
  -- back, so a marker under a key of its own holds the number of the last one that was charged.
  -- Returns where the job goes on.
  function amendments.write_back(job, at, key, marker_key, markers)
    local params, boundaries, withheld, count, next_at = unpack('<c39Bc0dH', job, at)
    calendar = boundaries
    local quota = read_params(params)
    local state = open_state(key, params, quota.kind, quota.tick, withheld)
    local marker = markers[marker_key]
      or { number = tonumber(call('GETRANGE', marker_key, '0', '19')) or 0, lifetime = 0 }
    for _ = 1, count do
      local number, units, lifetime
      number, units, lifetime, next_at = unpack('<ddd', job, next_at)
      marker.lifetime = max(marker.lifetime, lifetime)
      if number > marker.number then
        if state.params ~= params then
          convert(key, state, params, withheld)
        end
        charge_late(state, quota, units, lifetime)
        state.carried_since, state.forget_at, state.is_changed = nil, nil, true
        marker.number, markers[marker_key] = number, marker
      end
    end
    return next_at
  end

  -- Runs the commands that a reset does not, so that a fault in the ACL shows at start-up.
  function amendments.try_commands(key)
    call('GETRANGE', key, '0', '0')
    call('PEXPIRE', key, '1000')
    call('SET', key, '', 'PX', '1000')
    call('SETRANGE', key, '0', '')
  end

  return amendments
end
