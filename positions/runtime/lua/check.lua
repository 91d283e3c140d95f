-- Decides a list of orders of one tree, in order, and reserves those that pass.
--
-- ARGV[1]: msgpack of positions.runtime.messages.Check. The reply is the stream's position and then one
-- line per order decided: empty if accepted, 'R' and the reasons, or 'K' and the record of a known id.
-- It may stop early; the caller sends the rest again. Sent twice, it finds every id known.

-- include amounts.lua
-- include tree.lua

local session, orders, dry_run, max_backlog = unpack(cmsgpack.unpack(ARGV[1]))
local refused = refusal(session)
if refused then return refused end
if tree.position - tree.copied > max_backlog then return 'BACKLOG' end

local function known_records()
  local fields, known = {}, {}
  for i = 1, #orders do
    local field, replace = orders[i][1], orders[i][14]
    fields[#fields + 1] = field
    if replace then fields[#fields + 1] = replace.holder_field end
  end
  local live = redis.call('HMGET', prefix .. 'live', unpack(fields))
  local today = redis.call('HMGET', prefix .. 'ended:' .. tree.date, unpack(fields))
  local before = redis.call('HMGET', prefix .. 'ended:' .. tree.previous_date, unpack(fields))
  for i = 1, #fields do known[fields[i]] = live[i] or today[i] or before[i] or nil end
  return known
end

local known = known_records()

do
-- include at_once.lua
  if not dry_run and accept_at_once() then return string.format('%d', tree.position) .. string.rep('\n', #orders) end
end

-- include in_turn.lua
