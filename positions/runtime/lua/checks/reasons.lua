-- Why an order is rejected, as positions.rules.orders.reasons.Reason.

local pools = require('pool')
local tree = require('tree')

local reasons = {}

-- `order.stopped_at` is the depth of the lowest pool that has refused it.
function reasons.reject(order, pool, reason)
  reason.pool, order.reasons = pools.name(pool), order.reasons or {}
  order.reasons[#order.reasons + 1] = reason
  order.stopped_at, tree.work = math.max(order.stopped_at, pool.depth), tree.work + 5
end

-- Digits in units of 10^-decimals, for people. Cents keep both places.
function reasons.text(digits, decimals)
  if decimals == 0 then return digits end
  digits = string.rep('0', decimals + 1 - #digits) .. digits
  local whole, fraction = string.sub(digits, 1, -decimals - 1), string.sub(digits, -decimals)
  if decimals > 2 then fraction = string.match(fraction, '^(.-)0*$') end
  return fraction == '' and whole or whole .. '.' .. fraction
end

return reasons
