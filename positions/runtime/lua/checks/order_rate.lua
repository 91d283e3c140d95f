-- The limit on orders within a rolling window; limits.lua explains the form.
--
-- A sorted set has one member for each call that counted any: the counts so far, before and after it.

local reasons = require('reasons')
local tree = require('tree')

local function key_of(pool)
  return tree.prefix .. 'rate:' .. pool.id
end

local function window_start(own)
  return string.format('%.0f', tree.now_ms() - own.seconds * 1000)
end

-- `recent` only ever errs upwards until it is read again, since counts leave the window and none join unseen.
local function read_window(own, pool, window)
  local key = key_of(pool)
  local first = redis.call('ZRANGEBYSCORE', key, '(' .. window_start(own), '+inf', 'LIMIT', '0', '1')[1]
  local last = redis.call('ZRANGE', key, '-1', '-1')[1]
  window.total = last and tonumber(string.sub(last, 17)) or 0
  window.recent, window.read_ms = first and window.total - tonumber(string.sub(first, 1, 15)) or 0, tree.now_ms()
  pool.notes.rate = window
  return window
end

return {
  setting = 'order_rate', code = 'ORDER_RATE', sees_faulty = true,
  prepare = function(_, stored) return stored end,
  check = function(own, pool, order)
    -- Or one user's refused orders would use up what its neighbours share.
    if order.stopped_at > pool.depth or not order.raises then return end
    local window = pool.notes.rate or read_window(own, pool, { counted = 0, kept_until = 0 })
    local counted = window.counted + 1
    window.counted = counted
    if window.recent + counted <= own.count then return end
    if window.read_ms ~= tree.now_ms() then read_window(own, pool, window) end
    if window.recent + counted > own.count then
      reasons.reject(order, pool, { code = 'ORDER_RATE', limit = tostring(own.count), value = tostring(window.recent + counted) })
    end
  end,
  finish = function(own, pool)
    local window = pool.notes.rate
    if not window or window.counted == 0 then return end
    local key, now, counted, total = key_of(pool), tree.now_ms(), window.counted, window.total + window.counted
    redis.call('ZADD', key, string.format('%d', now), string.format('%015d %d', window.total, total))
    window.total, window.recent, window.counted, pool.changed = total, window.recent + counted, 0, true
    if now + own.seconds * 1000 > window.kept_until then
      window.kept_until = now + own.seconds * 2000
      redis.call('PEXPIREAT', key, string.format('%d', window.kept_until))
    end
    -- Now and then, and a bounded share, so that the end of a flood holds nobody up.
    if total % 64 < counted then
      local expired = redis.call('ZCOUNT', key, '-inf', window_start(own))
      if expired > 0 then redis.call('ZREMRANGEBYRANK', key, 0, math.min(expired, 500) - 1) end
    end
  end,
}
