-- Stores each record that is newer than its market's.
-- ARGV: write id, marks kept, most markets, receipt seconds, then market and record in turn.
-- Returns a letter per record: A accepted, O old, F full.
local records, changes, marks, receipt = KEYS[1], KEYS[2], KEYS[3], KEYS[4]
local write_id, marks_kept, max_markets, receipt_seconds = ARGV[1], tonumber(ARGV[2]), tonumber(ARGV[3]), ARGV[4]
local STAMP_LENGTH = 22

-- Sent again after a lost reply, the records would look old.
local earlier = redis.call('GET', receipt)
if earlier then
  return earlier
end

local start = tonumber(redis.call('ZRANGE', marks, -1, -1, 'WITHSCORES')[2]) or 0
local version = start
local room = max_markets - redis.call('HLEN', records)

local markets = {}
for i = 5, #ARGV, 2 do markets[#markets + 1] = ARGV[i] end
local stored = redis.call('HMGET', records, unpack(markets))

-- A market may come twice. Of two values in one HSET or ZADD, the later stays.
local letters, taken, fields, versions = {}, {}, {}, {}
for i, market in ipairs(markets) do
  local record, held = ARGV[4 + 2 * i], taken[market] or stored[i]
  if not held and room <= 0 then
    letters[i] = 'F'
  elseif held and record:sub(1, STAMP_LENGTH) <= held:sub(1, STAMP_LENGTH) then
    letters[i] = 'O'
  else
    local n = #fields
    letters[i], taken[market], version, room = 'A', record, version + 1, held and room or room - 1
    fields[n + 1], fields[n + 2] = market, record
    versions[n + 1], versions[n + 2] = string.format('%d', version), market
  end
end
local outcome = table.concat(letters)

if version > start then
  local text = string.format('%d', version)
  redis.call('HSET', records, unpack(fields))
  redis.call('ZADD', changes, unpack(versions))
  redis.call('ZADD', marks, text, text .. ':' .. write_id)
  redis.call('ZREMRANGEBYRANK', marks, 0, -marks_kept - 1)
  redis.call('SET', receipt, outcome, 'EX', receipt_seconds)
end
return outcome
