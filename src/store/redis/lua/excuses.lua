-- The units of a key that count towards no ban or alert: those of open requests, leased tokens, and what a
-- warm-up adds. They are under a key of their own. A rule with neither lists only the last open requests
-- before its limit, so that every node knows when a refusal's wait is uncertain.
--
-- The value is a list of entries, each a request's id, its units and when they stop counting. An id
-- of zero is no request's. Under a rule with alerts, the id's negative has those of the request's units
-- that it is known to have used.

local function define_excuses()
  local excuses = {}

  local ENTRY_SIZE, MAX_ENTRIES = 24, 1000

  -- Keeps the list for as long as its count, which outlasts every entry that matters.
  local function save(key, state, entries)
    write_beside(key, entries, entries == '' and 0 or natural_expiry(state) - state.now)
  end

  local function without(entries, id)
    local at, name = 0, pack('<d', id)
    repeat
      at = entries:find(name, at + 1, true)
    until not at or at % ENTRY_SIZE == 1
    return at and entries:sub(1, at - 1) .. entries:sub(at + ENTRY_SIZE) or entries
  end

  -- Makes `units` all that are excused for the request `id`, until `ends`.
  function excuses.set(key, state, id, units, ends)
    local stored = read_beside(key)
    local entries = id ~= 0 and without(stored, id) or stored
    while #entries >= ENTRY_SIZE and unpack('<d', entries, 17) <= state.now do
      entries = entries:sub(ENTRY_SIZE + 1)
    end
    if units > 0 and #entries >= MAX_ENTRIES * ENTRY_SIZE then
      -- The two oldest become one, which stays excused for as long as it counts.
      local _, first, first_ends, _, second, second_ends = unpack('<dddddd', entries)
      entries = pack('<ddd', 0, first + second, math.max(first_ends, second_ends)) .. entries:sub(2 * ENTRY_SIZE + 1)
    end
    if units > 0 then
      entries = entries .. pack('<ddd', id, units, ends)
    end
    if entries ~= stored then
      save(key, state, entries)
    end
  end

  -- Excuses what an admission has taken. `interval` is the one that a bucket was charged at.
  function excuses.admit(key, state, id, units, granted, interval)
    -- A node has spent or returned its tokens well within this.
    local LEASE_TERM = 2e6
    local ends = natural_expiry(state)
    if id > 0 then
      excuses.set(key, state, id, units, ends)
    end
    if granted > 0 then
      excuses.set(key, state, 0, granted, state.now + LEASE_TERM)
    end
    local stretch = not state.list and interval / read_params(state.params).interval or 1
    if stretch > 1 then
      excuses.set(key, state, 0, ceil(units * (stretch - 1)), ends)
    end
  end

  -- Lists an open request for the sake of waits alone, so a few of the newest will do.
  function excuses.list(key, state, id, units)
    -- A node that dies never closes its requests, which must not hide a month's wait for good.
    local KEPT, LIFETIME = 64, 3600e6
    local ends = natural_expiry(state)
    ends = state.list and math.min(ends, state.now + LIFETIME) or ends
    save(key, state, (read_beside(key) .. pack('<ddd', id, units, ends)):sub(-KEPT * ENTRY_SIZE))
  end

  -- All that is excused, the part that is open requests', and the part that they are known to have used.
  -- What has refilled of a request's units is back already, and so needs no excuse.
  function excuses.total(key, state)
    local total, open, firm = 0, 0, 0
    local refill_time = not state.list and read_params(state.params).interval * state.tick / 1000
    local entries = read_beside(key)
    for at = 1, #entries - ENTRY_SIZE + 1, ENTRY_SIZE do
      local id, units, ends = unpack('<ddd', entries, at)
      if ends > state.now and id < 0 then
        firm = firm + units
      elseif ends > state.now then
        local unrefilled = refill_time and id > 0 and ceil((ends - 1 - state.now) / refill_time)
        local counted = math.min(units, unrefilled or units)
        total, open = total + counted, id > 0 and open + counted or open
      end
    end
    return total, open, firm
  end

  -- The key has moved to other params, under which its usage lasts until `ends`.
  function excuses.carry(key, state, ends)
    local entries, kept = read_beside(key), {}
    for at = 1, #entries - ENTRY_SIZE + 1, ENTRY_SIZE do
      local id, units, old_ends = unpack('<ddd', entries, at)
      if old_ends > state.now then
        kept[#kept + 1] = pack('<ddd', id, units, ends)
      end
    end
    if entries ~= '' then
      save(key, state, table.concat(kept))
    end
  end

  function excuses.clear(key, state)
    if read_beside(key) ~= '' then
      save(key, state, '')
    end
  end

  return excuses
end
