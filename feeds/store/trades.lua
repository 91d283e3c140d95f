-- Adds each new trade to its market's volume, in the period of the trade's own time.
-- KEYS: the traded markets, then each trade's ring of volumes and ids.
-- ARGV: periods in a ring, ids kept, most markets, seconds to keep, then market, id, time, period and size in turn.
-- Returns a letter per trade: A accepted, D duplicate, L too late to be told from a duplicate, F full.
local traded = KEYS[1]
local periods, ids_kept, max_markets, seconds = tonumber(ARGV[1]), tonumber(ARGV[2]), tonumber(ARGV[3]), ARGV[4]
local WIDTH = 16

local function lowest(key)
  return tonumber(redis.call('ZRANGE', key, 0, 0, 'WITHSCORES')[2])
end

-- A market that has not traded for a day gives up its place.
local function has_room(market, period)
  if redis.call('ZSCORE', traded, market) or redis.call('ZCARD', traded) < max_markets then
    return true
  end
  return lowest(traded) <= period - periods and redis.call('ZPOPMIN', traded)
end

local function add(ring, ids, market, id, time, period, size)
  period, size = tonumber(period), tonumber(size)
  if redis.call('ZSCORE', ids, id) then
    return 'D'
  end
  -- The oldest id goes first, so whatever was forgotten is no later than the oldest that is kept.
  local full = redis.call('ZCARD', ids) >= ids_kept
  if full and tonumber(time) <= lowest(ids) then
    return 'L'
  end
  local start = period % periods * WIDTH
  local held = redis.call('GETRANGE', ring, start, start + WIDTH - 1)
  if #held == WIDTH then
    local held_period, volume = struct.unpack('<dd', held)
    if held_period > period then
      return 'L'
    elseif held_period == period then
      size = size + volume
    end
  end
  if not has_room(market, period) then
    return 'F'
  end

  redis.call('SETRANGE', ring, start, struct.pack('<dd', period, size))
  redis.call('ZADD', traded, 'GT', period, market)
  redis.call('ZADD', ids, time, id)
  if full then
    redis.call('ZPOPMIN', ids)
  end
  redis.call('EXPIRE', ring, seconds)
  redis.call('EXPIRE', ids, seconds)
  return 'A'
end

local letters = {}
for n = 1, (#KEYS - 1) / 2 do
  letters[n] = add(KEYS[2 * n], KEYS[2 * n + 1], unpack(ARGV, 5 * n, 5 * n + 4))
end
redis.call('EXPIRE', traded, seconds)
return table.concat(letters)
