-- A ban's key holds when the ban ends and the length to double. After those, for each refusal that
-- counts towards the next ban: when it stops counting, and how many it stands for. See bans.rs.

local function ban_time_left(key)
  local value = besides and besides[key] and besides[key].value or call('GETRANGE', key, '0', '15')
  return #value >= 16 and math.max(unpack('<d', value) - clock, 0) or 0
end

-- Counts a refusal or, if `is_by_hand`, starts a ban of the terms' length. Returns the time that the
-- ban has left, and whether this started it.
local function change_ban(key, terms, is_by_hand)
  local EXACT_REFUSALS = 32
  local value, ends, last_length = read_beside(key), 0, 0
  if #value >= 16 then
    ends, last_length = unpack('<dd', value)
  end
  if ends > clock and not is_by_hand then
    return ends - clock, false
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

  local is_started = is_by_hand or total >= refusals
  if is_by_hand then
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

  local lifetime = math.max(ends - clock + (last_length > 0 and longest or 0), #entries > 0 and within or 0)
  write_beside(key, pack('<dd', ends, last_length) .. table.concat(entries), lifetime)
  return math.max(ends - clock, 0), is_started
end
