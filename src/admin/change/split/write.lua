-- Changes elements of a part, each only if it is still as the split last left it.
--
-- ARGV has the key's type, the deadline that the part gets if this creates it or -1 for none, and
-- then six words for each element: its name, the fingerprint that it should have or '' if it should
-- be missing, '?' if it may have expired or else '', '+' to set it or '-' to remove it, its new
-- value, and its new deadline or -1.
-- The reply is two lists of the elements that were left alone, by their places from 0: those that
-- hold something else, and those that already hold what was to be written.
local part, kind = KEYS[1], ARGV[1]

local function read(name)
  if kind == 'hash' then return redis.call('HGET', part, name) end
  if kind == 'zset' then return redis.call('ZSCORE', part, name) end
  return redis.call('SISMEMBER', part, name) == 1 and ''
end

-- The fields of an older server have no deadlines.
local has_deadlines = kind == 'hash' and not redis.pcall('HPEXPIRETIME', part, 'FIELDS', 1, '').err

local function read_deadline(name)
  if not has_deadlines then return '-1' end
  return string.format('%.0f', redis.call('HPEXPIRETIME', part, 'FIELDS', 1, name)[1])
end

local function write(name, value, deadline)
  if deadline ~= '-1' then
    if not has_deadlines then error('this server cannot give a field a TTL') end
    redis.call('HSET', part, name, value)
    redis.call('HPEXPIREAT', part, deadline, 'FIELDS', 1, name)
  elseif kind == 'hash' then
    if value then redis.call('HSET', part, name, value) else redis.call('HDEL', part, name) end
  elseif kind == 'zset' then
    if value then redis.call('ZADD', part, value, name) else redis.call('ZREM', part, name) end
  else
    redis.call(value and 'SADD' or 'SREM', part, name)
  end
end

local function fingerprint(value, deadline)
  if not value then return '' end
  if kind == 'zset' then return tonumber(value) end
  return string.sub(redis.sha1hex(value), 1, 16) .. (deadline == '-1' and '' or deadline)
end

-- A part that exists keeps its own deadline, even if it is empty for a moment below.
local deadline = redis.call('PEXPIRETIME', part)
if deadline == -2 then deadline = ARGV[2] else deadline = string.format('%.0f', deadline) end

local different, alike = {}, {}
for at = 3, #ARGV, 6 do
  local name, expected, may_have_expired = ARGV[at], ARGV[at + 1], ARGV[at + 2] == '?'
  local value, new_deadline = ARGV[at + 3] == '+' and ARGV[at + 4], ARGV[at + 5]
  if kind == 'zset' and expected ~= '' then expected = tonumber(expected) end
  local found = fingerprint(read(name), read_deadline(name))
  if found == expected or (found == '' and may_have_expired) then
    write(name, value, new_deadline)
  elseif value or (found ~= '' and not may_have_expired) then
    -- Nothing is lost if an element was removed in both places, or has only expired in the original.
    table.insert(found == fingerprint(value, new_deadline) and alike or different, (at - 3) / 6)
  end
end
if deadline ~= '-1' and redis.call('PEXPIRETIME', part) == -1 then
  redis.call('PEXPIREAT', part, deadline)
end
return {different, alike}
