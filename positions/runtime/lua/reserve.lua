-- Reserving an order in a pool, with the cached sums kept in step.

-- `sign` is 1 to reserve, and -1 to take that back.
local function reserve(pool, order, sign)
  local holdings = pool.holdings
  local buy_ccy, sell_ccy = order.buy_ccy, order.sell_ccy
  local buy, sell = holdings[buy_ccy] or holding(pool, buy_ccy), holdings[sell_ccy] or holding(pool, sell_ccy)
  local day = pool.days[order.day] or day_of(pool, order.day)
  local buy_weight, sell_weight = order.buy_rate, order.sell_rate
  if pool.has_extras then
    buy_weight, sell_weight = weight_of(pool, buy_ccy, buy_weight), weight_of(pool, sell_ccy, sell_weight)
  end

  -- add() and rough_worst_cases() are written out: their calls were half the time of a batch.
  local net_hi, net_lo, hi, lo = buy[1] - buy[3], buy[2] - buy[4], buy[5], buy[6]
  local buy_up = ((hi + net_hi) * BASE + (lo + net_lo)) * 1e-8
  local buy_down = ((buy[7] - net_hi) * BASE + (buy[8] - net_lo)) * 1e-8
  hi, lo = hi + sign * order.buy_hi, lo + sign * order.buy_lo
  if lo >= BASE or lo < 0 then hi, lo = add(hi, lo, 0, 0) end
  buy[5], buy[6] = hi, lo
  local new_up = ((hi + net_hi) * BASE + (lo + net_lo)) * 1e-8

  local more_hi, more_lo = sign * order.sell_hi, sign * order.sell_lo
  net_hi, net_lo, hi, lo = sell[1] - sell[3], sell[2] - sell[4], sell[7], sell[8]
  local sell_up = ((sell[5] + net_hi) * BASE + (sell[6] + net_lo)) * 1e-8
  local sell_down = ((hi - net_hi) * BASE + (lo - net_lo)) * 1e-8
  hi, lo = hi + more_hi, lo + more_lo
  if lo >= BASE or lo < 0 then hi, lo = add(hi, lo, 0, 0) end
  sell[7], sell[8] = hi, lo
  local new_down = ((hi - net_hi) * BASE + (lo - net_lo)) * 1e-8

  hi, lo = day[1] + more_hi, day[2] + more_lo
  if lo >= BASE or lo < 0 then hi, lo = add(hi, lo, 0, 0) end
  day[1], day[2] = hi, lo
  buy.changed, sell.changed, day.changed = true, true, order.day_is_ahead

  local up_change = ((new_up > 0 and new_up or 0) - (buy_up > 0 and buy_up or 0)) * buy_weight
  local down_change = ((new_down > 0 and new_down or 0) - (sell_down > 0 and sell_down or 0)) * sell_weight
  local exposure = pool.exposure
  local scale = pool.down + pool.up + pool.usd_down + pool.usd_up + pool.pending
  if buy_ccy == 'USD' then
    pool.usd_up = pool.usd_up + up_change
  else
    pool.up = pool.up + up_change
    exposure = exposure + ((new_up > buy_down and new_up or buy_down) - (buy_up > buy_down and buy_up or buy_down)) * buy_weight
  end
  if sell_ccy == 'USD' then
    pool.usd_down = pool.usd_down + down_change
  else
    pool.down = pool.down + down_change
    exposure = exposure + ((new_down > sell_up and new_down or sell_up) - (sell_down > sell_up and sell_down or sell_up)) * sell_weight
  end
  local value = order.buy_amt * buy_weight + order.sell_amt * sell_weight
  pool.exposure, pool.pending = exposure, pool.pending + sign * value / 2
  pool.slack = pool.slack + (scale + value) * ERROR_PER_STEP
  if not order.replace then pool.live = pool.live + sign end
end

-- What value_of(pool, argument) would be had the order not been reserved.
local function without(pool, order, value_of, argument)
  reserve(pool, order, -1)
  local value = value_of(pool, argument)
  reserve(pool, order, 1)
  return value
end

-- True if the doubles alone show that none of the five aggregate limits is reached.
local function clearly_below_aggregates(pool)
  local slack, down, up = pool.slack, pool.down, pool.up
  return down + pool.usd_down + slack < pool.max_downside and up + pool.usd_up + slack < pool.max_upside
    and pool.exposure + slack < pool.max_exposure and pool.pending + slack < pool.max_pending
    and (down > up and down or up) + slack < pool.max_displacement
end
