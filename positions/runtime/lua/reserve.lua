-- Reserving an order in a pool, with the cached sums kept in step.

-- Adds to `buying` (slot 5) or `selling` (slot 7) of one currency.
local function reserve_leg(pool, code, weight, slot, hi, lo)
  local held = pool.holdings[code] or holding(pool, code)
  if pool.has_extras then weight = weight_of(pool, code, weight) end
  local old_up, old_down = rough_worst_cases(unpack(held))
  held[slot], held[slot + 1] = add(held[slot], held[slot + 1], hi, lo)
  held.changed = true
  local up, down, worst = rises(old_up, old_down, rough_worst_cases(unpack(held)))
  if code == 'USD' then
    pool.usd_up, pool.usd_down = pool.usd_up + up, pool.usd_down + down
  else
    pool.up, pool.down, pool.exposure = pool.up + up * weight, pool.down + down * weight, pool.exposure + worst * weight
  end
  return (hi * BASE + lo) * 1e-8 * weight
end

-- `sign` is 1 to reserve, and -1 to take that back.
local function reserve(pool, order, sign)
  local scale = pool.down + pool.up + pool.usd_down + pool.usd_up + pool.pending
  local value = reserve_leg(pool, order.buy_ccy, order.buy_rate, 5, sign * order.buy_hi, sign * order.buy_lo)
    + reserve_leg(pool, order.sell_ccy, order.sell_rate, 7, sign * order.sell_hi, sign * order.sell_lo)
  pool.pending, pool.slack = pool.pending + value / 2, pool.slack + (scale + sign * value) * ERROR_PER_STEP
  local day = pool.days[order.day] or day_of(pool, order.day)
  day[1], day[2] = add(day[1], day[2], sign * order.sell_hi, sign * order.sell_lo)
  day.changed = order.day_is_ahead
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
