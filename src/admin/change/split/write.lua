-- Changes elements of a part, each only if it is still as the split last left it.
--
-- ARGV has the key's type, the deadline that the part gets if this creates it or -1 for none, and
-- then four words for each element: its name, the fingerprint that it should have or '' if it should
-- be missing, '+' to set it or '-' to remove it, and its new value.
-- The reply is two lists of the elements that were left alone, by their places from 0: those that
-- hold something else, and those that already hold what was to be written.
local part, kind = KEYS[1], ARGV[1]

local function read(name)
  if kind == 'hash' then return redis.call('HGET', part, name) end
  if kind == 'zset' then return redis.call('ZSCORE', part, name) end
  return redis.call('SISMEMBER', part, name) == 1 and ''
end

local function write(name, value)
  if kind == 'hash' then
    if value then redis.call('HSET', part, name, value) else redis.call('HDEL', part, name) end
  elseif kind == 'zset' then
    if value then redis.call('ZADD', part, value, name) else redis.call('ZREM', part, name) end
  else
    redis.call(value and 'SADD' or 'SREM', part, name)
  end
end

local function fingerprint(value)
  if not value then return '' end
  if kind == 'zset' then return tonumber(value) end
  return string.sub(redis.sha1hex(value), 1, 16)
end

-- A part that exists keeps its own deadline, even if it is empty for a moment below.
local deadline = redis.call('PEXPIRETIME', part)
if deadline == -2 then deadline = ARGV[2] else deadline = string.format('%.0f', deadline) end

local different, alike = {}, {}
for at = 3, #ARGV, 4 do
  local name, expected = ARGV[at], ARGV[at + 1]
  local value = ARGV[at + 2] == '+' and ARGV[at + 3]
  if kind == 'zset' and expected ~= '' then expected = tonumber(expected) end
  local found = fingerprint(read(name))
  if found == expected then
    write(name, value)
  elseif value or found ~= '' then -- Nothing is lost if an element was removed in both places.
    table.insert(found == fingerprint(value) and alike or different, (at - 3) / 4)
  end
end
if deadline ~= '-1' and redis.call('PEXPIRETIME', part) == -1 then
  redis.call('PEXPIREAT', part, deadline)
end
return {different, alike}
