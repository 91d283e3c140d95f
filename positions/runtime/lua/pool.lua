-- A pool in memory: loaded once per call, changed there, and saved once.

local pools = {}

local function rules_of(pool)
  pool.rules = pool.rules or cjson.decode(redis.call('HGET', pool.key, 'rules'))
  return pool.rules
end

local function take_holding(pool, code, packed)
  local a, b, c, d, e, f, g, h = 0, 0, 0, 0, 0, 0, 0, 0
  if packed then
    a, b, c, d, e, f, g, h = struct.unpack(HOLDING, packed)
  else
    pool.new_codes = (pool.new_codes or '') .. ' ' .. code
  end
  -- Tables are made at their full size, here and below: growing one is slow.
  local held = { a, b, c, d, e, f, g, h, changed = false }
  pool.holdings[code] = held
  return held
end

local function holding(pool, code)
  return pool.holdings[code] or take_holding(pool, code, redis.call('HGET', pool.key, 'c:' .. code))
end

local function all_holdings(pool)
  if not pool.has_all then
    pool.has_all = true
    local codes, fields = {}, {}
    for code in string.gmatch(redis.call('HGET', pool.key, 'codes') or '', '%S+') do
      if not pool.holdings[code] then
        codes[#codes + 1], fields[#fields + 1] = code, 'c:' .. code
      end
    end
    if #codes > 0 then
      for i, packed in ipairs(redis.call('HMGET', pool.key, unpack(fields))) do
        take_holding(pool, codes[i], packed)
      end
    end
  end
  return pool.holdings
end

-- A day is `down` of one currency over one settlement date, in the field 'd:DATE:CODE'.
local function take_day(pool, field, packed)
  local day = { 0, 0, changed = false }
  if packed then day[1], day[2] = struct.unpack(AMOUNT, packed) end
  pool.days[field] = day
  return day
end

local function day_of(pool, field)
  return pool.days[field] or take_day(pool, field, redis.call('HGET', pool.key, field))
end

local function weight_of(pool, code, rate)
  local factor = rules_of(pool).volatility[code]
  return factor and rate * factor[1] or rate
end

local function revalue(pool)
  local down_sum, up_sum, exposure, pending = 0, 0, 0, 0
  pool.usd_down, pool.usd_up = 0, 0
  local count, rates = 8, rate_table()
  for code, h in pairs(all_holdings(pool)) do
    local weight = tonumber(rates[code][1])
    if pool.has_extras then weight = weight_of(pool, code, weight) end
    local up, down = rough_worst_cases(unpack(h))
    if up < 0 then up = 0 end
    if down < 0 then down = 0 end
    if code == 'USD' then
      pool.usd_down, pool.usd_up = down, up
    else
      down_sum, up_sum = down_sum + down * weight, up_sum + up * weight
      exposure = exposure + (up > down and up or down) * weight
    end
    pending = pending + ((h[5] + h[7]) * BASE + (h[6] + h[8])) * 0.5e-8 * weight
    count = count + 1
  end
  pool.down, pool.up, pool.exposure, pool.pending = down_sum, up_sum, exposure, pending
  pool.slack = (down_sum + up_sum + pending + pool.usd_down + pool.usd_up) * count * 2 ^ -52
  pool.rates = tree.rates
end

-- The fields of a first order, if given, are fetched in the same round.
local function load_pool(id, order)
  local key = prefix .. 'pool:' .. id
  local found
  if order and order.faults then order = nil end -- Its currencies may not exist.
  if order then
    found = redis.call('HMGET', key, 'limits', 'sums', 'c:' .. order.buy_ccy, 'c:' .. order.sell_ccy, order.day)
  else
    found = redis.call('HMGET', key, 'limits', 'sums')
  end
  if not found[1] then return nil end
  local downside, upside, exposure, displacement, pending, single_order, first_alert, has_nop, has_extras =
    struct.unpack(LIMITS, found[1])
  local rates, slack, down, up, usd_down, usd_up, exposed, open, live, percent = struct.unpack(SUMS, found[2])
  local pool = {
    id = id, key = key, holdings = {}, days = {}, changed = false,
    max_downside = downside, max_upside = upside, max_exposure = exposure, max_displacement = displacement,
    max_pending = pending, max_single_order = single_order,
    first_alert = first_alert, has_nop = has_nop == 1, has_extras = has_extras == 1,
    rates = rates, slack = slack, live = live, percent = percent,
    -- `down` and `up` are without USD, as displacement needs them.
    down = down, up = up, usd_down = usd_down, usd_up = usd_up, exposure = exposed, pending = open,
  }
  if order then
    take_holding(pool, order.buy_ccy, found[3])
    take_holding(pool, order.sell_ccy, found[4])
    take_day(pool, order.day, found[5])
  end
  pools[id] = pool
  return pool
end

local function save_pool(pool)
  if is_too_slack(pool.slack, pool.down + pool.up + pool.usd_down + pool.usd_up + pool.pending) then revalue(pool) end
  local fields = { 'sums', struct.pack(SUMS, pool.rates, pool.slack, pool.down, pool.up, pool.usd_down,
    pool.usd_up, pool.exposure, pool.pending, pool.live, pool.percent), nil, nil, nil, nil, nil, nil }
  local n = 2
  for code, h in pairs(pool.holdings) do
    if h.changed then
      fields[n + 1], fields[n + 2] = 'c:' .. code, struct.pack(HOLDING, h[1], h[2], h[3], h[4], h[5], h[6], h[7], h[8])
      n = n + 2
    end
  end
  for field, day in pairs(pool.days) do
    if day.changed and day[1] == 0 and day[2] == 0 then
      redis.call('HDEL', pool.key, field)
    elseif day.changed then
      fields[n + 1], fields[n + 2] = field, struct.pack(AMOUNT, day[1], day[2])
      n = n + 2
    end
    -- unpack() takes only so many values.
    if n > 4000 then
      redis.call('HSET', pool.key, unpack(fields, 1, n))
      n = 2
    end
  end
  if pool.new_codes then
    local codes = redis.call('HGET', pool.key, 'codes') or ''
    for code in string.gmatch(pool.new_codes, '%S+') do
      if pool.holdings[code].changed then codes = codes .. ' ' .. code end
    end
    fields[n + 1], fields[n + 2], n = 'codes', codes, n + 2
  end
  redis.call('HSET', pool.key, unpack(fields, 1, n))
end
