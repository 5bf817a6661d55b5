-- The files of this folder are joined into one script, in the order that wire.rs gives.
-- They mirror src/algorithm. Moments are in microseconds, since Lua's numbers are doubles
-- and cannot hold epoch nanoseconds. Waits are in nanoseconds.
--
-- Redis runs the whole script for each call, and making a function or a table costs more than the
-- arithmetic does. So the usual jobs come first, any other decision is two flat functions, and the
-- rest is defined when it is needed.

local call, pack, unpack = redis.call, struct.pack, struct.unpack
local ceil = math.ceil

-- Kinds up to a leaky bucket are buckets.
local LEAKY_BUCKET, SLIDING_LOG, IN_FLIGHT = 2, 5, 6
-- A stored value is the params, then four times that every state has, then its own state.
local STATE_OFFSET = 39 + 4 * 8
-- A key's first read ends at this byte, which takes in a window of eight entries.
local FIRST_READ_END = '222'
-- The fields of an item and of its answer, and that answer's flags: see wire.rs and answer.rs.
local ITEM, ANSWER = '<c39BBBBIIIIddddddBc0', '<BBIIIIdddddc0'
local TAKEN, IN_OTHER_PARAMS, LISTED = 1, 2, 4
-- A job's header, whose first byte is this for a charge that at_once.lua may admit.
local HEADER_SIZE, USUAL_CHARGE = 17, 0
-- In milliseconds. A test's clock may stand still while real time expires its keys.
local TEST_TTL_MARGIN = 3600 * 1000
