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

local function store(market, record)
  local held = redis.call('HGET', records, market)
  if not held then
    if room <= 0 then
      return 'F'
    end
    room = room - 1
  elseif record:sub(1, STAMP_LENGTH) <= held:sub(1, STAMP_LENGTH) then
    return 'O'
  end
  version = version + 1
  redis.call('HSET', records, market, record)
  redis.call('ZADD', changes, string.format('%d', version), market)
  return 'A'
end

local letters = {}
for i = 5, #ARGV, 2 do
  letters[#letters + 1] = store(ARGV[i], ARGV[i + 1])
end
local outcome = table.concat(letters)

if version > start then
  local text = string.format('%d', version)
  redis.call('ZADD', marks, text, text .. ':' .. write_id)
  redis.call('ZREMRANGEBYRANK', marks, 0, -marks_kept - 1)
  redis.call('SET', receipt, outcome, 'EX', receipt_seconds)
end
return outcome
