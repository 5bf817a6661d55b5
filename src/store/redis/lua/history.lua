-- What has happened to a key that a late refund must know of. It is under a key of its own, which
-- is written only at a reset or a change of quota.
--
-- The value is the stamp of the last reset, the moment until which it matters and that reset's own
-- moment, and then a record for each of the last few changes.

local function define_history()
  local history = {}

  local max = math.max
  local RECORD_SIZE, MAX_RECORDS = 40, 16

  local function open(key)
    local value = read_beside(key)
    if #value < 24 then
      return 0, 0, '', 0
    end
    local reset_at, matters_until, reset_moment = unpack('<ddd', value)
    return reset_at, matters_until, value:sub(25), reset_moment
  end

  local function save(key, state, reset_at, matters_until, records, reset_moment)
    write_beside(key, pack('<ddd', reset_at, matters_until, reset_moment) .. records, matters_until - state.now)
  end

  -- Follows units from their mark to where a change has put them: see `Refund::carry`. A pace is the
  -- time that a bucket's unit takes to refill, and zero for a window.
  local function carry(units, mark, moment, from_pace, to_pace, ends)
    if mark <= moment then
      return 0, 0
    elseif from_pace == 0 then
      return units, ends
    end
    local place = (mark - moment) / from_pace
    return math.min(units, ceil(place - 1e-6)), to_pace > 0 and moment + place * to_pace or ends
  end
  history.carry = carry

  -- `state` is the key's before the reset. Even an empty one's is noted, since a node may have units to send.
  function history.note_reset(key, state)
    local _, matters_until = open(key)
    matters_until = max(matters_until, expiry(state), state.now + read_params(state.params).span)
    save(key, state, stamp, matters_until, '', clock)
  end

  function history.note_change(key, state, from_pace, to_pace, ends)
    local reset_at, matters_until, records, reset_moment = open(key)
    local record = pack('<ddddd', stamp, state.now, from_pace, to_pace, ends)
    records = (records .. record):sub(-RECORD_SIZE * MAX_RECORDS)
    save(key, state, reset_at, max(matters_until, ends), records, reset_moment)
  end

  -- Whether the key has been reset within the last `age`.
  function history.was_reset_within(key, age)
    local reset_at, _, _, reset_moment = open(key)
    return reset_at > 0 and reset_at <= stamp and clock - age < reset_moment
  end

  -- The units and the mark of a charge as they are now, and whether the key has changed quota since.
  function history.follow(key, units, mark, charged_at)
    local reset_at, _, records = open(key)
    -- A stamp from the future is one from before the server's clock stepped back.
    if charged_at < reset_at and reset_at <= stamp then
      return 0, 0, false
    end
    local is_carried = false
    for at = 1, #records - RECORD_SIZE + 1, RECORD_SIZE do
      local changed_at, moment, from_pace, to_pace, ends = unpack('<ddddd', records, at)
      if charged_at < changed_at then
        units, mark = carry(units, mark, moment, from_pace, to_pace, ends)
        is_carried = true
      end
    end
    return units, mark, is_carried
  end

  return history
end
