-- Every limit, in the order in which its reasons are listed. positions/rules/limits.py has the same list.
--
--   setting, code     its key in the settings, and the code of its rejections
--   estimate, exact   its value in a pool: a double with a bound on its error, and digits for a close call
--   decimals          of those digits; 2 unless given
--   sum_name          that of its running sum, if it has just one
--   is_daily          its value starts afresh with each business date
--   is_nop            whether it limits the net open position
--   has_peak          with `all_dates` it holds on every coming date; checks/peaks.lua must know its value
--   uses_margin       an order raises it by no more than its weighted legs or its size; see checks/safe_margin.lua
--
-- That is all for a limit that is one ceiling. Any other also has some of
--
--   prepare(limit, stored)        what `own` is to the functions below; by default one ceiling
--   check(own, pool, order)       adds its reasons, with the order reserved
--   each(own, pool, visit)        calls visit(ceiling, subject) for each value in memory
--   on_reserve(own, pool, order)  keeps its running sums in step; its fourth argument is -1 to take back
--   finish(own, pool)             stores what it has noted in this call
--   sees_faulty, needs_dates      it also checks orders that could not be priced; it reads settlement dates
--   is_in_currency                its values are in the currency that is the subject, and not in USD
--   is_per_date                   its one ceiling holds for each date, which is the subject

local amounts = require('amounts')
local ceilings = require('ceilings')
local cents = require('cents')
local closing = require('closing_orders')
local margin = require('safe_margin')
local measures = require('measures')
local order_rate = require('order_rate')
local pools = require('pool')
local prices = require('price_band')
local reasons = require('reasons')
local reservations = require('reservations')

local check_ceiling, shift = ceilings.check, reservations.shift
local running, sum, terms_of = measures.running, measures.sum, measures.terms_of
local WITH_USD, WITHOUT_USD = measures.WITH_USD, measures.WITHOUT_USD

local downside = {
  setting = 'downside', code = 'DOWNSIDE', is_nop = true, has_peak = true, uses_margin = true,
  estimate = function(pool) return pool.down + pool.usd_down, pool.slack end,
  exact = function(pool) return sum(pool, amounts.down, WITH_USD) end,
}

local upside = {
  setting = 'upside', code = 'UPSIDE', is_nop = true, has_peak = true, uses_margin = true,
  estimate = function(pool) return pool.up + pool.usd_up, pool.slack end,
  exact = function(pool) return sum(pool, amounts.up, WITH_USD) end,
}

local exposure = {
  setting = 'exposure', code = 'EXPOSURE', is_nop = true, has_peak = true, uses_margin = true,
  estimate = function(pool) return pool.exposure, pool.slack end,
  exact = measures.exposure,
}

local displacement = {
  setting = 'displacement', code = 'DISPLACEMENT', is_nop = true, has_peak = true, uses_margin = true,
  estimate = function(pool) return pool.down > pool.up and pool.down or pool.up, pool.slack end,
  exact = function(pool)
    local down, up = sum(pool, amounts.down, WITHOUT_USD), sum(pool, amounts.up, WITHOUT_USD)
    return cents.greater(down, up) and down or up
  end,
}

local pending = {
  setting = 'pending', code = 'PENDING', uses_margin = true,
  estimate = function(pool) return pool.pending, pool.slack end,
  exact = function(pool) return sum(pool, amounts.open, WITH_USD, 0.5) end,
}

local single_order = {
  setting = 'single_order', code = 'SINGLE_ORDER',
  check = function(ceiling, pool, order)
    if (not order.replace and order.size * (1 + 2 ^ -48) < ceiling.clear_below) or not order.raises then return end
    -- A replace reserves only what it adds, but is as large as its whole.
    local whole = order.replace or order.swap or order
    local size = cents.sum({ { hi = whole.buy_hi, lo = whole.buy_lo, code = order.buy_ccy },
      { hi = whole.sell_hi, lo = whole.sell_lo, code = order.sell_ccy } }, cents.UNWEIGHTED, 0.5)
    if cents.greater(size, ceiling.digits) then reasons.reject(order, pool, ceilings.describe(ceiling, size)) end
  end,
}

local function forbid_currency(pool, order, limit_code, code, why)
  if code == 'USD' then return end
  margin.use_up(pool)
  reasons.reject(order, pool, { code = limit_code, subject = code, detail = code .. why })
end

local currency = {
  setting = 'currency', code = 'CURRENCY', decimals = 8, is_in_currency = true, has_peak = true, uses_margin = true,
  estimate = function(pool, code)
    local held = pool.holdings[code] or pools.holding(pool, code)
    local worst = held.up > held.down and held.up or held.down
    return worst, worst * 2 ^ -50
  end,
  exact = function(pool, code) return amounts.digits(amounts.worst(pools.holding(pool, code))) end,
  prepare = function(limit, stored)
    for code, digits in pairs(stored) do stored[code] = ceilings.new(limit, digits) end
    return stored
  end,
  check = function(by_code, pool, order)
    local buy, sell = order.buy_ccy, order.sell_ccy
    if by_code[buy] then check_ceiling(by_code[buy], pool, order, buy) else forbid_currency(pool, order, 'CURRENCY', buy, ' has no currency limit') end
    if by_code[sell] then check_ceiling(by_code[sell], pool, order, sell) else forbid_currency(pool, order, 'CURRENCY', sell, ' has no currency limit') end
  end,
  each = function(by_code, pool, visit)
    for code in pairs(pool.holdings) do
      if by_code[code] then visit(by_code[code], code) end
    end
  end,
}

local baskets = {
  setting = 'baskets', code = 'BASKET', has_peak = true, uses_margin = true,
  prepare = function(limit, stored)
    local own = { list = {}, by_code = {} }
    for place, basket in ipairs(stored) do
      local ceiling = ceilings.new(limit, basket.limit)
      ceiling.name, ceiling.codes, ceiling.place, ceiling.sum_name = basket.name, basket.currencies, place, 'basket ' .. place
      own.list[place] = ceiling
      for _, code in ipairs(basket.currencies) do own.by_code[code] = ceiling end
    end
    return own
  end,
  on_reserve = function(own, pool, order)
    local bought, sold = own.by_code[order.buy_ccy], own.by_code[order.sell_ccy]
    if bought and order.buy_rise ~= 0 then shift(pool, bought.sum_name, order.buy_rise) end
    if sold and order.sell_rise ~= 0 then shift(pool, sold.sum_name, order.sell_rise) end
  end,
  check = function(own, pool, order)
    local bought, sold = own.by_code[order.buy_ccy], own.by_code[order.sell_ccy]
    local first, second = bought, sold
    if first and second and second.place < first.place then first, second = second, first end
    if first then check_ceiling(first, pool, order, first.name) end
    if second and second ~= first then check_ceiling(second, pool, order, second.name) end
    if not bought then forbid_currency(pool, order, 'BASKET', order.buy_ccy, ' is in no basket') end
    if not sold then forbid_currency(pool, order, 'BASKET', order.sell_ccy, ' is in no basket') end
  end,
  each = function(own, _, visit)
    for _, ceiling in ipairs(own.list) do visit(ceiling, ceiling.name) end
  end,
}
baskets.estimate, baskets.exact = running(function(pool, _, ceiling)
  local members, holdings = {}, pools.all_holdings(pool)
  for _, code in ipairs(ceiling.codes) do members[code] = holdings[code] end
  return terms_of(members, amounts.worst, WITHOUT_USD)
end, 1)

local daily_settlement = {
  setting = 'daily_settlement', code = 'DAILY_SETTLEMENT', is_per_date = true, needs_dates = true, uses_margin = true,
  on_reserve = function(_, pool, order) shift(pool, order.settle_date, order.day_rise) end,
  check = function(ceiling, pool, order)
    check_ceiling(ceiling, pool, order, order.settle_date)
    local far_date = order.swap and order.swap.far.settle_date
    if far_date and far_date ~= order.settle_date then check_ceiling(ceiling, pool, order, far_date) end
  end,
  each = function(ceiling, pool, visit)
    local dates = {}
    for field in pairs(pool.days) do dates[pools.date_of(field)] = true end
    for date in pairs(dates) do visit(ceiling, date) end
  end,
}
daily_settlement.estimate, daily_settlement.exact = running(function(pool, date)
  return terms_of(pools.days_on(pool, date), function(day) return day.hi, day.lo end, WITH_USD)
end, 1)

local live_orders = {
  setting = 'live_orders', code = 'LIVE_ORDERS', decimals = 0,
  estimate = function(pool) return pool.live, 0 end,
}

-- `leg` is the order, or its far part. The band is wider by what forward points can explain.
local function is_outside_band(ceiling, pool, order, leg)
  if not leg.price then return false end
  local band = ceiling.max * ceiling.scale + (leg.allowance or 0)
  leg.through = leg.through or prices.estimate_through(leg)
  if leg.through < band - 0.001 then return false end
  band = tonumber(ceiling.digits) + (leg.allowance or 0)
  local through = prices.through(leg)
  if order.closes_held then through = math.min(through, prices.through(leg, true)) end
  if through <= band then return false end
  local reason = ceilings.describe(ceiling, string.format('%d', through))
  reason.limit, reason.detail = reasons.text(string.format('%d', band), 4), leg ~= order and 'the far leg' or nil
  reasons.reject(order, pool, reason)
  return true
end

local price_band = {
  setting = 'price_band', code = 'PRICE_BAND', decimals = 4,
  check = function(ceiling, pool, order)
    if not is_outside_band(ceiling, pool, order, order) and order.swap then is_outside_band(ceiling, pool, order, order.swap.far) end
  end,
}

local tenor_days = {
  setting = 'tenor_days', code = 'TENOR_DAYS', decimals = 0,
  check = function(ceiling, pool, order)
    if order.tenor_days > ceiling.max and order.raises then
      reasons.reject(order, pool, ceilings.describe(ceiling, string.format('%d', order.tenor_days)))
    end
  end,
}

local SPOT = { 'spot' }

local products = {
  setting = 'products', code = 'PRODUCTS',
  prepare = function(_, stored) return stored end,
  check = function(is_allowed, pool, order)
    for _, product in ipairs(order.products or SPOT) do
      if is_allowed[product] == false and order.raises then
        reasons.reject(order, pool, { code = 'PRODUCTS', subject = product, detail = 'this product may not be traded' })
      end
    end
  end,
}

local daily_volume = {
  setting = 'daily_volume', code = 'DAILY_VOLUME', is_daily = true, uses_margin = true, sum_name = 'volume',
  on_reserve = function(ceiling, pool, order, sign) shift(pool, ceiling.sum_name, sign * order.size) end,
}
daily_volume.estimate, daily_volume.exact = running(measures.traded, 0.5, cents.UNWEIGHTED)

local daily_loss = {
  setting = 'daily_loss', code = 'DAILY_LOSS', is_daily = true, uses_margin = true,
  estimate = measures.estimate_loss, exact = measures.loss,
  check = function(ceiling, pool, order)
    local value, slack = measures.estimate_loss(pool)
    if value + slack < ceiling.clear_below then return end
    margin.use_up(pool)
    local loss = ceilings.value_of(ceiling, pool)
    if cents.greater(loss, ceiling.digits) and not closing.closes(pool, order) then
      reasons.reject(order, pool, ceilings.describe(ceiling, loss))
    end
  end,
}

local limits = { order_rate, downside, upside, exposure, displacement, pending, single_order, currency, baskets,
  daily_settlement, live_orders, price_band, daily_volume, daily_loss, tenor_days, products }

for _, limit in ipairs(limits) do
  limit.decimals, limit.prepare, limit.check = limit.decimals or 2, limit.prepare or ceilings.new, limit.check or check_ceiling
  limits[limit.setting] = limit
end

return limits
