-- The script's first stage, which admits the jobs that need nothing but a count: token buckets and
-- fixed windows in their usual state, that pass with no wait. It mirrors decide.lua and main.lua for
-- those, on the same stored bytes.
--
-- It only admits. At the first job that is anything else it stops, having changed nothing of that job,
-- and the rest of the script goes on from there. It comes before the rest so that none of that is
-- defined for a call that does not need it.

local time = call('TIME')
local redis_clock = time[1] * 1e6 + time[2]
local job_count = #ARGV - 1
local terms = ARGV[job_count + 1]
local may_write = unpack('B', terms) == 1
local replies, first_job, first_key, ttl_margin = { false, false }, 1, 1, 1000
-- The values that this stage has read or is to write, by key.
local values = {}

if may_write then
  local TOKEN_BUCKET, BUCKET_SIZE, WINDOW_SIZE = 1, STATE_OFFSET + 8, STATE_OFFSET + 40
  -- The lifetime of each key that an admitted job has changed.
  local lifetimes = {}
  -- For each key of the job in hand: its new value, and then its lifetime.
  local staged = { false, false, false, false, false, false }

  while first_job <= job_count do
    local job = ARGV[first_job]
    local is_usual, now, key_count = unpack('<BdH', job)
    if is_usual ~= USUAL_CHARGE or redis_clock > unpack('<d', terms, 8 * first_job - 6) then
      break
    elseif now < 0 then
      now = redis_clock
    else
      ttl_margin = TEST_TTL_MARGIN
    end

    local answers, at = '', HEADER_SIZE + 1
    for index = 1, key_count do
      local params, kind, _, _, _, cost, _, _, limit, tick, interval, _, _, _, _, boundaries, next_at =
        unpack(ITEM, job, at)
      local key = KEYS[first_key + index - 1]
      local stored = values[key] or redis.pcall('GETRANGE', key, '0', FIRST_READ_END)
      if type(stored) ~= 'string' then
        answers = false
        break
      end
      values[key], at = stored, next_at

      -- `count` is a bucket's debt, or the running total that a window has dropped.
      local size, found, stored_at, skew, _, forget_at, count, first, last, ends, total =
        #stored, params, now, 0, 0, 0, 0, 1, 1, 0, 0
      if size == BUCKET_SIZE then
        found, stored_at, skew, _, forget_at, count = unpack('<c39ddddd', stored)
      elseif size == WINDOW_SIZE then
        found, stored_at, skew, _, forget_at, count, first, last, ends, total = unpack('<c39ddddddddd', stored)
      elseif size > 0 then
        found = nil
      end
      if found ~= params or stored_at > now or skew ~= 0 or forget_at ~= 0 or first ~= 1 or last ~= 1 then
        answers = false
        break
      end

      local value, used, until_next
      if kind == TOKEN_BUCKET then
        local ticks = (now - stored_at) * 1000 / tick
        local debt = count - (tick > 1 and ticks - ticks % 1 or ticks)
        debt = debt > 0 and debt or 0
        if debt <= (limit - cost) * interval then
          debt = debt + cost * interval
          used, ends = ceil(debt / interval), now + ceil(debt * tick / 1000)
          until_next = ceil((debt - ((used < limit and used or limit) - 1) * interval) * tick)
          value = pack('<c39ddddd', params, now, 0, 0, 0, debt)
        end
      else
        if ends <= now then
          -- The window has turned. Where a calendar's does is left to window.lua.
          local period = unpack('<d', params, 8)
          count, total, ends = 0, 0, boundaries == '' and now - now % period + period
        end
        if ends and count == 0 and total + cost <= limit then
          used, until_next = total + cost, (ends - now) * 1000
          value = pack('<c39ddddddddd', params, now, 0, 0, 0, 0, 1, 1, ends, used)
        end
      end
      if not value then
        answers = false
        break
      end
      staged[2 * index - 1], staged[2 * index] = value, ends - now
      answers = answers .. pack(ANSWER, 0, TAKEN, 0, used, limit, 0, 0, until_next, ends, (ends - now) * 1000, 0, '')
    end
    if not answers then
      break
    end

    for index = 1, key_count do
      local key = KEYS[first_key + index - 1]
      values[key], lifetimes[key] = staged[2 * index - 1], staged[2 * index]
    end
    replies[first_job], first_job, first_key = answers, first_job + 1, first_key + key_count
  end

  for key, lifetime in pairs(lifetimes) do
    call('SET', key, values[key], 'PX', string.format('%d', ceil(lifetime / 1000) + ttl_margin))
  end
end

if first_job > job_count then
  replies[first_job] = time[1] .. ' ' .. time[2]
  return replies
end
