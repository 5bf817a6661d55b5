-- A ban's key holds when the ban ends and the length to double. After those, for each refusal that
-- counts towards the next ban: when it stops counting, and how many it stands for. See bans.rs.

-- The values to write when every job is decided, and how long each is to be kept, by key.
local ban_writes

-- Returns the time that the ban has left, and whether this job started it.
local function answer_ban(key, action, terms)
  local STRIKE, SET_BAN, EXACT_REFUSALS = 8, 9, 32
  local written = ban_writes and ban_writes[key]
  local value = written and written.value or call('GETRANGE', key, '0', action == STRIKE and '-1' or '15')
  local ends, last_length = 0, 0
  if #value >= 16 then
    ends, last_length = unpack('<dd', value)
  end
  if action < STRIKE or action == STRIKE and ends > clock then
    return math.max(ends - clock, 0), false
  end

  local length, refusals, within, longest = unpack('<dddd', terms)
  local entries, total, newest, newest_count = {}, 1, 0, 0
  for at = 17, #value - 15, 16 do
    local until_then, count = unpack('<dd', value, at)
    if until_then > clock then
      entries[#entries + 1], total = value:sub(at, at + 15), total + count
      newest, newest_count = until_then, count
    end
  end
  local is_started = action == SET_BAN or total >= refusals
  if action == SET_BAN then
    ends, last_length, entries = clock + length, 0, {}
  elseif is_started then
    local doubled = ends + longest > clock and math.min(2 * last_length, longest) or 0
    last_length = math.max(doubled, length)
    ends, entries = clock + last_length, {}
  elseif refusals > EXACT_REFUSALS and #entries > 0 and clock + within - newest < within / EXACT_REFUSALS then
    entries[#entries] = pack('<dd', newest, newest_count + 1)
  else
    entries[#entries + 1] = pack('<dd', clock + within, 1)
  end
  ban_writes = ban_writes or {}
  ban_writes[key] = {
    value = pack('<dd', ends, last_length) .. table.concat(entries),
    lifetime = math.max(ends - clock + (last_length > 0 and longest or 0), #entries > 0 and within or 0),
  }
  return math.max(ends - clock, 0), is_started
end
