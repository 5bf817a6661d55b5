-- One node's late writes to one key: see journal/. The node sends each until it hears back, so a
-- marker holds the number of the last one that was made.
--
-- Each is made as of its own moment, unless the key has been written since. A late write is no
-- admission, so `admitted_at` keeps the time that the key is stored with from moving on.

local function define_write_back()
  local max, min = math.max, math.min
  local CHARGE, REFUND, GIVE_BACK = 1, 2, 3
  local HOUR, DAY = 3600e6, 86400e6
  -- A node's marker is kept for this long at most, unless the node has been failing to reach Redis.
  local MARKER_LIFETIME = HOUR

  amendments = amendments or define_amendments()
  history = history or define_history()

  -- Opens the key as it was `age` ago, or when it was last written if that is later.
  local function open_as_of(age, key, params, withheld)
    local quota, present, is_real = read_params(params), clock, is_redis_clock
    -- A bucket that is still filling is known only as of now.
    if age > 0 and withheld == 0 then
      clock, is_redis_clock = present - age, false
    end
    local is_ok, state = pcall(open_state, key, params, quota.kind, quota.tick, withheld)
    clock, is_redis_clock = present, is_real
    return is_ok and state or error(state, 0)
  end

  -- When units that were taken at `moment` stop counting in a list. It `is_own` if `calendar` is the list's.
  local function expiry_in_list(state, moment, is_own)
    local list, ends = state.list, window.expiry(state)
    if list.segments ~= 1 or ends <= state.now then
      return window.expiry_of_charge(list, moment)
    end
    -- A fixed window that is open holds them, unless theirs had ended before it began. It may follow
    -- a calendar that this job does not know, whose periods are not all of one length.
    local slack = list.period == 30 * DAY and 2 * DAY + HOUR or list.period % DAY == 0 and HOUR or 0
    local is_earlier = moment < ends - list.period - slack
    if is_own and not is_earlier then
      -- Under a new anchor, theirs can end soon after the open one began. It must have ended.
      is_earlier = window.expiry_of_charge(list, moment) <= min(ends - list.period + slack, clock + state.skew)
    end
    return is_earlier and 0 or ends
  end

  -- Whether a key that is in other params takes those of a late charge.
  local function yields(state, params, replaced, admitted_at, is_admission)
    local latest = state.admitted_at or state.now
    if expiry(state) <= state.now or latest < admitted_at then
      return true
    elseif not is_admission then
      return state.params == replaced
    end
    -- Only a test's clock makes two admissions simultaneous. The slower quota loses no usage.
    return latest == admitted_at
      and (state.params == replaced or read_params(params).span > read_params(state.params).span)
  end

  -- Returns the mark of the units, which are charged only if `is_new`.
  local function charge(target, state, write, is_new, marks)
    local params, replaced, is_admission, admitted_at, still_counting, boundaries =
      unpack('<c39Bc0BddBc0', write.more)
    -- A time below zero is an age.
    admitted_at = admitted_at < 0 and clock + state.skew + admitted_at + 1 or admitted_at
    calendar = boundaries

    local was_empty = expiry(state) <= state.now
    if is_new and state.params ~= params and yields(state, params, replaced, admitted_at, is_admission == 1) then
      local latest = state.admitted_at or state.now
      local moment, from_pace, to_pace, ends =
        convert(target.key, state, params, target.withheld, target.history_key, target.excuses_key)
      for number, mark in pairs(moment and marks or {}) do
        marks[number] = select(2, history.carry(0, mark, moment, from_pace, to_pace, ends))
      end
      state.admitted_at = latest
    end
    if is_new and state.admitted_at and state.params == params then
      state.admitted_at = was_empty and admitted_at or max(state.admitted_at, admitted_at)
    end

    local quota, moment = read_params(state.params), clock + state.skew - write.age
    if not state.list then
      local units = write.units
      if still_counting >= 0 then
        -- The node has worked out how much of it would have refilled by now.
        state, units = open_as_of(0, target.key, params, target.withheld), still_counting
      end
      if is_new then
        amendments.charge_late(state, units, quota.limit, quota.interval * write.stretch)
      end
      return natural_expiry(state)
    end

    calendar = state.params == params and boundaries or ''
    local ends = expiry_in_list(state, min(moment, state.now), state.params == params)
    if ends <= state.now or write.units == 0 then
      return 0
    elseif not is_new then
      -- The age was measured anew, so a log's entry may be a little before this.
      return state.list.is_log and is_redis_clock and ends - 1e6 or ends
    elseif state.list.segments == 1 or moment >= state.now and ends >= window.expiry(state) then
      amendments.charge_late(state, write.units, quota.limit, 0)
      return natural_expiry(state)
    end
    window.insert(state.list, min(write.units, 2 ^ 32 - 1 - window.usage(state, quota.limit)), ends)
    state.carried_since, state.forget_at, state.is_changed = nil, nil, true
    return ends
  end

  -- Returns whether any of the units still counted.
  local function refund(target, state, write, marks)
    -- A stamp of zero says that the mark is the number of a charge that comes earlier in this job.
    local mark, charged_at = unpack('<dd', write.more)
    local units, is_carried = write.units, false
    if charged_at == 0 then
      mark = marks[mark] or 0
    else
      units, mark, is_carried = history.follow(target.history_key, units, mark, charged_at)
    end
    if mark <= state.now or units == 0 then
      return false
    elseif state.list then
      window.refund(state.list, units, mark)
    else
      -- What has refilled since the charge is back already, and must not come back twice.
      local ticks = units * read_params(state.params).interval * write.stretch
      amendments.relieve(state, min(ticks, (mark - state.now) * 1000 / state.tick), is_carried)
    end
    state.is_changed = true
    return true
  end

  -- Frees the newest units that were in use at the write's moment.
  local function give_back(state, write)
    local quota, since = read_params(state.params), write.age - (clock + state.skew - state.now)
    if expiry(state) <= state.now then
      return
    end
    calendar = ''
    -- The key has been written since, by more than a round trip, and its newer units are not meant.
    local is_overtaken = since > 1e6
    if not state.list then
      local most = is_overtaken and max(quota.span - since, 0) * 1000 / state.tick or math.huge
      amendments.relieve(state, min(write.units * quota.interval * write.stretch, most), false)
    elseif not is_overtaken then
      window.give_back(state.list, write.units)
    else
      local ends = expiry_in_list(state, state.now - since, false)
      if ends > state.now then
        window.refund(state.list, write.units, ends)
      end
    end
    state.is_changed = true
  end

  -- Returns where the job and its keys go on, and the marks of its charges.
  return function(job, at, key_index)
    local params, withheld, sides, is_delayed, count, next_at = unpack('<c39dBBH', job, at)
    local history_key, excuses_key, _, marker_index = keys_beside(key_index, sides)
    local key, marker_key = KEYS[key_index], KEYS[marker_index]
    local target = { key = key, withheld = withheld, history_key = history_key, excuses_key = excuses_key }

    local is_unread = not states[key]
    local state = open_as_of(clock, key, params, withheld)
    if is_unread and withheld == 0 then
      state.admitted_at = state.now
    end

    local last_made = tonumber(read_beside(marker_key)) or 0
    local newest, marks, charges = last_made, {}, {}
    for _ = 1, count do
      local write = {}
      local kind, number, least_age
      kind, number, write.units, write.age, least_age, write.stretch, write.more, next_at =
        unpack('<BdddddBc0', job, next_at)
      -- A write with no number is sent only once.
      local is_new = number == 0 or number > last_made
      local needs_marker = true
      state = open_as_of(write.age, key, params, withheld)
      if kind == CHARGE and least_age > 0 and history.was_reset_within(history_key, least_age) then
        -- Had it come in time, the reset would have ended it.
        marks[number], charges[#charges + 1] = 0, number
      elseif kind == CHARGE then
        marks[number] = charge(target, state, write, is_new, marks)
        charges[#charges + 1] = number
      elseif is_new and kind == REFUND then
        -- One that comes too late, as most idle leases' do, would do nothing if it came again either.
        needs_marker = refund(target, state, write, marks)
      elseif is_new and kind == GIVE_BACK then
        give_back(state, write)
      elseif is_new and excuses_key then
        excuses = excuses or define_excuses()
        local id, firm = unpack('<dd', write.more)
        excuses.set(excuses_key, state, id, write.units, natural_expiry(state))
        excuses.set(excuses_key, state, -id, firm, natural_expiry(state))
      end
      newest = needs_marker and max(newest, number) or newest
    end

    state = open_as_of(0, key, params, withheld)
    if newest > last_made then
      local lifetime = max(read_params(state.params).span, natural_expiry(state) - state.now)
      write_beside(marker_key, string.format('%d', newest), is_delayed == 1 and lifetime or min(lifetime, MARKER_LIFETIME))
    end
    for index, number in ipairs(charges) do
      charges[index] = pack('<d', marks[number])
    end
    return next_at, marker_index + 1, table.concat(charges)
  end
end
