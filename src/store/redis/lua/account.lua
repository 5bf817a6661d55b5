-- An account is one key's state with the terms it was counted in. Each is read once in a call,
-- however many requests meet it, and written once at the end if it has changed.

local accounts, window = {}, nil

local function set_terms(account, terms)
  window = window or (not terms.is_bucket and define_window())
  account.terms, account.algorithm = terms, terms.is_bucket and bucket or window
end

local function clear(account, terms)
  set_terms(account, terms)
  account.carried_since, account.forget_at = 0, 0
  account.algorithm.clear(account)
end

local function make_account(key, now, skew, carried_since, forget_at)
  local account = {
    key = key,
    now = now,
    skew = skew,
    -- Both are set while the usage is from other terms: see `Carried` in account.rs.
    carried_since = carried_since,
    forget_at = forget_at,
    -- Naming the rest here saves growing the table.
    terms = false,
    algorithm = false,
    debt = 0,
    changed = false,
    filling_time = 0,
    ttl_margin = 0,
  }
  accounts[key] = account
  return account
end

local function new_account(key, terms, now)
  local account = make_account(key, now, 0, 0, 0)
  clear(account, terms)
  return account
end

local function read_account(key)
  -- Enough for a window of eight entries.
  local stored = redis.call('GETRANGE', key, '0', '222')
  if stored == '' then
    return nil
  elseif #stored < STATE_OFFSET + 8 or stored:byte() < 1 or stored:byte() > SLIDING_LOG then
    error('a key under this prefix holds a value of the wrong type', 0)
  end
  local terms, now, skew, carried_since, forget_at = unpack('<c39dddd', stored)
  local account = make_account(key, now, skew, carried_since, forget_at)
  set_terms(account, read_terms(terms))
  account.algorithm.read(account, stored)
  return account
end

local function expiry(account)
  local natural = account.algorithm.expiry(account)
  return account.forget_at > 0 and min(natural, account.forget_at) or natural
end

local function write_account(account)
  local header = pack('<c39dddd',
    account.terms.text, account.now, account.skew, account.carried_since, account.forget_at)
  local lifetime = max(expiry(account) - account.now, account.filling_time)
  local ttl = string.format('%d', ceil(lifetime / 1000) + account.ttl_margin)
  account.algorithm.write(account, header, ttl)
end

-- Time that runs backwards is no time. After a failover it can be far behind, and waiting for it
-- to catch up would freeze the limit, so the account runs on from where it was, by a skew.
local function advance(account, clock)
  local elapsed = clock.now + account.skew - account.now
  if elapsed > 0 then
    account.now = account.now + elapsed
    account.algorithm.advance(account, elapsed)
  elseif elapsed < 0 and clock.is_redis then
    account.skew, account.changed = account.skew - elapsed, true
  end
  if account.forget_at > 0 and account.forget_at <= account.now then
    clear(account, account.terms)
  end
  if account.skew > 0 and expiry(account) <= account.now then
    account.now, account.skew = clock.now, 0
  end
end

-- Moves to new terms, keeping the units that are in use.
local function convert(account, to)
  local from = account.terms
  local used = account.algorithm.standing(account, from)
  if used == 0 then
    return clear(account, to)
  end
  local since, forget_at = account.carried_since, account.forget_at
  if forget_at == 0 then
    since, forget_at = account.now, expiry(account)
  end
  if from.is_bucket and to.is_bucket then
    bucket.convert(account, to)
  elseif from.kind ~= to.kind or from.period ~= to.period or from.segments ~= to.segments then
    clear(account, to)
    account.algorithm.charge(account, used, to)
  end
  set_terms(account, to)
  account.carried_since, account.forget_at = since, max(forget_at, since + to.span)
  -- Even if the request is refused, so that the usage drains at the rate its wait assumes.
  account.changed = true
end

-- The charge's account as of now, in whatever terms it was last counted in.
local function open_account(charge, clock)
  local account = accounts[charge.key] or read_account(charge.key)
  if account then
    advance(account, clock)
  else
    account = new_account(charge.key, charge.terms, clock.now)
    account.debt = charge.withheld
  end
  -- While absent keys are short of tokens, a fuller one must not be allowed to become absent.
  account.filling_time = max(account.filling_time, charge.withheld * charge.terms.tick / 1000)
  account.ttl_margin = clock.ttl_margin
  return account
end

local function until_forgotten_at_most(account, wait)
  return account.forget_at > 0 and min(wait, (account.forget_at - account.now) * 1000) or wait
end
