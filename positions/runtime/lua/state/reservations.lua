-- Reserving an order in a pool, with the cached sums kept in step.

local amounts = require('amounts')
local margin = require('safe_margin')
local pools = require('pool')
local steps = require('steps')

local BASE, holding, day_of, spend = amounts.BASE, pools.holding, pools.day, margin.spend
local ERROR_PER_STEP = 2 ^ -48

local reservations = {}

local reserve

-- The far part is reserved as an order the other way round. The offsets make up the rest of the larger leg.
local function reserve_rest_of_swap(pool, swap, sign)
  reserve(pool, swap.far, sign)
  for code, offset in pairs(swap.offsets) do
    local held = pool.holdings[code]
    held.offset_hi, held.offset_lo = amounts.add(held.offset_hi, held.offset_lo, sign * offset[1], sign * offset[2])
  end
  margin.use_up(pool)
end

-- `sign` is 1 to reserve, and -1 to take that back. Every order passes here once for each pool, so the
-- two legs are written out. It leaves in the order by how much each worst case has risen in USD.
function reserve(pool, order, sign)
  local buy_ccy, sell_ccy, holdings, dirty = order.buy_ccy, order.sell_ccy, pool.holdings, pool.dirty
  local bought, sold = holdings[buy_ccy] or holding(pool, buy_ccy), holdings[sell_ccy] or holding(pool, sell_ccy)
  local sell_hi, sell_lo, buy_rise, sell_rise = sign * order.sell_hi, sign * order.sell_lo, 0, 0

  local hi, lo = bought.buying_hi + sign * order.buy_hi, bought.buying_lo + sign * order.buy_lo
  if lo >= BASE then hi, lo = hi + 1, lo - BASE elseif lo < 0 then hi, lo = hi - 1, lo + BASE end
  local was, now, other = bought.up, ((hi + bought.net_hi) * BASE + (lo + bought.net_lo)) * 1e-8, bought.down
  bought.buying_hi, bought.buying_lo, bought.up, dirty[bought] = hi, lo, now, true
  local buy_weight, rise = bought.weight, (now > 0 and now or 0) - (was > 0 and was or 0)
  if buy_ccy == 'USD' then
    pool.usd_up = pool.usd_up + rise
  else
    pool.up = pool.up + rise * buy_weight
    buy_rise = ((now > other and now or other) - (was > other and was or other)) * buy_weight
  end

  hi, lo = sold.selling_hi + sell_hi, sold.selling_lo + sell_lo
  if lo >= BASE then hi, lo = hi + 1, lo - BASE elseif lo < 0 then hi, lo = hi - 1, lo + BASE end
  was, now, other = sold.down, ((hi - sold.net_hi) * BASE + (lo - sold.net_lo)) * 1e-8, sold.up
  sold.selling_hi, sold.selling_lo, sold.down, dirty[sold] = hi, lo, now, true
  local sell_weight = sold.weight
  rise = (now > 0 and now or 0) - (was > 0 and was or 0)
  if sell_ccy == 'USD' then
    pool.usd_down = pool.usd_down + rise
  else
    pool.down = pool.down + rise * sell_weight
    sell_rise = ((now > other and now or other) - (was > other and was or other)) * sell_weight
  end

  local day = pool.days[order.day] or day_of(pool, order.day)
  local was_hi, was_lo = day.hi, day.lo
  hi, lo = was_hi + sign * order.due_hi, was_lo + sign * order.due_lo
  if lo >= BASE then hi, lo = hi + 1, lo - BASE elseif lo < 0 then hi, lo = hi - 1, lo + BASE end
  day.hi, day.lo, dirty[day] = hi, lo, true

  local value = order.buy_amt * buy_weight + order.sell_amt * sell_weight
  local exposure, pending = pool.exposure + buy_rise + sell_rise, pool.pending + sign * value / 2
  local doubt = (exposure + exposure + pool.usd_down + pool.usd_up + pending + value) * ERROR_PER_STEP
  local most = value > 2 * order.size and value or 2 * order.size
  pool.exposure, pool.pending, pool.slack = exposure, pending, pool.slack + doubt
  spend(pool, most + 2 * doubt)
  if order.is_new then pool.live = pool.live + sign end

  local on_reserve = pool.rules.on_reserve
  if on_reserve then
    order.buy_rise, order.sell_rise = buy_rise, sell_rise
    order.day_rise = ((hi < 0 and 0 or hi * BASE + lo) - (was_hi < 0 and 0 or was_hi * BASE + was_lo)) * 1e-8 * sell_weight
    for i = 1, #on_reserve, 2 do on_reserve[i](on_reserve[i + 1], pool, order, sign) end
  end
  if order.steps then steps.apply(pool, order.steps, sign) end
  if order.swap then reserve_rest_of_swap(pool, order.swap, sign) end
end
reservations.reserve = reserve

-- What value_of(...) would be had the order not been reserved.
function reservations.without(pool, order, value_of, ...)
  reserve(pool, order, -1)
  local value = value_of(...)
  reserve(pool, order, 1)
  return value
end

-- Keeps a running sum in step with a reservation. One that no longer holds is left to be summed afresh.
function reservations.shift(pool, name, rise)
  local sum = pool.running[name] or pools.running_sum(pool, name)
  local before = sum.value
  pool.dirty[sum] = true
  sum.value, sum.slack = before + rise, sum.slack + (before + (rise > 0 and rise or 0)) * ERROR_PER_STEP
end

return reservations
