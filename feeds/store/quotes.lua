-- Stores each quote that is not older than its market's. Sent again, it stores the same.
-- ARGV: exchange, a mark for a new book, most markets, bytes of a record, then market and record in turn.
-- A record that ends before the volume leaves the volume as it was.
-- Returns a letter per quote: A accepted, O old, F full.
local exchanges, slots, names, quotes = KEYS[1], KEYS[2], KEYS[3], KEYS[4]
local exchange, mark, max_markets, width = ARGV[1], ARGV[2], tonumber(ARGV[3]), tonumber(ARGV[4])

local count = redis.call('HLEN', slots)
if count == 0 then
  redis.call('SET', names, mark .. '\n')
  redis.call('SADD', exchanges, exchange)
end

local function time_of(record)
  return (struct.unpack('<d', record))
end

local function store(market, record)
  local slot = tonumber(redis.call('HGET', slots, market))
  if slot then
    if time_of(record) < time_of(redis.call('GETRANGE', quotes, slot * width, slot * width + 7)) then
      return 'O'
    end
  elseif count >= max_markets then
    return 'F'
  else
    slot, count = count, count + 1
    record = record .. string.rep('\0', width - #record)
    redis.call('HSET', slots, market, slot)
    redis.call('APPEND', names, market .. '\n')
  end
  redis.call('SETRANGE', quotes, slot * width, record)
  return 'A'
end

local letters = {}
for i = 5, #ARGV, 2 do
  letters[#letters + 1] = store(ARGV[i], ARGV[i + 1])
end
return table.concat(letters)
