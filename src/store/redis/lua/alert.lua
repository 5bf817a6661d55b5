-- A key's alerts that have fired. Each mark is a threshold's share, and the period, limit and end of the
-- window that it fired in. See alert/list.rs.

-- Marks each of the packed `shares` that the key's settled usage has reached. The open request `id` is
-- known to have used `stated`. Returns the packed answer.
local function claim_alerts(state, params, excuses_key, alerts_key, shares, id, stated)
  local FIXED_WINDOW, MARK_SIZE, MAX_MARKS = 3, 32, 64
  local quota, ends = read_params(state.params), expiry(state)
  if quota.kind ~= FIXED_WINDOW then
    return ''
  end

  excuses = excuses or define_excuses()
  local used, until_next = window.usage(state, quota.limit)
  local settled = used - (excuses.total(excuses_key, state)) + math.min(stated, excuses.of(excuses_key, state, id))

  local stored, marks, covered, last_end = read_beside(alerts_key), '', {}, ends
  for at = 1, #stored - MARK_SIZE + 1, MARK_SIZE do
    local share, period, limit, mark_ends = unpack('<dddd', stored, at)
    if mark_ends > state.now then
      marks, last_end = marks .. stored:sub(at, at + MARK_SIZE - 1), math.max(last_end, mark_ends)
      covered[share] = covered[share] or period == quota.period and limit >= quota.limit
    end
  end

  local fired, won = 0, 0
  for index = 0, #shares / 8 - 1 do
    local share = unpack('<d', shares, 8 * index + 1)
    if covered[share] then
      fired = fired + 2 ^ index
    elseif settled >= share * quota.limit * (1 - 1e-12) then
      fired, won = fired + 2 ^ index, won + 2 ^ index
      marks = marks .. pack('<dddd', share, quota.period, quota.limit, ends)
    end
  end
  if won > 0 then
    write_beside(alerts_key, marks:sub(-MAX_MARKS * MARK_SIZE), last_end - state.now)
  end

  local flags = state.params == params and 0 or IN_OTHER_PARAMS
  return pack(ANSWER, 0, flags, fired * 2 ^ 16 + won, math.min(used, 2 ^ 32 - 1), quota.limit, 0, 0, until_next, 0, 0, 0, '')
end
