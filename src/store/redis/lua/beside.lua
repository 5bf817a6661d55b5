-- The keys beside a count: its ban, history and excuses, and a node's marker. Like the counts, each
-- is read once in a call, and written when every job is decided.

-- By key: its `value`, and the `lifetime` to write it with if it has changed.
local besides
-- Each is defined when a job first needs it.
local history, excuses, amendments, slots

local function read_beside(key)
  besides = besides or {}
  besides[key] = besides[key] or { value = call('GETRANGE', key, '0', '-1') }
  return besides[key].value
end

local function write_beside(key, value, lifetime)
  besides = besides or {}
  besides[key] = { value = value, lifetime = lifetime }
end

-- The keys that follow the count's at `index`. `sides` has a bit for each that is there. Also returns
-- the index after them.
local function keys_beside(index, sides)
  local HISTORY, EXCUSES, BAN = 1, 2, 4
  local history_key, excuses_key, ban_key
  if sides % (2 * HISTORY) >= HISTORY then
    index = index + 1
    history_key = KEYS[index]
  end
  if sides % (2 * EXCUSES) >= EXCUSES then
    index = index + 1
    excuses_key = KEYS[index]
  end
  if sides >= BAN then
    index = index + 1
    ban_key = KEYS[index]
  end
  return history_key, excuses_key, ban_key, index + 1
end
