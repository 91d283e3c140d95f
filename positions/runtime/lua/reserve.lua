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

  local buy_up, buy_down = rough_worst_cases(buy)
  local sell_up, sell_down = rough_worst_cases(sell)
  buy[5], buy[6] = add(buy[5], buy[6], sign * order.buy_hi, sign * order.buy_lo)
  sell[7], sell[8] = add(sell[7], sell[8], sign * order.sell_hi, sign * order.sell_lo)
  day[1], day[2] = add(day[1], day[2], sign * order.sell_hi, sign * order.sell_lo)
  buy.changed, sell.changed, day.changed = true, true, order.settle_date >= tree.date
  local new_up = rough_worst_cases(buy)
  local _, new_down = rough_worst_cases(sell)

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
