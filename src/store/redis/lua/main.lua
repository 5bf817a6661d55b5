-- One call. Each argument but the last is a job. The last says whether the call may write, and has
-- each job's deadline.
--
-- The reply has an item for each job: its packed answers and then the marks of its late charges, nil
-- if its deadline had passed, or a list holding an error. Redis's time follows, as text, which every
-- server sends alike. at_once.lua has made the first jobs, if they were usual. Nothing more is written
-- until every job is decided.

local CHARGE, DRY_RUN, STATE_SLOTS = 1, 2, 11
local write_back

for index = first_job, job_count do
  local job = ARGV[index]
  local action, given_clock, item_keys, all_keys, items_end = unpack('<BdHHI', job)
  clock, is_redis_clock = redis_clock, given_clock < 0
  if not is_redis_clock then
    clock, ttl_margin = given_clock, TEST_TTL_MARGIN
  end

  -- A key of the wrong type fails its own job and no other.
  local is_ok, result, answers = true, nil, false
  if redis_clock <= unpack('<d', terms, 8 * index - 6) then
    local marks = ''
    if all_keys > item_keys and may_write then
      write_back, stamp, result = write_back or define_write_back(), redis_clock + 2 * index - 1, items_end + 1
      local key_index, more_marks = first_key + item_keys, nil
      while is_ok and result <= #job do
        is_ok, result, key_index, more_marks = pcall(write_back, job, result, key_index)
        marks = marks .. (more_marks or '')
      end
    end

    stamp, answers = redis_clock + 2 * index, ''
    local last_key = first_key + item_keys - 1
    if action == STATE_SLOTS then
      slots = slots or define_slots()
      is_ok, result, answers = pcall(slots.state, job, HEADER_SIZE + 1, first_key, last_key)
    elseif is_ok and action > DRY_RUN then
      amendments = amendments or define_amendments()
      is_ok, result, answers = pcall(amendments.apply, job, HEADER_SIZE + 1, first_key, last_key, action)
    elseif is_ok and item_keys > 0 then
      is_ok, result, answers = pcall(decide, job, HEADER_SIZE + 1, first_key, last_key, may_write and action <= CHARGE)
    end
    if is_ok and marks ~= '' then
      answers = answers .. marks
    end
  end

  if is_ok then
    replies[index] = answers
  else
    replies[index] = { tostring(type(result) == 'table' and result.err or result) }
  end
  first_key = first_key + all_keys
end
replies[job_count + 1] = time[1] .. ' ' .. time[2]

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

    local now, debt = state.now, state.debt
    if state.admitted_at and state.admitted_at < now then
      -- The same state, as of the last admission. Rounding must not make it a unit more.
      now, debt = state.admitted_at, debt > 0 and debt + (now - state.admitted_at) * 1000 / state.tick or 0
      debt = debt >= 2 ^ 53 and debt * (1 - 2 ^ -52) or debt
    end
    local value = pack(state.list and '<c39dddd' or '<c39ddddd',
      state.params, now, state.skew, state.carried_since or 0, state.forget_at or 0, debt)
    if state.list then
      window.write(state.list, value, ttl)
    else
      call('SET', key, queue and value .. queue or value, 'PX', ttl)
    end
  end
end
if besides and may_write then
  for key, beside in pairs(besides) do
    if beside.lifetime then
      call('SET', key, beside.value, 'PX', string.format('%d', ceil(beside.lifetime / 1000) + ttl_margin))
    end
  end
end
return replies
