-- Whether an order, once reserved, only closes what a pool holds.

local amounts = require('amounts')
local cents = require('cents')
local measures = require('measures')
local peaks = require('peaks')
local pools = require('pool')
local reservations = require('reservations')
local tree = require('tree')

local closing = {}

local EXPOSURE = { limit = { code = 'EXPOSURE', exact = measures.exposure }, scale = 100 }

local function exposure_of(pool)
  return cents.if_sure(pool.exposure, pool.slack, 100) or measures.exposure(pool)
end

local function with_near_leg(pool, order)
  local by_code, near = pools.worst_cases(pool), order.swap.near
  local bought, sold = by_code[order.buy_ccy], by_code[order.sell_ccy]
  bought[1], bought[2] = amounts.add(bought[1], bought[2], unpack(near[1]))
  sold[3], sold[4] = amounts.add(sold[3], sold[4], unpack(near[2]))
  return pools.imagined(pool, by_code)
end

-- A swap nets to nothing today, so its near leg could close the same position any number of times. Its far
-- leg must therefore not raise the peak of the exposure, but for its points and a cent of rounding.
local function only_rolls(pool, order)
  if not (order.swap.may_close and tree.all_dates) then return order.swap.may_close end
  local points = cents.sum(measures.terms_of(order.swap.points, function(limbs) return unpack(limbs) end, measures.WITHOUT_USD),
    pool.rules.volatility, 1)
  local after, before = peaks.exact(pool, nil, EXPOSURE), reservations.without(pool, order, peaks.exact, pool, nil, EXPOSURE)
  return tonumber(after) <= tonumber(before) + tonumber(points) + 1
end

-- The pool as it is judged: with the order, or with a swap's near leg alone. Nil for a swap that does more than roll.
local function judged(pool, order)
  if not order.swap then return pool end
  return only_rolls(pool, order) and reservations.without(pool, order, with_near_leg, pool, order) or nil
end

local function is_toward_zero(pool, code, worst_case)
  return pool and code ~= 'USD' and not amounts.is_positive(worst_case(pools.holding(pool, code)))
end

function closing.moves_toward_zero(pool, order, code, worst_case)
  return is_toward_zero(judged(pool, order), code, worst_case)
end

function closing.closes(pool, order)
  local whole, after = order.replace or order.swap or order, judged(pool, order)
  local has_closing_leg = (amounts.is_positive(whole.buy_hi, whole.buy_lo) and is_toward_zero(after, order.buy_ccy, amounts.up))
    or (amounts.is_positive(whole.sell_hi, whole.sell_lo) and is_toward_zero(after, order.sell_ccy, amounts.down))
  tree.work = tree.work + 10
  return has_closing_leg and not cents.greater(order.swap and measures.exposure(after) or exposure_of(pool),
    reservations.without(pool, order, exposure_of, pool))
end

return closing
