-- Reads pools at one moment, as many of a list of ids as it has time for, and at least one path's worth.

local fields = require('fields')
local tree = require('tree')

return function(ids, server)
  if tree.closure(server) then return tree.closure(server) end
  local found = {}
  while #found < #ids and (#found < fields.MAX_DEPTH or not tree.is_out_of_time()) do
    found[#found + 1] = redis.call('HGETALL', tree.prefix .. 'pool:' .. ids[#found + 1])
    tree.work = tree.work + 10 + #found[#found]
  end
  local head = redis.call('HMGET', tree.key, 'position', 'fills_seq', 'part', 'date', 'rates_version', 'table', 'opening', 'stops',
    'all_dates')
  return { tree.now_ms(), found, unpack(head) }
end
