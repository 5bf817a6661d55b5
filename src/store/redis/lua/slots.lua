-- A cap in flight that all nodes share: see slots/mod.rs. Its key holds the cap of the latest admission,
-- and then a lease for each node. Leases go by Redis's own clock, even in a test.

local function define_slots()
  local slots = {}

  local LEASE, MODULUS, MAX_UNITS = 12e6, 2 ^ 48, 2 ^ 32 - 1
  -- The node, its latest statement's number and total released, the expiry, the slots, and the proof.
  local ENTRY, ENTRY_SIZE = '<dddddd', 48
  -- A dead node's slots must earn no ban. So a refusal marks other nodes' leases as ASKED, and a lease
  -- is PROVEN from its next renewal until the one after.
  local ASKED, PROVEN = 1, 2
  local PASS, REFUSE, NEVER, FORGOTTEN = 0, 1, 2, 8
  local max, min = math.max, math.min

  local function read(key)
    local value = read_beside(key)
    if #value > 0 and #value % ENTRY_SIZE ~= 8 then
      error('a key under this prefix holds a value of the wrong type', 0)
    end

    local cap = { key = key, limit = #value > 0 and unpack('<d', value) or 0, flags = 0 }
    for at = 9, #value, ENTRY_SIZE do
      local node, number, released, expiry, count, proof = unpack(ENTRY, value, at)
      if expiry > redis_clock then
        -- After a failover the clock may be far behind.
        cap.is_changed = cap.is_changed or expiry > redis_clock + LEASE
        expiry = min(expiry, redis_clock + LEASE)
        cap[#cap + 1] = { node = node, number = number, released = released, expiry = expiry, count = count, proof = proof }
      end
    end
    return cap
  end

  -- Brings the sender's lease into line with its statement, unless a later one has been taken in.
  local function restate(cap, statement)
    local node, number, released, since, least, most = unpack('<dddddd', statement)
    local own
    for _, lease in ipairs(cap) do
      own = lease.node == node and lease or own
    end
    if not own then
      own = { node = node, number = 0, released = 0, count = 0, proof = 0 }
      cap[#cap + 1], cap.flags = own, least > 0 and FORGOTTEN or 0
    end

    if number > own.number then
      local freed = (released - (own.number >= since and own.released or 0)) % MODULUS
      local count = min(max(own.count - freed, least), most)
      cap.is_changed = cap.is_changed or count ~= own.count
      own.number, own.released, own.count = number, released, count
    end
    own.expiry, cap.own = redis_clock + LEASE, own
  end

  local function used(cap)
    local total = 0
    for _, lease in ipairs(cap) do
      total = total + lease.count
    end
    return total
  end

  local function write(cap)
    local parts = { pack('<d', cap.limit) }
    for index, it in ipairs(cap) do
      parts[index + 1] = pack(ENTRY, it.node, it.number, it.released, it.expiry, it.count, it.proof)
    end
    write_beside(cap.key, table.concat(parts), LEASE)
  end

  -- Asks other nodes for proof that they live, and returns the slots that have none yet.
  local function unproven(cap)
    local total = 0
    for _, lease in ipairs(cap) do
      if lease ~= cap.own and lease.count > 0 then
        total = total + (lease.proof < PROVEN and lease.count or 0)
        if lease.proof % 2 ~= ASKED then
          lease.proof, cap.is_changed = lease.proof + ASKED, true
        end
      end
    end
    return total
  end

  -- The first step of a charge. Returns the key's leases, and whether `cost` fits.
  function slots.check(key, statement, cost, limit, is_as_found)
    local cap = read(key)
    if statement ~= '' then
      restate(cap, statement)
    end
    local total = used(cap)
    cap.asked = is_as_found and total > 0 and cap.limit > 0 and cap.limit or limit
    cap.verdict = cost > cap.asked and NEVER or cost > 0 and total + cost > cap.asked and REFUSE or PASS
    return cap, cap.verdict == PASS
  end

  -- The second step, which takes `units` if they are given. Returns the packed answers from this one on.
  function slots.commit(cap, units, params, has_ban, ban, later_answers)
    local doubted = 0
    if units then
      cap.own.count, cap.limit, cap.flags = cap.own.count + units, read_params(params).limit, cap.flags + TAKEN
    elseif has_ban and cap.verdict == REFUSE then
      doubted = min(unproven(cap), MAX_UNITS)
    end
    if units or cap.is_changed then
      write(cap)
    end
    local wait = cap.verdict == REFUSE and 1e9 or 0
    return pack(ANSWER, cap.verdict, cap.flags, doubted, min(used(cap), MAX_UNITS), cap.asked, 0, wait, 0, 0, 0, ban,
      later_answers)
  end

  -- Takes in the statement of each of a job's items, and renews its lease.
  function slots.state(job, at, key_index, last_key_index)
    local answers = {}
    for index = key_index, last_key_index do
      local _, _, _, _, _, _, _, _, _, _, _, _, _, _, _, statement, next_at = unpack(ITEM, job, at)
      local cap = read(KEYS[index])
      restate(cap, statement)
      cap.own.proof = cap.own.count > 0 and cap.own.proof % 2 == ASKED and PROVEN or 0
      write(cap)
      answers[#answers + 1], at = pack(ANSWER, PASS, cap.flags, 0, min(used(cap), MAX_UNITS), 0, 0, 0, 0, 0, 0, 0, ''), next_at
    end
    return true, table.concat(answers)
  end

  return slots
end
