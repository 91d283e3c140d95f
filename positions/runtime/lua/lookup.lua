-- Fields of one of a tree's hashes, at one moment; 'orders' stands for the three that hold order records.
-- It takes positions.runtime.formats.messages.Lookup.

local tree = require('tree')

return function(lookup, server)
  if lookup.generation then
    if lookup.generation ~= tree.generation then return 'CLOSED' end
  elseif tree.closure(server) then
    return tree.closure(server)
  end
  if lookup.hash == 'orders' then return tree.records(lookup.fields) end
  return redis.call('HMGET', tree.prefix .. lookup.hash, unpack(lookup.fields))
end
