-- A key's alerts that have fired. Each mark is a threshold's share, the period, limit and end of the
-- window that it fired in, and the ticket that won it. See alert/list.rs.

-- Marks each of the packed `shares` that the key's settled usage has reached. A `ticket` is given
-- again what it has won, since a reply can be lost. Returns the packed answer.
local function claim_alerts(state, params, excuses_key, alerts_key, shares, ticket)
  local FIXED_WINDOW, MARK_SIZE, MAX_MARKS = 3, 40, 64
  local quota, ends = read_params(state.params), expiry(state)
  if quota.kind ~= FIXED_WINDOW then
    return ''
  end

  excuses = excuses or define_excuses()
  local used, until_next = window.usage(state, quota.limit)
  local excused, _, firm = excuses.total(excuses_key, state)
  local settled = used - excused + firm

  local stored, marks, covered, owned, last_end = read_beside(alerts_key), '', {}, {}, ends
  for at = 1, #stored - MARK_SIZE + 1, MARK_SIZE do
    local share, period, limit, mark_ends, winner = unpack('<ddddd', stored, at)
    if mark_ends > state.now then
      marks, last_end = marks .. stored:sub(at, at + MARK_SIZE - 1), math.max(last_end, mark_ends)
      covered[share] = covered[share] or period == quota.period and limit >= quota.limit
      owned[share] = owned[share] or winner == ticket and limit == quota.limit and mark_ends == ends
    end
  end

  local fired, won, is_changed = 0, 0, false
  for index = 0, #shares / 8 - 1 do
    local share = unpack('<d', shares, 8 * index + 1)
    if covered[share] then
      fired, won = fired + 2 ^ index, owned[share] and won + 2 ^ index or won
    elseif settled >= share * quota.limit * (1 - 1e-12) then
      fired, won, is_changed = fired + 2 ^ index, won + 2 ^ index, true
      marks = marks .. pack('<ddddd', share, quota.period, quota.limit, ends, ticket)
    end
  end
  if is_changed then
    write_beside(alerts_key, marks:sub(-MAX_MARKS * MARK_SIZE), last_end - state.now)
  end

  local flags = state.params == params and 0 or IN_OTHER_PARAMS
  return pack(ANSWER, 0, flags, fired * 2 ^ 16 + won, math.min(used, 2 ^ 32 - 1), quota.limit, 0,
    0, until_next, ends, (ends - state.now) * 1000, 0, '')
end
