-- The files of this folder are joined into one script, in the order that wire.rs gives.
-- They mirror src/algorithm. Moments are in microseconds, since Lua's numbers are doubles
-- and cannot hold epoch nanoseconds. Waits are in nanoseconds.
--
-- Redis runs the whole script for each call, and making a function or a table costs more than the
-- arithmetic does. So a decision is two flat functions, and the rest is defined when it is needed.

local call, pack, unpack = redis.call, struct.pack, struct.unpack
local ceil = math.ceil

-- Kinds up to a leaky bucket are buckets.
local LEAKY_BUCKET, SLIDING_LOG = 2, 5
-- A stored value is the params, then four times that every state has, then its own state.
local STATE_OFFSET = 39 + 4 * 8
-- The fields of an item and of its answer, and that answer's flags: see wire.rs and answer.rs.
local ITEM, ANSWER = '<c39BBBBIIIIddddddBc0', '<BBIIIIdddddc0'
local TAKEN, IN_OTHER_PARAMS, LISTED = 1, 2, 4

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
