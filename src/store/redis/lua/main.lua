-- One call. Each argument but the last is a job. The last says whether the call may write, and has
-- each job's deadline.
--
-- The reply has an item for each job: its packed answers, nil if its deadline had passed, or a list
-- holding an error. Redis's time follows. Nothing is written until every job is decided.

local CHARGE, TRY_COMMANDS = 1, 7
local HEADER_SIZE = 17

local time = call('TIME')
local redis_clock = time[1] * 1e6 + time[2]
local job_count = #ARGV - 1
local terms = ARGV[job_count + 1]
local may_write = unpack('B', terms) == 1
local replies, markers, first_key, ttl_margin = { false, false }, nil, 1, 1000

for index = 1, job_count do
  local job = ARGV[index]
  local action, given_clock, charges, write_backs, items_end = unpack('<BdHHI', job)
  clock, is_redis_clock = redis_clock, given_clock < 0
  if not is_redis_clock then
    -- A test's clock may stand still while real time expires its keys.
    clock, ttl_margin = given_clock, 3600 * 1000
  end

  -- A key of the wrong type fails its own job and no other.
  local is_ok, result, answers = true, nil, false
  if redis_clock <= unpack('<d', terms, 8 * index - 6) then
    if action == TRY_COMMANDS then
      define_amendments().try_commands(KEYS[first_key])
    end
    if write_backs > 0 and may_write then
      amendments, markers = amendments or define_amendments(), markers or {}
      result = items_end + 1
      for key = first_key + charges, first_key + charges + 2 * write_backs - 1, 2 do
        if is_ok then
          is_ok, result = pcall(amendments.write_back, job, result, KEYS[key], KEYS[key + 1], markers)
        end
      end
    end
    answers = ''
    if is_ok and charges > 0 and action ~= TRY_COMMANDS then
      is_ok, result, answers = pcall(decide, job, HEADER_SIZE + 1, first_key, first_key + charges - 1, action,
        may_write and action == CHARGE)
    end
  end
  if is_ok then
    replies[index] = answers
  else
    replies[index] = { tostring(type(result) == 'table' and result.err or result) }
  end
  first_key = first_key + charges + 2 * write_backs
end
replies[job_count + 1] = redis_clock

for key, state in pairs(may_write and states or {}) do
  if state.is_changed then
    local lifetime, queue = expiry(state) - state.now, nil
    if state.filling_time then
      lifetime = math.max(lifetime, state.filling_time)
    end
    if state.waiting and state.waiting > 0 then
      -- The first release ignores these two fields.
      queue = pack('<dd', state.waiting, state.idle)
      lifetime = lifetime + state.waiting * read_params(state.params).interval * state.tick / 1000
    end
    local ttl = string.format('%d', ceil(lifetime / 1000) + ttl_margin)
    local value = pack(state.list and '<c39dddd' or '<c39ddddd',
      state.params, state.now, state.skew, state.carried_since or 0, state.forget_at or 0, state.debt)
    if state.list then
      window.write(state.list, value, ttl)
    else
      call('SET', key, queue and value .. queue or value, 'PX', ttl)
    end
  end
end
if markers then
  for key, marker in pairs(markers) do
    local ttl = string.format('%d', ceil(marker.lifetime / 1000) + ttl_margin)
    call('SET', key, string.format('%d', marker.number), 'PX', ttl)
  end
end
if ban_writes then
  for key, ban in pairs(ban_writes) do
    call('SET', key, ban.value, 'PX', string.format('%d', ceil(ban.lifetime / 1000) + ttl_margin))
  end
end
return replies
