-- Reads pools at one moment. ARGV[1]: msgpack list of ids. ARGV[2]: the server's run id.

-- include tree.lua

if tree.status ~= 'open' or tree.server ~= ARGV[2] then return 'CLOSED' end
local found = {}
for i, id in ipairs(cmsgpack.unpack(ARGV[1])) do found[i] = redis.call('HGETALL', prefix .. 'pool:' .. id) end
return { tree.position, tree.date, tree.rates, redis.call('HGET', KEYS[1], 'table'), math.floor(microseconds() / 1000), found }
