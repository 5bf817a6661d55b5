-- The files of this folder are joined into one script, in the order that wire.rs gives.
-- They mirror src/algorithm. Moments are in microseconds, since Lua's numbers are doubles
-- and cannot hold epoch nanoseconds. Waits are in nanoseconds.

local ceil, floor, max, min = math.ceil, math.floor, math.max, math.min
local pack, unpack = struct.pack, struct.unpack

local LEAKY_BUCKET, SLIDING_LOG = 2, 5
local PASS, REFUSE, NEVER = 0, 1, 2

-- A quota's params arrive, and are stored, as a string of this size.
local PARAMS_SIZE = 39
local known_params = {}

-- Equal strings give the same table, so params can be compared with ==.
local function read_params(text)
  local params = known_params[text]
  if not params then
    local kind, segments, limit, period, tick, interval, span = unpack('<BHI4dddd', text)
    params = {
      text = text,
      kind = kind,
      is_bucket = kind <= LEAKY_BUCKET,
      segments = segments,
      limit = limit,
      period = period, -- of a window
      tick = tick, -- a bucket's unit of time, in nanoseconds
      interval = interval, -- the ticks that one unit takes to refill
      span = span, -- the time that a whole allowance takes to come back
    }
    known_params[text] = params
  end
  return params
end

-- A stored value is the params, then four times that every state has, then its own state.
local STATE_OFFSET = PARAMS_SIZE + 4 * 8
