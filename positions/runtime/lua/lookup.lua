-- Fields of one of a tree's hashes; 'orders' stands for the three that hold order records.
-- ARGV[1]: msgpack of positions.runtime.messages.Lookup. ARGV[2]: the server's run id.

-- include tree.lua

local lookup = cmsgpack.unpack(ARGV[1])
if lookup.generation then
  if lookup.generation ~= tree.generation then return 'CLOSED' end
elseif tree.status ~= 'open' or tree.server ~= ARGV[2] then
  return 'CLOSED'
end

local names = { lookup.hash }
if lookup.hash == 'orders' then names = { 'live', 'ended:' .. tree.date, 'ended:' .. tree.previous_date } end
local found = {}
for _, name in ipairs(names) do
  for i, value in ipairs(redis.call('HMGET', prefix .. name, unpack(lookup.fields))) do found[i] = found[i] or value end
end
return found
