-- Fixed windows, sliding windows and logs. The state is a list of entries, `first` to `last`,
-- each with the moment it stops counting and the running total of units up to it. A fixed
-- window is a sliding one with one segment. A long list is read and written in place.

-- Redis runs the whole script for each call, so these functions are made only if they are needed.
local function define_window()
  local window = {}

  local ENTRIES_OFFSET = STATE_OFFSET + 3 * 8
  local ENTRY_SIZE = 16
  -- A list up to this long comes with the first read, and is written whole.
  local SHORT = 8
  -- Running totals wrap here, well before a double would lose units.
  local WRAP = 2 ^ 48

  local function offset(index)
    return ENTRIES_OFFSET + (index - 1) * ENTRY_SIZE
  end

  -- Returns an entry's expiry and running total.
  local function entry(state, index)
    local written, at = state.written[index], offset(index)
    if written then
      return unpack('<dd', written)
    elseif at + ENTRY_SIZE <= #state.stored then
      return unpack('<dd', state.stored, at + 1)
    end
    return unpack('<dd', redis.call('GETRANGE', state.key, at, at + ENTRY_SIZE - 1))
  end

  local function set_entry(state, index, expiry, total)
    state.written[index] = pack('<dd', expiry, total % WRAP)
  end

  local function total_through(state, index)
    if index < state.first then
      return state.dropped
    end
    local _, total = entry(state, index)
    return total
  end

  local function units_through(state, index)
    return (total_through(state, index) - state.dropped) % WRAP
  end

  -- The first entry for which `holds` is true, as it is for all after it, or one past the last.
  local function search(state, holds)
    local low, high = state.first, state.last + 1
    local probe = low -- the answer is usually at the front
    while low < high do
      if holds(entry(state, probe)) then
        high = probe
      else
        low = probe + 1
      end
      probe = low <= state.first + 1 and low or floor((low + high) / 2)
    end
    return low
  end

  -- The wait until `units` of those in use have stopped counting.
  local function until_freed(state, units)
    local index = search(state, function(_, total)
      return (total - state.dropped) % WRAP >= units
    end)
    return (entry(state, index) - state.now) * 1000
  end

  function window.expiry_of_charge(params, now)
    if params.kind == SLIDING_LOG then
      return now + params.period
    end
    local into_period = now % params.period
    local segment = floor(into_period * params.segments / params.period)
    return now - into_period + ceil(segment * params.period / params.segments) + params.period
  end

  function window.clear(state)
    state.dropped, state.first, state.last = 0, 1, 0
    state.stored, state.written = '', {}
  end

  function window.read(state, stored)
    state.dropped, state.first, state.last = unpack('<ddd', stored, STATE_OFFSET + 1)
    state.stored, state.written = stored, {}
  end

  function window.write(state, header, ttl)
    local key, first, last = state.key, state.first, state.last
    local length = last - first + 1
    local entries = ''
    if length <= SHORT then
      for index = first, last do
        entries = entries .. pack('<dd', entry(state, index))
      end
    else
      for index, written in pairs(state.written) do
        redis.call('SETRANGE', key, offset(index), written)
      end
      if first <= length then
        redis.call('SETRANGE', key, 0, header .. pack('<ddd', state.dropped, first, last))
        redis.call('PEXPIRE', key, ttl)
        return
      end
      -- Over half of the value is dropped entries, so copying the rest is paid for.
      entries = redis.call('GETRANGE', key, offset(first), offset(last + 1) - 1)
    end
    redis.call('SET', key, header .. pack('<ddd', state.dropped, 1, length) .. entries, 'PX', ttl)
  end

  function window.expiry(state)
    return state.last < state.first and state.now or (entry(state, state.last))
  end

  function window.advance(state)
    if window.expiry(state) <= state.now then
      return window.clear(state)
    end
    local first = search(state, function(expiry)
      return expiry > state.now
    end)
    state.dropped, state.first = total_through(state, first - 1), first
  end

  function window.check(state, charge)
    local excess = units_through(state, state.last) + charge.cost - charge.limit
    if excess > 0 then
      return REFUSE, until_freed(state, excess)
    end
    return PASS, 0
  end

  function window.charge(state, units)
    local expiry, newest = window.expiry_of_charge(state.params, state.now), window.expiry(state)
    local total = total_through(state, state.last) + units
    if newest < expiry then
      state.last = state.last + 1
    end
    set_entry(state, state.last, max(expiry, newest), total)
  end

  -- The units in use, and the wait until one more is free.
  function window.usage(state, rate)
    local used = units_through(state, state.last)
    return used, used > 0 and until_freed(state, max(used - rate.limit, 0) + 1) or 0
  end

  function window.refund(state, charge)
    local found = charge.is_carried and state.first or search(state, function(expiry)
      return expiry >= charge.time
    end)
    if found > state.last or not (charge.is_carried or entry(state, found) == charge.time) then
      return
    end
    local held = units_through(state, found) - units_through(state, found - 1)
    local returned = min(held, charge.cost)
    -- An entry with nothing left is closed over.
    local gap = returned == held and 1 or 0
    for index = found + gap, state.last do
      local expiry, total = entry(state, index)
      set_entry(state, index - gap, expiry, total - returned)
    end
    state.last = state.last - gap
  end

  return window
end
