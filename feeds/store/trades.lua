-- Adds each new trade to its market's volume, in the period of the trade's own time.
-- KEYS: the ring of volumes and the ids, for each trade. ARGV: periods in a ring, ids kept, seconds to keep
-- both, then id, time, period and size in turn.
-- Returns a letter per trade: A accepted, D duplicate, L too late to be told from a duplicate.
local periods, ids_kept, seconds = tonumber(ARGV[1]), tonumber(ARGV[2]), ARGV[3]
local WIDTH = 16

local function add(ring, ids, id, time, period, size)
  if redis.call('ZSCORE', ids, id) then
    return 'D'
  end
  -- The oldest id goes first, so whatever was forgotten is no later than the oldest that is kept.
  local full = redis.call('ZCARD', ids) >= ids_kept
  if full and tonumber(time) <= tonumber(redis.call('ZRANGE', ids, 0, 0, 'WITHSCORES')[2]) then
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
  redis.call('SETRANGE', ring, start, struct.pack('<dd', period, size))
  redis.call('ZADD', ids, time, id)
  if full then
    redis.call('ZPOPMIN', ids)
  end
  redis.call('EXPIRE', ring, seconds)
  redis.call('EXPIRE', ids, seconds)
  return 'A'
end

local letters = {}
for n = 1, #KEYS / 2 do
  local at = 4 * n
  letters[n] = add(KEYS[2 * n - 1], KEYS[2 * n], ARGV[at], ARGV[at + 1], tonumber(ARGV[at + 2]), tonumber(ARGV[at + 3]))
end
return table.concat(letters)
