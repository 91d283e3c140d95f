-- Whether an order, once reserved, only closes what a pool holds.

local amounts = require('amounts')
local cents = require('cents')
local measures = require('measures')
local pools = require('pool')
local reservations = require('reservations')
local tree = require('tree')

local closing = {}

local function moves_toward_zero(pool, code, worst_case)
  return code ~= 'USD' and not amounts.is_positive(worst_case(pools.holding(pool, code)))
end
closing.moves_toward_zero = moves_toward_zero

local function exposure_of(pool)
  return cents.if_sure(pool.exposure, pool.slack, 100) or measures.exposure(pool)
end

function closing.closes(pool, order)
  local whole = order.replace or order
  local has_closing_leg = (amounts.is_positive(whole.buy_hi, whole.buy_lo) and moves_toward_zero(pool, order.buy_ccy, amounts.up))
    or (amounts.is_positive(whole.sell_hi, whole.sell_lo) and moves_toward_zero(pool, order.sell_ccy, amounts.down))
  tree.work = tree.work + 10
  return has_closing_leg and not cents.greater(exposure_of(pool), reservations.without(pool, order, exposure_of, pool))
end

return closing
