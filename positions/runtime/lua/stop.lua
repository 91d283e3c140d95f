-- The kill switch. A stop is kept in the head, which outlives a rebuild, until Postgres holds its mode.
-- It takes positions.runtime.formats.settings_format.Stop, and works on a tree in any state.

local fields = require('fields')
local tree = require('tree')

local function is_same(one, other)
  return one.pool == other.pool and one.mode == other.mode and one.actor == other.actor and one.reason == other.reason
end

return function(stop, server)
  if not tree.generation or redis.call('EXISTS', tree.prefix .. 'pool:' .. stop.pool) == 0 then return 'CLOSED' end
  local stops = {}
  -- Sent again, it takes the place of the first: that may be recorded, and lifted, by now.
  for _, earlier in ipairs(tree.stops and cjson.decode(tree.stops) or {}) do
    if not is_same(earlier, stop) then stops[#stops + 1] = earlier end
  end
  stops[#stops + 1] = stop
  redis.call('HSET', tree.key, 'stops', cjson.encode(stops))
  -- So that a runtime which is put back to before it is seen to be behind.
  if tree.status == 'open' and tree.format == fields.FORMAT then
    tree.lines[1] = 'X'
    tree.append_lines()
  end
  -- It is kept all the same, but the old primary may still decide without it.
  if tree.server and tree.server ~= server then return 'ELSEWHERE' end
  return string.format('%d', tree.position)
end
