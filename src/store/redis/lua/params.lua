-- A quota, as the script is told it.

-- The boundaries around now of the window in hand, packed. Empty unless it follows a calendar.
local calendar = ''

-- A quota's params arrive, are compared and are stored as a string of 39 bytes.
local function read_params(text)
  local kind, segments, limit, period, tick, interval, span = unpack('<BHI4dddd', text)
  return {
    kind = kind,
    segments = segments,
    limit = limit,
    period = period, -- of a window
    tick = tick, -- a bucket's unit of time, in nanoseconds
    interval = interval, -- the ticks that one unit takes to refill
    span = span, -- the time that a whole allowance takes to come back
  }
end
