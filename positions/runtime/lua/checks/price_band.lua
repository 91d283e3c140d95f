-- How far an order's price is through the reference cross, in millionths of that cross; below 0 if it is passive.

local long = require('long_integers')
local tree = require('tree')

local MILLION, PRICE_DECIMALS = 1e6, 18

local prices = {}

local function rates_of(order)
  local rates = tree.rates()
  if order.buys_base then return rates[order.buy_ccy], rates[order.sell_ccy], 1 end
  return rates[order.sell_ccy], rates[order.buy_ccy], -1
end

-- Off by less than 10^-8: a price beyond a factor of 2 from the cross never gets here.
function prices.estimate_through(order)
  local base, quote, sign = rates_of(order)
  return sign * (tonumber(order.price) * quote.rate / base.rate - 1) * MILLION
end

-- In units of 10^-18, of a Decimal as Python writes it.
local function digits_of(price)
  local whole, fraction, exponent = string.match(price, '^(%d+)%.?(%d*)[eE]?(.*)$')
  local zeros = PRICE_DECIMALS - #fraction + (tonumber(exponent) or 0)
  return zeros < 0 and string.sub(whole .. fraction, 1, zeros - 1) or whole .. fraction .. string.rep('0', zeros)
end

-- Rounded up, so it is above a whole number only if the price is.
function prices.through(order)
  local base, quote, sign = rates_of(order)
  local nearest = math.floor(prices.estimate_through(order) + 0.5)
  local asked = long.product(long.product(long.of(digits_of(order.price)), long.of(quote.digits)), { MILLION })
  local bound = long.product(long.of(base.digits .. string.rep('0', PRICE_DECIMALS)), { MILLION + sign * nearest })
  if sign < 0 then asked, bound = bound, asked end
  tree.work = tree.work + 30
  return long.excess(asked, bound) and nearest + 1 or nearest
end

return prices
