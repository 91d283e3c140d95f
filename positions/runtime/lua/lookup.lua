-- Fields of one of a tree's hashes, at one moment; 'orders' stands for the three that hold order records.
-- It takes positions.runtime.messages.Lookup.

local tree = require('tree')

return function(lookup, run_id)
  if lookup.generation then
    if lookup.generation ~= tree.generation then return 'CLOSED' end
  elseif not tree.is_open(run_id) then
    return 'CLOSED'
  end
  if lookup.hash == 'orders' then return tree.records(lookup.fields) end
  return redis.call('HMGET', tree.prefix .. lookup.hash, unpack(lookup.fields))
end
