-- Changes a part's deadline from ARGV[1] to ARGV[2], where -1 stands for none. A part with any other
-- deadline was given it by an application, and keeps it.
local part, old, new = KEYS[1], ARGV[1], ARGV[2]

if redis.call('PEXPIRETIME', part) ~= tonumber(old) then return 0 end
if new == '-1' then return redis.call('PERSIST', part) end
return redis.call('PEXPIREAT', part, new)
