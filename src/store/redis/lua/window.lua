-- Fixed windows, sliding windows and logs. The state is a list of entries, `first` to `last`,
-- each with the moment it stops counting and the running total of units up to it. A fixed
-- window is a sliding one with one segment.
--
-- A long list is read and written in place. Only its `tail` is ever changed: the entries from
-- `tail_first` on, held as one string.

local function define_window()
  local window = {}

  local floor, max, min = math.floor, math.max, math.min
  local ENTRIES_OFFSET = STATE_OFFSET + 3 * 8
  local ENTRY_SIZE = 16
  -- A list up to this long comes with the first read, and is written whole.
  local SHORT = 8
  -- Running totals wrap here, well before a double would lose units.
  local WRAP = 2 ^ 48

  local function offset(index)
    return ENTRIES_OFFSET + (index - 1) * ENTRY_SIZE
  end

  -- Entries `from` to `to` as Redis has them.
  local function stored_entries(list, from, to)
    if offset(to + 1) <= #list.stored then
      return list.stored:sub(offset(from) + 1, offset(to + 1))
    end
    return call('GETRANGE', list.key, offset(from), offset(to + 1) - 1)
  end

  local function extend_tail(list, from)
    if from < list.tail_first then
      list.tail = stored_entries(list, from, list.tail_first - 1) .. list.tail
      list.tail_first = from
    end
  end

  -- Returns an entry's expiry and running total.
  local function entry(list, index)
    if index >= list.tail_first then
      return unpack('<dd', list.tail, (index - list.tail_first) * ENTRY_SIZE + 1)
    elseif index ~= list.seen_index then
      list.seen_index, list.seen = index, stored_entries(list, index, index)
    end
    return unpack('<dd', list.seen)
  end

  local function tail_from(list, index)
    return list.tail:sub((index - list.tail_first) * ENTRY_SIZE + 1)
  end

  -- Replaces the entries from `index` on, which must be in the tail.
  local function replace_from(list, index, entries)
    list.tail = list.tail:sub(1, (index - list.tail_first) * ENTRY_SIZE) .. entries
    list.last = index - 1 + #entries / ENTRY_SIZE
    list.first_changed = min(list.first_changed, index)
  end

  local function clear(list)
    list.dropped, list.first, list.last = 0, 1, 0
    list.tail, list.tail_first, list.first_changed = '', 1, 1
  end

  local function total_through(list, index)
    if index < list.first then
      return list.dropped
    end
    local _, total = entry(list, index)
    return total
  end

  local function used(list)
    return (total_through(list, list.last) - list.dropped) % WRAP
  end

  -- The first entry from `low` for which `holds` is true, as it is for all after it, or one past
  -- the last. The answer is usually at the front.
  local function search(list, low, holds)
    local front, high, probe = low, list.last + 1, low
    while low < high do
      if holds(entry(list, probe)) then
        high = probe
      else
        low = probe + 1
      end
      probe = low <= front + 1 and low or floor((low + high) / 2)
    end
    return low
  end

  -- The first entry that counts until `moment` or later. The tail grows to hold it, in a few reads.
  local function find_in_tail(list, moment)
    while list.tail_first > list.first and entry(list, list.tail_first) >= moment do
      extend_tail(list, max(list.last - 32 * (list.last - list.tail_first + 1), list.first))
    end
    return search(list, max(list.tail_first, list.first), function(expiry)
      return expiry >= moment
    end)
  end

  -- The same entries with `units` added to each total. It takes 500 at a time, since `unpack` is
  -- slow to call and cannot return 8,000 values.
  local function with_added(entries, units)
    local parts = {}
    for at = 1, #entries, 500 * ENTRY_SIZE do
      local count = min(500, (#entries - at + 1) / ENTRY_SIZE)
      local format = '<' .. string.rep('dd', count)
      local fields = { unpack(format, entries, at) }
      for total = 2, 2 * count, 2 do
        fields[total] = (fields[total] + units) % WRAP
      end
      parts[#parts + 1] = pack(format, _G.unpack(fields, 1, 2 * count))
    end
    return table.concat(parts)
  end

  -- The wait until `units` of those in use have stopped counting.
  local function until_freed(state, units)
    local list = state.list
    local index = search(list, list.first, function(_, total)
      return (total - list.dropped) % WRAP >= units
    end)
    return (entry(list, index) - state.now) * 1000
  end

  -- `stored` is the start of the key's value, or empty.
  function window.open(key, params, stored)
    local kind, segments, _, period = unpack('<BHI4d', params)
    local dropped, first, last = 0, 1, 0
    if stored ~= '' then
      dropped, first, last = unpack('<ddd', stored, STATE_OFFSET + 1)
    end
    local list = {
      key = key,
      is_log = kind == SLIDING_LOG,
      segments = segments,
      period = period,
      stored = stored,
      dropped = dropped,
      first = first,
      last = last,
      tail = '',
      tail_first = last + 1,
      first_changed = last + 1,
      seen_index = 0,
      seen = '',
    }
    extend_tail(list, last - first < SHORT and first or last)
    return list
  end

  function window.write(list, header, ttl)
    local length = list.last - list.first + 1
    -- Once over half of the value is dropped entries, copying the rest is paid for.
    if length <= SHORT or list.first > length then
      extend_tail(list, list.first)
      local value = header .. pack('<ddd', list.dropped, 1, length) .. tail_from(list, list.first)
      return call('SET', list.key, value, 'PX', ttl)
    end
    if list.first_changed <= list.last then
      call('SETRANGE', list.key, offset(list.first_changed), tail_from(list, list.first_changed))
    end
    call('SETRANGE', list.key, 0, header .. pack('<ddd', list.dropped, list.first, list.last))
    call('PEXPIRE', list.key, ttl)
  end

  function window.expiry_of_charge(list, moment)
    if list.is_log then
      return moment + list.period
    end
    if calendar ~= '' then
      local start, finish, next_finish = unpack('<ddd', calendar)
      -- The node's clock may be whole windows ahead, or behind.
      return moment < start and start - floor((start - moment - 1) / list.period) * list.period
        or moment < finish and finish
        or next_finish + max(floor((moment - next_finish) / list.period) + 1, 0) * list.period
    end
    local into_period = moment % list.period
    local segment = floor(into_period * list.segments / list.period)
    return moment - into_period + ceil(segment * list.period / list.segments) + list.period
  end

  function window.expiry(state)
    local list = state.list
    return list.last < list.first and state.now or (entry(list, list.last))
  end

  function window.advance(state)
    local list = state.list
    if window.expiry(state) <= state.now then
      return clear(list)
    end
    local first = search(list, list.first, function(expiry)
      return expiry > state.now
    end)
    list.dropped, list.first = total_through(list, first - 1), first
  end

  -- The wait until `cost` fits, or zero.
  function window.wait(state, cost, limit)
    local excess = used(state.list) + cost - limit
    return excess > 0 and until_freed(state, excess) or 0
  end

  function window.charge(state, units)
    local list = state.list
    local expiry, newest = window.expiry_of_charge(list, state.now), window.expiry(state)
    local total = (total_through(list, list.last) + units) % WRAP
    -- A fixed window that is open runs to its end, even if that is another calendar's.
    if newest < expiry and (list.segments ~= 1 or list.last < list.first) then
      replace_from(list, list.last + 1, pack('<dd', expiry, total))
    else
      extend_tail(list, list.last)
      replace_from(list, list.last, pack('<dd', newest, total))
    end
  end

  -- Charges units whether or not they fit: see sliding.rs.
  function window.overdraw(state, units, limit)
    local SPARE_ENTRIES = 1000
    local list = state.list
    if list.last - list.first + 1 >= limit + SPARE_ENTRIES then
      extend_tail(list, list.last)
      local newest, total = entry(list, list.last)
      replace_from(list, list.last, pack('<dd', max(newest, window.expiry_of_charge(list, state.now)), total))
    end
    window.charge(state, max(min(units, 2 ^ 32 - 1 - used(list)), 0))
  end

  -- Takes units from the newest entries.
  function window.give_back(list, units)
    local kept = used(list) - units
    if kept <= 0 then
      return clear(list)
    end
    local index = search(list, list.first, function(_, total)
      return (total - list.dropped) % WRAP >= kept
    end)
    local expiry = entry(list, index)
    if index < list.tail_first then
      list.tail, list.tail_first, list.seen_index = '', index, 0
    end
    replace_from(list, index, pack('<dd', expiry, (list.dropped + kept) % WRAP))
  end

  -- Adds units that count until `expiry`, which may be before the newest entry's.
  function window.insert(list, units, expiry)
    local index = find_in_tail(list, expiry)
    local entries = tail_from(list, index)
    if index > list.last or entry(list, index) ~= expiry then
      entries = pack('<dd', expiry, total_through(list, index - 1)) .. entries
    end
    replace_from(list, index, with_added(entries, units))
  end

  -- The units in use, and the wait until one more is free.
  function window.usage(state, limit)
    local units = used(state.list)
    return units, units > 0 and until_freed(state, max(units - limit, 0) + 1) or 0
  end

  -- Takes units from the entry at `mark`, and any that it lacks from others: see sliding.rs.
  function window.refund(list, units, mark)
    local first = find_in_tail(list, mark)
    local before = total_through(list, first - 1)
    if (total_through(list, list.last) - before) % WRAP < units then
      return window.give_back(list, units)
    end
    local first_kept = search(list, first, function(_, total)
      return (total - before) % WRAP > units
    end)
    replace_from(list, first, with_added(tail_from(list, first_kept), -units))
  end

  return window
end
