-- Takes, renews or gives up one node's claims on credentials.
--
-- KEYS[1]: a hash of credential -> "NODE EXPIRES_MS LOGON_ID". ARGV: the node, the lease in ms, and then pairs of a
-- credential and its logon id. For each, the reply is the latest logon id before this call, or -1 if another node holds it.

local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local node, lease, replies = ARGV[1], tonumber(ARGV[2]), {}

for i = 3, #ARGV, 2 do
  local holder, expires, logon_id = string.match(redis.call('HGET', KEYS[1], ARGV[i]) or '- 0 0', '(%S+) (%d+) (%d+)')
  if holder ~= node and tonumber(expires) > now then
    replies[#replies + 1] = -1
  else
    local latest = math.max(tonumber(logon_id), tonumber(ARGV[i + 1]))
    redis.call('HSET', KEYS[1], ARGV[i], string.format('%s %.0f %.0f', node, now + lease, latest))
    replies[#replies + 1] = tonumber(logon_id)
  end
end
return replies
