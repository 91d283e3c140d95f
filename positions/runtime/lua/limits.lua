-- The checks of one order against one pool, once the order is reserved in it. Each adds its reasons.

local x = exact()

-- An order is rejected if it raises a value and leaves it above the limit.
local function check_cents(reasons, code, pool, order, limit, value_of, argument, subject)
  local after = value_of(pool, argument)
  if x.greater(after, limit) and x.greater(after, without(pool, order, value_of, argument)) then
    reasons[#reasons + 1] = x.reason(code, pool, x.usd_text(limit), x.usd_text(after), subject)
  end
end

local function aggregates(reasons, pool, order, rules)
  if clearly_below_aggregates(pool) then return end
  for _, name in ipairs({ 'downside', 'upside', 'exposure', 'displacement', 'pending' }) do
    if rules.cents[name] then
      check_cents(reasons, string.upper(name), pool, order, rules.cents[name], x.measure[name])
    end
  end
end

local function single_order(reasons, pool, order, rules)
  local limit, size = rules.cents.single_order, order.replace or order
  if limit and order.raises and order.size + pool.slack >= pool.max_single_order then
    local legs = { { size.buy_hi, size.buy_lo, order.buy_ccy }, { size.sell_hi, size.sell_lo, order.sell_ccy } }
    local value = x.cents_of(legs, {}, 0.5)
    if x.greater(value, limit) then
      reasons[#reasons + 1] = x.reason('SINGLE_ORDER', pool, x.usd_text(limit), x.usd_text(value))
    end
  end
end

local function worst_case(pool, code)
  return { x.worst_of(holding(pool, code)) }
end

local function currency(reasons, pool, order, rules)
  if not next(rules.currency) then return end
  for _, code in ipairs({ order.buy_ccy, order.sell_ccy }) do
    local limit = rules.currency[code]
    if limit then
      local hi, lo = x.worst_of(holding(pool, code))
      if exceeds(hi, lo, unpack(limit)) and exceeds(hi, lo, unpack(without(pool, order, worst_case, code))) then
        reasons[#reasons + 1] = x.reason('CURRENCY', pool, x.amount_text(unpack(limit)), x.amount_text(hi, lo), code)
      end
    elseif code ~= 'USD' then
      reasons[#reasons + 1] = x.reason('CURRENCY', pool, nil, nil, code, code .. ' has no currency limit')
    end
  end
end

local function baskets(reasons, pool, order, rules)
  if #rules.baskets == 0 then return end
  local covered = { USD = true }
  for _, basket in ipairs(rules.baskets) do
    local touched = false
    for _, code in ipairs(basket.currencies) do
      covered[code] = true
      touched = touched or code == order.buy_ccy or code == order.sell_ccy
    end
    if touched then check_cents(reasons, 'BASKET', pool, order, basket.cents, x.measure.basket, basket, basket.name) end
  end
  for _, code in ipairs({ order.buy_ccy, order.sell_ccy }) do
    if not covered[code] then
      reasons[#reasons + 1] = x.reason('BASKET', pool, nil, nil, code, code .. ' is in no basket')
    end
  end
end

local function daily_settlement(reasons, pool, order, rules)
  local limit, date = rules.cents.daily_settlement, order.settle_date
  if limit then check_cents(reasons, 'DAILY_SETTLEMENT', pool, order, limit, x.measure.daily_settlement, date, date) end
end

local function live_orders(reasons, pool, order, rules)
  if rules.live_orders and not order.replace and pool.live > rules.live_orders then
    reasons[#reasons + 1] = x.reason('LIVE_ORDERS', pool, tostring(rules.live_orders), tostring(pool.live))
  end
end

local function moves_toward_zero(pool, code, worst_case_of)
  local hi, lo = worst_case_of(holding(pool, code))
  return code ~= 'USD' and not exceeds(hi, lo, 0, 0)
end

local function deescalation(reasons, pool, order, rules, mode)
  if mode ~= 'deescalation' or rules.mode ~= mode then return end
  local size = order.replace or order
  local buys, sells = exceeds(size.buy_hi, size.buy_lo, 0, 0), exceeds(size.sell_hi, size.sell_lo, 0, 0)
  local closes = (buys and moves_toward_zero(pool, order.buy_ccy, x.up_of))
    or (sells and moves_toward_zero(pool, order.sell_ccy, x.down_of))
  if not closes or x.greater(x.measure.exposure(pool), without(pool, order, x.measure.exposure)) then
    reasons[#reasons + 1] = x.reason('DEESCALATION', pool, nil, nil, nil, 'only closing orders are accepted')
  end
end

-- The order's own currencies and whatever the pool holds: its values rest on all of them.
local function rate_age(reasons, pool, order, rules)
  if not rules.max_rate_age_seconds then return end
  local oldest, confirmed = nil, math.huge
  for code, h in pairs(all_holdings(pool)) do
    local matters = code == order.buy_ccy or code == order.sell_ccy
    local hi, lo = x.worst_of(h)
    local at = rate_table()[code][3]
    if code ~= 'USD' and (matters or exceeds(hi, lo, 0, 0)) and at < confirmed then oldest, confirmed = code, at end
  end
  local age = (now_ms() - confirmed) / 1000
  if age > rules.max_rate_age_seconds then
    local limit = tostring(rules.max_rate_age_seconds)
    reasons[#reasons + 1] = x.reason('RATE_STALE', pool, limit, string.format('%.0f', math.ceil(age)), oldest)
  end
end

local CHECKS = { aggregates, single_order, currency, baskets, daily_settlement, live_orders, deescalation, rate_age }

local function check_limits(reasons, pool, order, mode)
  for _, check in ipairs(CHECKS) do check(reasons, pool, order, rules_of(pool), mode) end
end

-- What follows does not depend on the order's amounts.

local function order_rate(reasons, pool, order, rules)
  local limit = rules.order_rate
  if not limit or not order.raises then return end
  local key = prefix .. 'rate:' .. pool.id
  if not pool.recent then
    pool.recent = redis.call('ZCOUNT', key, string.format('(%.0f', now_ms() - limit.seconds * 1000), '+inf')
    pool.counted = 0
  end
  pool.recent, pool.counted = pool.recent + 1, pool.counted + 1
  if pool.recent > limit.count then
    reasons[#reasons + 1] = x.reason('ORDER_RATE', pool, tostring(limit.count), tostring(pool.recent))
  end
end

local function save_order_rate(pool)
  local key, window_ms, members = prefix .. 'rate:' .. pool.id, rules_of(pool).order_rate.seconds * 1000, {}
  for i = 1, pool.counted do
    members[2 * i - 1], members[2 * i] = string.format('%.0f', now_ms()), string.format('%d', tree.position + i)
  end
  -- A bounded share per call, so that the end of a flood holds nobody up.
  local expired = redis.call('ZCOUNT', key, '-inf', string.format('%.0f', now_ms() - window_ms))
  if expired > 0 then redis.call('ZREMRANGEBYRANK', key, 0, math.min(expired, 2000) - 1) end
  redis.call('ZADD', key, unpack(members))
  redis.call('PEXPIRE', key, window_ms)
end

local STRICTNESS = { normal = 0, deescalation = 1, locked = 2, unplugged = 3 }

-- A heartbeat for a pool also stands for those below it.
local function is_silent(path, depth, rules)
  if not rules.heartbeat_seconds then return false end
  local latest = rules.heartbeat_set_at
  for i = 1, depth do
    path[i].beat = path[i].beat or tonumber(redis.call('HGET', path[i].key, 'beat')) or 0
    latest = math.max(latest, path[i].beat)
  end
  return now_ms() - latest > rules.heartbeat_seconds * 1000
end

-- Returns the mode that holds.
local function check_standing(reasons, path, order)
  local mode, culprit, detail = 'normal', nil, nil
  for depth = #path, 1, -1 do
    local pool = path[depth]
    if pool.has_extras then
      local rules = rules_of(pool)
      local silent = is_silent(path, depth, rules)
      local own = silent and 'unplugged' or rules.mode
      if STRICTNESS[own] > STRICTNESS[mode] then mode, culprit, detail = own, pool, silent and 'no heartbeat' or nil end
      if rules.resync_required then
        reasons[#reasons + 1] = x.reason('RESYNC_REQUIRED', pool, nil, nil, nil, 'send the live orders first')
      end
      if rules.fill_unbooked then
        reasons[#reasons + 1] = x.reason('FILL_UNBOOKED', pool, nil, nil, nil, 'a fill awaits a risk manager')
      end
      order_rate(reasons, pool, order, rules)
    end
  end
  if STRICTNESS[mode] >= STRICTNESS.locked then
    table.insert(reasons, 1, x.reason(string.upper(mode), culprit, nil, nil, nil, detail))
  end
  return mode
end

return { check_limits = check_limits, check_standing = check_standing, save_order_rate = save_order_rate }
