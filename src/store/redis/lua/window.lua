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
  local function entry(account, index)
    local written, at = account.written[index], offset(index)
    if written then
      return unpack('<dd', written)
    elseif at + ENTRY_SIZE <= #account.stored then
      return unpack('<dd', account.stored, at + 1)
    end
    return unpack('<dd', redis.call('GETRANGE', account.key, at, at + ENTRY_SIZE - 1))
  end

  local function set_entry(account, index, expiry, total)
    account.written[index] = pack('<dd', expiry, total % WRAP)
  end

  local function total_through(account, index)
    if index < account.first then
      return account.dropped
    end
    local _, total = entry(account, index)
    return total
  end

  local function units_through(account, index)
    return (total_through(account, index) - account.dropped) % WRAP
  end

  -- The first entry for which `holds` is true, as it is for all after it, or one past the last.
  local function search(account, holds)
    local low, high = account.first, account.last + 1
    local probe = low -- the answer is usually at the front
    while low < high do
      if holds(entry(account, probe)) then
        high = probe
      else
        low = probe + 1
      end
      probe = low <= account.first + 1 and low or floor((low + high) / 2)
    end
    return low
  end

  -- The wait until `units` of those in use have stopped counting.
  local function until_freed(account, units)
    local index = search(account, function(_, total)
      return (total - account.dropped) % WRAP >= units
    end)
    return (entry(account, index) - account.now) * 1000
  end

  local function expiry_of_charge(terms, now)
    if terms.kind == SLIDING_LOG then
      return now + terms.period
    end
    local into_period = now % terms.period
    local segment = floor(into_period * terms.segments / terms.period)
    return now - into_period + ceil(segment * terms.period / terms.segments) + terms.period
  end

  function window.clear(account)
    account.dropped, account.first, account.last = 0, 1, 0
    account.stored, account.written = '', {}
  end

  function window.read(account, stored)
    account.dropped, account.first, account.last = unpack('<ddd', stored, STATE_OFFSET + 1)
    account.stored, account.written = stored, {}
  end

  function window.write(account, header, ttl)
    local key, first, last = account.key, account.first, account.last
    local length = last - first + 1
    local entries = ''
    if length <= SHORT then
      for index = first, last do
        entries = entries .. pack('<dd', entry(account, index))
      end
    else
      for index, written in pairs(account.written) do
        redis.call('SETRANGE', key, offset(index), written)
      end
      if first <= length then
        redis.call('SETRANGE', key, 0, header .. pack('<ddd', account.dropped, first, last))
        redis.call('PEXPIRE', key, ttl)
        return
      end
      -- Over half of the value is dropped entries, so copying the rest is paid for.
      entries = redis.call('GETRANGE', key, offset(first), offset(last + 1) - 1)
    end
    redis.call('SET', key, header .. pack('<ddd', account.dropped, 1, length) .. entries, 'PX', ttl)
  end

  function window.expiry(account)
    return account.last < account.first and account.now or (entry(account, account.last))
  end

  function window.advance(account)
    if window.expiry(account) <= account.now then
      return window.clear(account)
    end
    local first = search(account, function(expiry)
      return expiry > account.now
    end)
    account.dropped, account.first = total_through(account, first - 1), first
  end

  function window.judge(account, charge)
    local excess = units_through(account, account.last) + charge.cost - charge.limit
    if excess > 0 then
      return REFUSE, until_freed(account, excess)
    end
    return PASS, 0
  end

  function window.charge(account, units)
    local expiry, newest = expiry_of_charge(account.terms, account.now), window.expiry(account)
    local total = total_through(account, account.last) + units
    if newest < expiry then
      account.last = account.last + 1
    end
    set_entry(account, account.last, max(expiry, newest), total)
  end

  -- The units in use, and the wait until one more is free.
  function window.standing(account, rate)
    local used = units_through(account, account.last)
    return used, used > 0 and until_freed(account, max(used - rate.limit, 0) + 1) or 0
  end

  function window.credit(account, charge)
    local found = search(account, function(expiry)
      return expiry >= charge.mark
    end)
    if found > account.last or entry(account, found) ~= charge.mark then
      return
    end
    local held = units_through(account, found) - units_through(account, found - 1)
    local returned = min(held, charge.cost)
    -- An entry with nothing left is closed over.
    local gap = returned == held and 1 or 0
    for index = found + gap, account.last do
      local expiry, total = entry(account, index)
      set_entry(account, index - gap, expiry, total - returned)
    end
    account.last = account.last - gap
  end

  return window
end
